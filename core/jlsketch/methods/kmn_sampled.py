"""`kmn_sampler` and `kmn_fast`: repeated H·D and sampling, then a matrix of signs.

Section 5 and appendix B of Kane, Meka and Nelson, "Almost Optimal Explicit Johnson-Lindenstrauss
Families". The averaging sampler takes the values of a random polynomial, in place of Zuckerman's.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

from jlsketch.methods import constants
from jlsketch.methods.base import Goal, Sizes
from jlsketch.methods.hashing import chebyshev_dim
from jlsketch.methods.kmn import Chain
from jlsketch.methods.wolff import sign_independence
from jlsketch.stages.base import Stage
from jlsketch.stages.rotation import MAX_LENGTH, RotatedSample, Rotation, padded_length
from jlsketch.stages.scatter import Scatter

# Shares of (the error, its chance). A hashing stage has 2/(e²δ) rows, so it needs much of δ.
HASHING_SHARE = 0.25, 0.45
SAMPLING_SHARE_AFTER_HASHING = 0.2, 0.05
SAMPLING_SHARE = 0.25, 0.25


def sample_form(goal: Goal) -> float:
    """The size of one sample, without its constant: ln²(1/δ)/e² as in the paper, for small δ."""
    return goal.log_odds * (goal.log_odds + 4) / goal.square_error**2


class _Sampled(Chain):
    """Variances add, so samples together act like one whose 1/size is the sum of theirs."""

    size_names = ("independence", "sample_independence")

    @abstractmethod
    def _next_dim(self, length: int, rung: int, goal: Goal) -> float:
        """The paper's size for the next sample."""

    def _sampling_goal(self, sizes: Sizes) -> Goal:
        hashed = sizes.get("hashed_dims")
        return self.goal.share(*(SAMPLING_SHARE_AFTER_HASHING if hashed else SAMPLING_SHARE))

    def _sampled_length(self, sizes: Sizes) -> int:
        """The input's length as it reaches the samples, or 0 if it is unbounded."""
        length: int = (sizes.get("hashed_dims") or [self.goal.input_dim or 0])[0]
        return length

    def _independence(self, sizes: Sizes) -> int:
        length = padded_length(self._sampled_length(sizes))
        return sign_independence(self._sampling_goal(sizes), length)

    def _with_samples(self, sizes: Sizes) -> Sizes:
        goal, length = self._sampling_goal(sizes), self._sampled_length(sizes)
        need = constants.SAMPLER_ROWS * sample_form(goal)
        dims: list[int] = []
        for rung in range(1, 6):
            dim = padded_length(math.ceil(self._next_dim(max(length, 2), rung, goal)))
            if 4 * need <= dim < length:
                dims.append(length := dim)
        dims.append(math.ceil(1 / (1 / need - sum(1 / dim for dim in dims))) + 1)
        return {**sizes, "sampled_dims": dims, "sample_independence": self._independence(sizes)}

    def _inner_hold(self, sizes: Sizes) -> bool:
        hashed, sampled = sizes.get("hashed_dims", []), sizes["sampled_dims"]
        if hashed and (hashed[1:] or hashed[0] < chebyshev_dim(self.goal.share(*HASHING_SHARE))):
            return False
        need = constants.SAMPLER_ROWS * sample_form(self._sampling_goal(sizes))
        return not sampled or bool(
            self._sampled_length(sizes)
            and sizes["sample_independence"] >= self._independence(sizes)
            and need * sum(1 / dim for dim in sampled) <= 1
        )

    def _inner_stages(self, sizes: Sizes) -> list[Stage]:
        independence = sizes["sample_independence"]
        stages: list[Stage] = [Scatter(dim, 1, 4) for dim in sizes.get("hashed_dims", [])]
        for length, dim in pairwise([self._sampled_length(sizes), *sizes["sampled_dims"]]):
            rotation = Rotation(padded_length(length), 1, independence)
            stages.append(RotatedSample(rotation, dim, independence))
        return stages

    def _last_goal(self, sizes: Sizes) -> Goal:
        shares = [HASHING_SHARE] if sizes.get("hashed_dims") else []
        if sizes["sampled_dims"]:
            shares.append(SAMPLING_SHARE_AFTER_HASHING if shares else SAMPLING_SHARE)
        if not shares:
            return self.goal
        return self.goal.share(*(1 - sum(column) for column in zip(*shares, strict=True)))

    def guarantee(self, k: int, sizes: Sizes) -> str:
        return "calibrated" if sizes["sampled_dims"] else "proven"


class KmnSampler(_Sampled):
    list_names = ("sampled_dims",)
    needs_input_dim = True

    def _next_dim(self, length: int, rung: int, goal: Goal) -> float:
        return math.sqrt(length * constants.SAMPLER_ROWS * sample_form(goal)) / math.sqrt(2)

    def _choices(self) -> Iterator[Sizes]:
        yield self._with_samples({})
        yield {"sampled_dims": [], "sample_independence": 2}


class KmnFast(_Sampled):
    list_names = ("hashed_dims", "sampled_dims")

    def _next_dim(self, length: int, rung: int, goal: Goal) -> float:
        growth: float = goal.delta ** -(0.5**rung)
        return growth * math.log(length) / goal.square_error**2

    def _choices(self) -> Iterator[Sizes]:
        hashed = padded_length(chebyshev_dim(self.goal.share(*HASHING_SHARE)))
        unsampled = {"sampled_dims": [], "sample_independence": 2}
        if hashed <= MAX_LENGTH:
            yield self._with_samples({"hashed_dims": [hashed]})
        yield self._with_samples({"hashed_dims": []})
        yield {"hashed_dims": [hashed], **unsampled}
        yield {"hashed_dims": [], **unsampled}
