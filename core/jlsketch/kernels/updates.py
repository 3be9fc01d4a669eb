"""Grouping updates by row, and the plain ways to add them."""

import numpy as np

from jlsketch.kernels.compiler import kernel
from jlsketch.kernels.types import Floats, Integers, Words

Updates = tuple[Integers, Words, Floats]  # Rows, points and values.


@kernel
def row_range(rows: Integers) -> tuple[int, int]:
    low = high = rows[0]
    for i in range(len(rows)):
        low, high = min(low, rows[i]), max(high, rows[i])
    return low, high


@kernel
def group_rows(updates: Updates, low: int, shift: int, starts: Integers, grouped: Updates) -> None:
    """A stable counting sort by `(row - low) >> shift`.

    `starts` arrives as zeros, two more than there are buckets. Afterwards bucket `b` runs from
    `starts[b]` to `starts[b + 1]`.
    """
    (rows, points, values), (new_rows, new_points, new_values) = updates, grouped
    for i in range(len(rows)):
        starts[np.uint64(((rows[i] - low) >> shift) + 2)] += 1
    for bucket in range(2, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(rows)):
        slot = np.uint64(((rows[i] - low) >> shift) + 1)
        at = starts[slot]
        starts[slot] = at + 1
        new_rows[at], new_points[at], new_values[at] = rows[i], points[i], values[i]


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
