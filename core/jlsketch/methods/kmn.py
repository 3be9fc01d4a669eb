"""`kmn`: matrices of signs, of falling size and rising independence.

Figure 1 of Kane, Meka and Nelson, "Almost Optimal Explicit Johnson-Lindenstrauss Families".
"""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

from jlsketch.methods.base import Goal, Method, Sizes
from jlsketch.methods.tails import best_order, moment_dim, moment_independence, moments_hold
from jlsketch.stages.base import Stage
from jlsketch.stages.entries import SignEntries
from jlsketch.stages.pipeline import broken_limit

INNER_SHARE = 0.3  # Of the error and of its chance. The last stage has the rest.


class Chain(Method):
    """Inner stages, then a matrix of signs. Each shrinks its input, and all must be able to run."""

    @abstractmethod
    def _choices(self) -> Iterator[Sizes]:
        """Sizes for the inner stages, the most stages first and none last."""

    @abstractmethod
    def _inner_stages(self, sizes: Sizes) -> list[Stage]: ...

    @abstractmethod
    def _inner_hold(self, sizes: Sizes) -> bool: ...

    @abstractmethod
    def _last_goal(self, sizes: Sizes) -> Goal: ...

    def _completed(self, k: int, inner: Sizes) -> Sizes:
        return {**inner, "independence": moment_independence(self._last_goal(inner), k)}

    def _designs(self, k: int | None) -> Iterator[tuple[int, Sizes]]:
        for inner in self._choices():
            rows = k or moment_dim(self._last_goal(inner))
            sizes = self._completed(rows, inner)
            stages = self.stages(rows, sizes)
            if len(stages) == 1 or (self.holds(rows, sizes) and broken_limit(stages) is None):
                yield rows, sizes

    def least_dim(self) -> int:
        return self.design()[0]

    def sizes(self, k: int) -> Sizes:
        return next(self._designs(k))[1]

    def design(self) -> tuple[int, Sizes]:
        return next(self._designs(None))

    def holds(self, k: int, sizes: Sizes) -> bool:
        if not self._inner_hold(sizes):
            return False
        inner = [stage.output_dim for stage in self._inner_stages(sizes)]
        dims = [self.goal.input_dim or 2**64, *inner, k]
        shrinks = not inner or all(a > b for a, b in pairwise(dims))
        return shrinks and moments_hold(self._last_goal(sizes), k, sizes["independence"])

    def stages(self, k: int, sizes: Sizes) -> list[Stage]:
        inner = self._inner_stages(sizes)
        input_dim = inner[-1].output_dim if inner else self.goal.input_dim
        return [*inner, SignEntries(input_dim, k, sizes["independence"])]

    def warnings(self, k: int, sizes: Sizes) -> list[str]:
        if self._inner_stages(sizes):
            return []
        return [
            "every inner stage would fail to shrink the input or be too large to run, so this is "
            "the matrix of method 'signs'"
        ]


class Kmn(Chain):
    size_names = ("independence",)
    list_names = ("inner_dims", "inner_independence")
    label = "proven"

    def _inner_goal(self, stages: int) -> Goal:
        return self.goal.share(INNER_SHARE / stages, INNER_SHARE / stages)

    def _choices(self) -> Iterator[Sizes]:
        ladder = [4 << rung for rung in range(8) if 2 << rung < best_order(self.goal) - 2]
        for first in range(max(len(ladder) - 3, 0), len(ladder)):  # Four could never run.
            rungs = ladder[first:]
            dims = [moment_dim(self._inner_goal(len(rungs)), rung) for rung in rungs]
            yield {"inner_dims": dims, "inner_independence": rungs}
        yield {"inner_dims": [], "inner_independence": []}

    def _inner_stages(self, sizes: Sizes) -> list[Stage]:
        dims = sizes["inner_dims"]
        inputs = [self.goal.input_dim, *dims]
        return list(map(SignEntries, inputs, dims, sizes["inner_independence"]))

    def _inner_hold(self, sizes: Sizes) -> bool:
        dims, rungs = sizes["inner_dims"], sizes["inner_independence"]
        return len(dims) == len(rungs) and all(
            moments_hold(self._inner_goal(len(dims)), *pair)
            for pair in zip(dims, rungs, strict=True)
        )

    def _last_goal(self, sizes: Sizes) -> Goal:
        rest = 1 - INNER_SHARE
        return self.goal.share(rest, rest) if sizes["inner_dims"] else self.goal
