"""Grouping updates by row, and the plain ways to add them."""

import numpy as np

from jlsketch.kernels.compiler import kernel
from jlsketch.kernels.types import Floats, Integers, Words


@kernel
def all_below(rows: Integers, limit: int) -> bool:
    """Whether every int32 is in `range(limit)`."""
    largest = np.uint32(0)
    for i in range(len(rows)):
        largest = max(largest, np.uint32(rows[i]))  # A negative number wraps to a huge one.
    return bool(largest < min(limit, 2**31))


@kernel
def group_rows(rows: Integers, shift: int, starts: Integers, order: Integers) -> None:
    """A stable counting sort by `row >> shift`.

    `starts` arrives as zeros, two more than there are buckets. Afterwards bucket `b` holds the
    updates `order[starts[b]:starts[b + 1]]`.
    """
    for i in range(len(rows)):
        starts[np.uint64((rows[i] >> shift) + 2)] += 1
    for bucket in range(2, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(rows)):
        slot = np.uint64((rows[i] >> shift) + 1)
        order[starts[slot]] = i
        starts[slot] += 1


@kernel
def add_coordinates(sums: Floats, rows: Integers, points: Words, values: Floats) -> None:
    for i in range(len(rows)):
        sums[rows[i], points[i]] += sums.dtype.type(values[i])


@kernel
def add_columns(
    sums: Floats, rows: Integers, slots: Integers, values: Floats, columns: Floats
) -> None:
    """`sums[rows[i]] += values[i] * columns[slots[i]]`. The columns may be padded at the end."""
    for i in range(len(rows)):
        target, column, value = sums[rows[i]], columns[slots[i]], sums.dtype.type(values[i])
        for j in range(len(target)):
            target[j] += value * column[j]


@kernel
def scale_and_check(sums: Floats, scale: float) -> bool:
    """Multiply a flat array in its own precision, and say whether all of it is finite."""
    factor = sums.dtype.type(scale)
    bad = False
    for i in range(len(sums)):
        value = sums[i] * factor
        sums[i] = value
        bad |= value - value != 0
    return not bad
