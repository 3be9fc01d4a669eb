"""Miss rates, the calibration of the planner's constants, and the papers' results reproduced."""
