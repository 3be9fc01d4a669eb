"""Runs a chain of stages on dense rows or on updates, on all cores and in bounded memory."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from jlsketch.errors import InvalidInput
from jlsketch.kernels.compiler import frozen
from jlsketch.kernels.types import Floats, Integers, Words
from jlsketch.kernels.updates import all_below, group_rows, scale_and_check
from jlsketch.stages.base import MIB, MINIATURE_DIM, ColumnStage, Limit, Stage
from jlsketch.stages.identity import Identity
from jlsketch.stages.locator import Locator, locator_words
from jlsketch.stages.randomness import Source
from jlsketch.stages.rotation import MAX_LENGTH
from jlsketch.threads import run_chunks

MAX_OUTPUT_DIM = 2**24
MAX_UPDATE_COST = 2**28  # About a tenth of a second.
SCRATCH_BYTES = 30 * MIB  # For all threads of one call. With the cache, under 64 MB.
BUFFER_BYTES = 4 * MIB  # For one thread's vectors between stages.
RUN_UPDATES = 2**14  # The updates that a thread takes at a time.
_SORTED_UPDATES = 2**19  # The updates that are grouped by row at a time.
_UNSORTED_UPDATES = 2**10  # So few touch too little memory for grouping to pay.
_BUCKET_BITS = 14
_COST_PER_THREAD = 2**21  # About 100 µs: less work does not pay for waking a thread.


def random_words(input_dim: int | None, stages: Sequence[Stage]) -> int:
    return locator_words(input_dim) + sum(stage.random_words for stage in stages)


def update_cost(stages: Sequence[Stage]) -> int:
    """Roughly, the arithmetic operations for a lone update."""
    return stages[0].cost(1) + sum(b.cost(a.output_dim) for a, b in pairwise(stages))


def broken_limit(stages: Sequence[Stage]) -> Limit | None:
    """The first reason, if any, why the chain is too large to run."""
    limits = [
        Limit("numbers in a sketch", stages[-1].output_dim, MAX_OUTPUT_DIM),
        *(limit for stage in stages for limit in stage.limits),
        *(Limit("numbers between stages", stage.output_dim, MAX_LENGTH) for stage in stages[:-1]),
        Limit("operations for one update", update_cost(stages), MAX_UPDATE_COST),
    ]
    return next((limit for limit in limits if limit.size > limit.most), None)


def cut_runs(starts: Integers) -> list[int]:
    """Where to cut groups, given their starts and the last one's end, into runs of even size.

    The cuts depend on the data alone, so sums are rounded alike on any number of threads.
    """
    cuts = np.searchsorted(starts, np.arange(starts[0], starts[-1], RUN_UPDATES))
    return sorted({0, *cuts.tolist(), len(starts) - 1})


class Pipeline:
    """The stages, bound to their randomness. `name` must differ wherever the matrix does."""

    def __init__(
        self,
        input_dim: int | None,
        stages: Sequence[Stage],
        name: str,
        seed: str,
        raw_seed: bytes | None = None,
    ) -> None:
        counts = [locator_words(input_dim), *(stage.random_words for stage in stages)]
        sources = [
            Source(name, stream, seed, raw_seed and raw_seed[8 * start : 8 * stop])
            for stream, (start, stop) in enumerate(pairwise(accumulate(counts, initial=0)))
        ]
        self.locator = Locator(input_dim, sources[0])
        self.steps = list(zip(stages, sources[1:], strict=True))
        self.output_dim = stages[-1].output_dim
        self.energy = math.prod(stage.energy for stage in stages)
        # Updates enter through a stage that has columns: the first, or one that lays them out.
        self._entry: ColumnStage
        if isinstance(stages[0], ColumnStage):
            self._entry, self._after_entry = stages[0], self.steps[1:]
        else:
            self._entry, self._after_entry = Identity(input_dim or 0), self.steps
        self._entry_source = sources[1]
        self._scratch_bytes = max(stage.scratch_bytes for stage in stages)
        self._inner_dim = sum(stage.output_dim for stage in stages[:-1])

    def warm_up(self) -> None:
        """Run every kernel of every stage once, in both precisions, on a miniature of the stage."""
        rows, points = (
            np.zeros(_UNSORTED_UPDATES + 1, np.int32),
            np.zeros(_UNSORTED_UPDATES + 1, np.uint64),
        )
        for stage in dict.fromkeys(stage.miniature() for stage, _ in self.steps):
            small = Pipeline(MINIATURE_DIM, [stage], repr(stage), "")
            for dtype in (np.float32, np.float64):
                out = np.empty((MINIATURE_DIM - 1, stage.output_dim), dtype)
                small.apply(np.zeros((len(out), MINIATURE_DIM), dtype), out, 1.0)
                small.accumulate(out, rows, points, None)

    def _share(
        self, work: Callable[[int, int], None], n: int, min_chunk: int, row_bytes: int
    ) -> None:
        """`run_chunks`, on no more threads than `SCRATCH_BYTES` has room for."""
        buffers = max(row_bytes, BUFFER_BYTES) if row_bytes else 0
        threads = max(SCRATCH_BYTES // (self._scratch_bytes + buffers + MIB), 1)
        run_chunks(work, n, min_chunk, max_threads=threads)

    def share_runs(self, work: Callable[[int, int], None], runs: int) -> None:
        """Share out runs of updates, which `work` gives to `add`. They must have no row in common."""
        buffered = self._entry.output_dim + self._inner_dim if self._after_entry else 0
        self._share(work, runs, 1, 8 * buffered)

    def apply(self, vectors: Floats, out: Floats, scale: float) -> bool:
        """Fill `out` with the scaled images of rows of any layout. Say whether all are finite."""
        length = vectors.shape[1]
        ready = vectors.dtype == out.dtype and vectors.flags.c_contiguous
        row_bytes = out.itemsize * (self._inner_dim + (0 if ready else length))
        block = max(BUFFER_BYTES // row_bytes, 1) if row_bytes else len(out)
        finite = True

        def work(start: int, stop: int) -> None:
            nonlocal finite
            for first in range(start, stop, block):
                span = slice(first, min(first + block, stop))
                _chain(self.steps, np.ascontiguousarray(vectors[span], out.dtype), out[span])
                if not scale_and_check(out[span].reshape(-1), scale):
                    finite = False

        first_stage = self.steps[0][0]
        rows = _COST_PER_THREAD // max(first_stage.cost(length), 1) + 1
        splits = all(stage.splits_rows for stage, _ in self.steps)
        self._share(work, len(out), rows if splits else len(out), row_bytes)
        return finite

    def add(self, sums: Floats, rows: Integers, points: Words, values: Floats) -> None:
        """Apply updates whose rows are valid, on the calling thread."""
        rows, points, values = (
            frozen(rows, np.int32),
            frozen(points, np.uint64),
            frozen(values, np.float64),
        )
        if self._after_entry:
            self._add_through_buffer(sums, rows, points, values)
        else:
            self._entry.add(self._entry_source, sums, rows, points, values)

    def _add_through_buffer(
        self, sums: Floats, rows: Integers, points: Words, values: Floats
    ) -> None:
        """Sum each row's updates after the first stage, so that the others run once a row."""
        order = np.argsort(rows, kind="stable")
        distinct, starts, slots = np.unique(rows[order], return_index=True, return_inverse=True)
        starts = np.append(starts, len(rows))
        width = self._entry.output_dim
        block = max(BUFFER_BYTES // (8 * (width + self._inner_dim + self.output_dim)), 1)
        for first in range(0, len(distinct), block):
            targets = distinct[first : first + block]
            span = slice(starts[first], starts[first + len(targets)])
            buffer = np.zeros((len(targets), width), sums.dtype)
            updates = (
                frozen(slots[span] - first, np.int32),
                points[order[span]],
                values[order[span]],
            )
            self._entry.add(self._entry_source, buffer, *map(frozen, updates))
            images = np.empty((len(targets), self.output_dim), sums.dtype)
            _chain(self._after_entry, buffer, images)
            with np.errstate(all="ignore"):
                sums[targets] += images

    def accumulate(
        self, sums: Floats, rows: Integers, points: Words, values: Floats | None
    ) -> None:
        """Apply updates in any order of rows. Each row belongs to one thread."""
        if not len(rows):
            return
        rows = frozen(rows, np.int32)
        if not all_below(rows, len(sums)):
            raise InvalidInput(
                f"rows must be from 0 to {len(sums) - 1}, got {rows.min()} to {rows.max()}"
            )
        if len(rows) <= _UNSORTED_UPDATES:
            self.add(sums, rows, points, np.ones(len(rows)) if values is None else values)
            return
        for start in range(0, len(rows), _SORTED_UPDATES):
            span = slice(start, start + _SORTED_UPDATES)
            self._add_grouped(
                sums, rows[span], points[span], None if values is None else values[span]
            )

    def _add_grouped(
        self, sums: Floats, rows: Integers, points: Words, values: Floats | None
    ) -> None:
        shift = max(len(sums).bit_length() - _BUCKET_BITS, 0)
        starts = np.zeros((len(sums) >> shift) + 3, np.uint32)
        order = np.empty(len(rows), np.intp)
        group_rows(rows, shift, starts, order)
        edges = starts[cut_runs(starts[:-1])].tolist()

        def work(first: int, last: int) -> None:
            for start, stop in pairwise(edges[first : last + 1]):
                for piece in range(start, stop, 2 * RUN_UPDATES):
                    run = order[piece : min(piece + 2 * RUN_UPDATES, stop)]
                    weights = np.ones(len(run)) if values is None else values.take(run)
                    self.add(sums, rows.take(run), points.take(run), weights)

        self.share_runs(work, len(edges) - 1)


def _chain(steps: Sequence[tuple[Stage, Source]], vectors: Floats, out: Floats) -> None:
    for stage, source in steps[:-1]:
        images = np.empty((len(vectors), stage.output_dim), out.dtype)
        stage.apply(source, vectors, images)
        vectors = images
    stage, source = steps[-1]
    stage.apply(source, vectors, out)
