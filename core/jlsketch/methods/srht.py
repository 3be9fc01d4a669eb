"""`srht`: two rounds of H·D, then a subset of the coordinates.

From appendix B of Kane, Meka and Nelson, "Almost Optimal Explicit Johnson-Lindenstrauss Families",
with a second round and no coordinate taken twice. That comes close to a uniformly random
projection, which no linear map can beat.
"""

import math

from jlsketch.methods import constants
from jlsketch.methods.base import Goal, Method, Sizes
from jlsketch.methods.tails import least, projection_miss
from jlsketch.stages.base import Stage
from jlsketch.stages.rotation import RotatedSample, Rotation, padded_length


def length_form(goal: Goal) -> float:
    """The shortest safe rotation, without its constant. The form is empirical.

    Rarely, both rounds leave much of a vector on a few equal coordinates. That grows rarer with the
    length, and does most harm to a small sample, which is to say at a large `eps`.
    """
    growth: float = goal.log_odds**2.25
    return growth * (1 + (goal.eps * goal.log_odds / 4) ** 2)


class Srht(Method):
    size_names = ("length",)
    needs_input_dim = True

    @property
    def _length(self) -> int:
        shortest = math.ceil(constants.SRHT_LENGTH * length_form(self.goal))
        return padded_length(max(self.goal.input_dim or 1, shortest))

    def _enough(self, k: int, length: int) -> bool:
        low, high = (k / length * (1 + side * self.goal.eps) ** 2 for side in (-1, 1))
        allowed: float = self.goal.delta**constants.SRHT_EXPONENT
        return projection_miss(k, length, low, high) <= allowed

    def least_dim(self) -> int:
        return least(lambda k: self._enough(k, self._length), self._length)

    def sizes(self, k: int) -> Sizes:
        return {"length": self._length}

    def holds(self, k: int, sizes: Sizes) -> bool:
        length: int = sizes["length"]
        return length == padded_length(length) >= max(self._length, k) and self._enough(k, length)

    def stages(self, k: int, sizes: Sizes) -> list[Stage]:
        return [RotatedSample(Rotation(sizes["length"], rounds=2), k)]
