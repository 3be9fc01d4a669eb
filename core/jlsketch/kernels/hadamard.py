"""Random signs and the unnormalised Walsh-Hadamard transform, fused with what reads the result."""

from jlsketch.kernels.compiler import helper, kernel
from jlsketch.kernels.types import Floats, Integers
from jlsketch.kernels.vectors import (
    TILE_VECTORS,
    VECTOR_BYTES,
    prefetch_to_l2,
    radix2,
    radix4,
    radix8,
    signed_tile,
    transpose_square,
    weighted_lines,
)

MIN_LENGTH = 64  # One tile of float32.
BLOCK_BYTES = 16384  # Half of L1, so that the early passes stay there.
_MOST_LINES_AHEAD = 8  # For each row of a matrix. More would push its own data out of L2.


@kernel(no_cpython_wrapper=True, _nrt=False)
def _levels(work: Floats, start: int, size: int, stride: int) -> None:
    """Butterflies at the distances from `stride` to `size / 2`, up to three levels a pass."""
    lanes = VECTOR_BYTES // work.itemsize
    while stride < size:
        left = size // stride
        radix = 2 if left == 2 else 4 if left in (4, 16) else 8
        group = start
        while group < start + size:
            at, stop = group, group + stride
            if radix == 8:
                while at < stop:
                    radix8(work, at, stride)
                    at += lanes
            elif radix == 4:
                while at < stop:
                    radix4(work, at, stride)
                    at += lanes
            else:
                while at < stop:
                    radix2(work, at, stride)
                    at += lanes
            group += radix * stride
        stride *= radix


@kernel(no_cpython_wrapper=True, _nrt=False)
def _rotate(source: Floats, row: int, signs: Integers, turn: int, work: Floats, slot: int) -> None:
    """`work[slot] = H · (signs[turn] * source[row])`, the source padded with zeros."""
    n = signs.shape[1]
    length = min(source.shape[1], n)
    start, base = row * source.shape[1], slot * work.shape[1]
    tile = TILE_VECTORS * VECTOR_BYTES // work.itemsize
    block = min(n, BLOCK_BYTES // work.itemsize)
    at = 0
    while at < n:
        if at + tile <= length:
            signed_tile(source, start + at, signs, turn * n + at, work, base + at)
        else:
            for j in range(at, at + tile):
                work[slot, j] = 0
            for j in range(at, length):
                work[slot, j] = source[row, j]
            if at < length:
                signed_tile(work, base + at, signs, turn * n + at, work, base + at)
        at += tile
        if at & (block - 1) == 0:
            _levels(work, base + at - block, block, tile)
    _levels(work, base, n, block)


@kernel
def rotate(vectors: Floats, signs: Integers, out: Floats) -> None:
    """One round of signs and Hadamard on each row. `signs` has shape (1, padded length)."""
    for row in range(len(vectors)):
        _rotate(vectors, row, signs, 0, out, row)


@kernel
def rotate_and_sample(
    vectors: Floats, signs: Integers, picks: Integers, work: Floats, rotated: Floats, out: Floats
) -> None:
    """A round for each row of `signs`, then the coordinates `picks`.

    `rotated` is a read-only view of `work`, so that every round runs the same compiled code.
    """
    for row in range(len(vectors)):
        _rotate(vectors, row, signs, 0, work, 0)
        for turn in range(1, len(signs)):
            _rotate(rotated, 0, signs, turn, work, 0)
        for i in range(len(picks)):
            out[row, i] = work[0, picks[i]]


@kernel
def rotate_and_project(
    vectors: Floats,
    signs: Integers,
    matrix: tuple[Integers, Integers, Floats],
    work: Floats,
    out: Floats,
    first: int,
) -> None:
    """One round, then a CSR `matrix` whose rows give the columns of `out` from `first` on."""
    starts, places, weights = matrix
    zero = work.dtype.type(0)
    for row in range(len(vectors)):
        _rotate(vectors, row, signs, 0, work, 0)
        for i in range(len(starts) - 1):
            total = zero
            for entry in range(starts[i], starts[i + 1]):
                total += work[0, places[entry]] * work.dtype.type(weights[entry])
            out[row, first + i] = total


@helper
def _store_group(totals: Floats, count: int, out: Floats, row: int, first: int) -> None:
    """Transpose `count` lines of `totals`, at least a square of them, into rows of `out`."""
    lanes = VECTOR_BYTES // out.itemsize
    width = out.shape[1]
    for square in range(0, count, lanes):
        i = min(square, count - lanes)  # The last square overlaps its neighbour.
        for half in (0, lanes):
            at = (row + half) * width + first + i
            transpose_square(totals, i * 2 * lanes + half, 2 * lanes, out, at, width)


@kernel
def rotate_and_project_groups(
    vectors: Floats,
    signs: Integers,
    matrix: tuple[Integers, Integers, Floats],
    scratch: tuple[Floats, Floats, Floats],
    out: Floats,
    first: int,
) -> None:
    """`rotate_and_project`, bit for bit, on whole groups of as many rows as fill a cache line.

    A group is transposed, so one line holds one coordinate of every row and an entry of the matrix
    needs no gather. The matrix leaves memory idle, so the next group is fetched meanwhile.
    """
    starts, places, weights = matrix
    work, lines, totals = scratch
    lanes = VECTOR_BYTES // out.itemsize
    group, count, length = 2 * lanes, len(starts) - 1, vectors.shape[1]
    ahead = min(-(-length // count), _MOST_LINES_AHEAD)
    for row in range(0, len(vectors), group):
        for half in (0, lanes):
            for slot in range(lanes):
                _rotate(vectors, row + half + slot, signs, 0, work, slot)
            for j in range(0, signs.shape[1], lanes):
                transpose_square(work, j, work.shape[1], lines, j * group + half, group)
        for i in range(count):
            for line in range(i * ahead, min((i + 1) * ahead, length)):
                prefetch_to_l2(vectors, (row + group) * length + line * group)
            prefetch_to_l2(out, row * out.shape[1] + i * group)
            weighted_lines(lines, places, weights, starts[i], starts[i + 1], totals, i * group)
        _store_group(totals, count, out, row, first)
