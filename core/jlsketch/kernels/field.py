"""Hash functions on 64-bit words: polynomials over the prime 2^61 - 1, and double tabulation."""

import numpy as np

from jlsketch.kernels.compiler import helper, kernel
from jlsketch.kernels.types import Words
from jlsketch.kernels.vectors import high_product

u64 = np.uint64  # Numba turns a mix of signed and unsigned words into floats, so cast every one.

PRIME = 2**61 - 1
TILE = 256  # Points hashed side by side: 4 KiB of points and values.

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
def _horner_step(total: np.uint64, x: np.uint64, coefficient: np.uint64) -> np.uint64:
    """A word congruent to `total * x + coefficient`, from 32-bit products, which vectorise."""
    total = _fold(total)
    low_bits = u64(2**31 - 1)
    a0, a1 = total & low_bits, total >> u64(31)
    x0, x1 = x & low_bits, (x >> u64(31)) & u64(2**30 - 1)
    middle = a0 * x1 + a1 * x0
    wrapped = (middle >> u64(30)) + ((middle & u64(2**30 - 1)) << u64(31))
    return a0 * x0 + a1 * (x1 + x1) + wrapped + coefficient


@kernel(no_cpython_wrapper=True, _nrt=False)
def polynomial_tile(coefficients: Words, points: Words, values: Words) -> None:
    """Evaluate a polynomial, highest power first, with an even number of coefficients."""
    first, second = coefficients[0], coefficients[1]
    for i in range(len(points)):
        values[i] = _horner_step(first, points[i], second)
    for pair in range(1, len(coefficients) // 2):
        first, second = coefficients[2 * pair], coefficients[2 * pair + 1]
        for i in range(len(points)):
            values[i] = _horner_step(_horner_step(values[i], points[i], first), points[i], second)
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
    for start in range(0, len(points), TILE):
        polynomial_tile(coefficients, points[start : start + TILE], values[start : start + TILE])


@kernel
def progressions(starts: Words, step: np.uint64, out: Words) -> None:
    """`out[i, w] = starts[i] + w * step` in the field."""
    for i in range(len(starts)):
        point = starts[i]
        for w in range(out.shape[1]):
            out[i, w] = point
            point = reduced(point + step)
