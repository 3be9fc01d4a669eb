"""From the user's words to a checked spec, and to what can be said about it."""

from jlsketch.planner.plans import Plan, plan

__all__ = ["Plan", "plan"]
