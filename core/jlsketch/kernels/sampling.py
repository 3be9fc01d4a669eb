"""Random positions from random words, in integer arithmetic only."""

import numpy as np

from jlsketch.kernels.compiler import kernel
from jlsketch.kernels.field import u64
from jlsketch.kernels.types import Bytes, Integers, Words
from jlsketch.kernels.vectors import high_product


@kernel
def distinct_places(words: Words, taken: Bytes, places: Integers) -> None:
    """Floyd's algorithm: each row of `places` is a uniform subset of `range(len(taken))`.

    `taken` is all zeros before and after.
    """
    count = places.shape[1]
    for row in range(len(places)):
        for i in range(count):
            last = u64(len(taken) - count + i)
            place = high_product(words[row, i], last + u64(1))
            if taken[place]:
                place = last
            taken[place] = 1
            places[row, i] = place
        for i in range(count):
            taken[places[row, i]] = 0


@kernel
def bernoulli_places(words: Words, powers: Words, places: Integers) -> None:
    """The successes in a run of trials, reached by geometric gaps drawn from each word's top half.

    `powers[b]` is the chance of 2^b failures in a row, in units of 2^-64.
    """
    place = -1
    for i in range(len(words)):
        threshold = words[i] | u64(2**32 - 1)
        chance, gap = ~u64(0), 0
        for bit in range(len(powers) - 1, -1, -1):
            longer = high_product(chance, powers[bit])
            passed = longer > threshold
            chance = longer if passed else chance
            gap += np.int64(passed) << bit  # type: ignore[assignment]
        place += gap + 1
        places[i] = place
