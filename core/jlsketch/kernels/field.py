"""Hash functions on 64-bit words: polynomials over the prime 2^61 - 1, and double tabulation."""

import numpy as np

from jlsketch.kernels.compiler import helper, kernel
from jlsketch.kernels.types import Words
from jlsketch.kernels.vectors import high_product

u64 = np.uint64  # Numba turns a mix of signed and unsigned words into floats, so cast every one.

PRIME = 2**61 - 1
TILE = 256  # Points hashed side by side, few enough to stay in L1.

Products = tuple[np.uint64, np.uint64, np.uint64]

KEY_BYTES, DERIVED_BYTES = 8, 32
_SECOND_TABLE = KEY_BYTES * 256 * DERIVED_BYTES // 8
TABULATION_WORDS = _SECOND_TABLE + DERIVED_BYTES * 256


@helper
def _fold(value: np.uint64) -> np.uint64:
    """A congruent number below 2^61 + 8."""
    return (value & u64(PRIME)) + (value >> u64(61))


@helper
def reduced(value: np.uint64) -> np.uint64:
    folded = _fold(value)
    return folded - u64(PRIME) if folded >= u64(PRIME) else folded


@helper
def multiply_add(a: np.uint64, b: np.uint64, c: np.uint64) -> np.uint64:
    """`a * b + c` in the field, for one number at a time."""
    low = a * b
    return reduced((high_product(a, b) << u64(3)) + (low >> u64(61)) + (low & u64(PRIME)) + c)


@helper
def _products(a: np.uint64, b: np.uint64) -> Products:
    """The factors of 1, 2^31 and 2^62 in `a * b`. Products of 32-bit halves vectorise."""
    low_bits, high_bits = u64(2**31 - 1), u64(2**30 - 1)
    a0, a1 = a & low_bits, a >> u64(31)
    b0, b1 = b & low_bits, (b >> u64(31)) & high_bits
    return a0 * b0, a0 * b1 + a1 * b0, a1 * b1


@helper
def _join(low: np.uint64, middle: np.uint64, high: np.uint64) -> np.uint64:
    """A congruent word. The sum of two products and one element only just fits in it."""
    return low + high + high + (middle >> u64(30)) + ((middle & u64(2**30 - 1)) << u64(31))


@kernel(no_cpython_wrapper=True, _nrt=False)
def square_tile(points: Words, squares: Words) -> None:
    for i in range(len(points)):
        low, middle, high = _products(points[i] & u64(PRIME), points[i])
        squares[i] = reduced(_join(low, middle, high))


@kernel(no_cpython_wrapper=True, _nrt=False)
def polynomial_tile(coefficients: Words, points: Words, squares: Words, values: Words) -> None:
    """Horner's rule, two terms to a reduction. Coefficients are even in number, highest first."""
    odd, even = coefficients[0] & u64(PRIME), coefficients[1]
    for i in range(len(points)):
        low, middle, high = _products(odd, points[i])
        values[i] = _join(low, middle, high) + even
    for pair in range(1, len(coefficients) // 2):
        odd, even = coefficients[2 * pair] & u64(PRIME), coefficients[2 * pair + 1]
        for i in range(len(points)):
            a, b = _products(_fold(values[i]), squares[i]), _products(odd, points[i])
            values[i] = _join(a[0] + b[0], a[1] + b[1], a[2] + b[2]) + even
    for i in range(len(points)):
        values[i] = reduced(values[i])


@kernel(no_cpython_wrapper=True, _nrt=False)
def tabulation_tile(tables: Words, points: Words, values: Words) -> None:
    """Simple tabulation from 8 bytes to 32, and again from those to one word."""
    byte = u64(255)
    for i in range(len(points)):
        value = u64(0)
        for word in range(DERIVED_BYTES // 8):
            derived = u64(0)
            for place in range(KEY_BYTES):
                character = np.int64((points[i] >> u64(8 * place)) & byte)
                derived ^= tables[(place * 256 + character) * (DERIVED_BYTES // 8) + word]
            for place in range(8):
                character = np.int64((derived >> u64(8 * place)) & byte)
                value ^= tables[_SECOND_TABLE + (word * 8 + place) * 256 + character]
        values[i] = value


@kernel
def polynomial(coefficients: Words, points: Words, values: Words) -> None:
    squares = np.empty(TILE, np.uint64)
    for start in range(0, len(points), TILE):
        tile = points[start : start + TILE]
        square_tile(tile, squares)
        polynomial_tile(coefficients, tile, squares, values[start : start + TILE])


@kernel
def progressions(starts: Words, step: np.uint64, out: Words) -> None:
    """`out[i, w] = starts[i] + w * step` in the field."""
    for i in range(len(starts)):
        point = starts[i]
        for w in range(out.shape[1]):
            out[i, w] = point
            point = reduced(point + step)
