"""`identity`: the vector itself, for when no sketch would be shorter."""

from jlsketch.methods.base import Method, Sizes
from jlsketch.stages.base import Stage
from jlsketch.stages.identity import Identity


class NoReduction(Method):
    needs_input_dim = True
    label = "exact"

    def least_dim(self) -> int:
        return self.goal.input_dim or 0

    def holds(self, k: int, sizes: Sizes) -> bool:
        return k == self.goal.input_dim

    def stages(self, k: int, sizes: Sizes) -> list[Stage]:
        return [Identity(k)]
