"""`srht`: two rounds of H·D, then a subset of the coordinates.

From appendix B of Kane, Meka and Nelson, "Almost Optimal Explicit Johnson-Lindenstrauss Families",
with a second round and no coordinate taken twice. That comes close to a uniformly random
projection, which no linear map can beat.
"""

import math

from jlsketch.methods import constants
from jlsketch.methods.base import Method, Sizes
from jlsketch.methods.tails import least, projection_miss
from jlsketch.stages.base import Stage
from jlsketch.stages.rotation import RotatedSample, Rotation, padded_length


class Srht(Method):
    size_names = ("length",)
    needs_input_dim = True

    @property
    def _length(self) -> int:
        """Both rounds fail to spread a vector with a chance near 4^-√length, which must be tiny."""
        shortest = math.ceil(constants.SRHT_LENGTH * self.goal.log_odds**2)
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
