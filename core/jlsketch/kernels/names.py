"""The universal hash that takes feature names and very large indices into the field.

Names come in Arrow's layout: name `i` is `utf8[offsets[i]:offsets[i + 1]]`.
"""

import numpy as np

from jlsketch.kernels.compiler import helper, kernel
from jlsketch.kernels.field import PRIME, multiply_add, reduced, u64
from jlsketch.kernels.types import Bytes, Integers, Words
from jlsketch.kernels.vectors import load_word

PIECE_BYTES = 7  # The most that always fit below the prime.
ASCII, NOT_ASCII, BAD_OFFSETS = 0, 1, 2


@kernel
def hash_large_indices(key: Words, indices: Words, points: Words) -> None:
    for i in range(len(indices)):
        point = indices[i]
        if point >= u64(PRIME):
            upper = reduced(key[0] + (point >> u64(32)))
            point = reduced(multiply_add(upper, key[0], point & u64(2**32 - 1)) + key[1])
        points[i] = point


@helper
def _piece(utf8: Bytes, at: int, size: int) -> np.uint64:
    if at + 8 <= len(utf8):
        word: np.uint64 = load_word(utf8, at)
        return word & ((u64(1) << u64(8 * size)) - u64(1))
    word = u64(0)
    for place in range(size):
        word |= u64(utf8[at + place]) << u64(8 * place)
    return word


@kernel
def hash_names(key: Words, offsets: Integers, utf8: Bytes, points: Words) -> int:
    """Hash each name's bytes, and say whether all were ASCII."""
    base, shift = key[0], key[1]
    seen = u64(0)
    for i in range(len(points)):
        at, stop = np.int64(offsets[i]), np.int64(offsets[i + 1])
        if not 0 <= at <= stop <= len(utf8):
            return BAD_OFFSETS
        total = u64(stop - at + 2)
        while True:
            piece = _piece(utf8, at, min(stop - at, PIECE_BYTES))  # type: ignore[arg-type]
            seen |= piece
            total = multiply_add(total, base, piece)
            at += PIECE_BYTES
            if at >= stop:
                break
        points[i] = reduced(total + shift)
    return NOT_ASCII if seen & u64(0x80808080808080) else ASCII


@kernel(nogil=False)
def hash_short_names(key: Words, offsets: Integers, utf8: Bytes, points: Words) -> int:
    """For so little text that handing the GIL to another thread would cost more than the work."""
    return hash_names(key, offsets, utf8, points)  # type: ignore[no-any-return]


@kernel
def find_unstable(offsets: Integers, utf8: Bytes, unstable: Bytes, found: Bytes) -> None:
    """Mark the names with a code point that is flagged in `unstable`, or lies beyond it."""
    for i in range(len(found)):
        at, stop = int(offsets[i]), int(offsets[i + 1])
        flag = 0
        while at < stop and not flag:
            lead = int(utf8[at])
            at += 1
            if lead >= 0xC0:
                more = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
                code = lead & (0x3F >> more)
                for place in range(at, min(at + more, stop)):
                    code = (code << 6) | (int(utf8[place]) & 0x3F)
                flag = unstable[code] if code < len(unstable) else 1
                at += more
        found[i] = flag
