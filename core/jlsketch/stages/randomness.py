"""From a seed to random words, and the one cache of what stages derive from them."""

import hashlib
import os
import struct
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from jlsketch.kernels.compiler import frozen
from jlsketch.kernels.field import PRIME, polynomial
from jlsketch.kernels.types import Bytes, Floats, Integers, Words

CACHE_BYTES = 26 * 2**20
SIGNS_PER_VALUE = 56  # The seven whole bytes of a field element.
_ENTRY_BYTES = 512  # What a cache entry costs beside its arrays.

Derived = TypeVar("Derived")


class _Cache:
    """A bounded map that drops its oldest entries. Reading takes no lock."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.entries: dict[Hashable, tuple[Any, int]] = {}
        self.nbytes = 0
        self._lock = threading.Lock()

    def put(self, key: Hashable, value: Any) -> None:
        arrays = value if isinstance(value, tuple) else (value,)
        size = _ENTRY_BYTES + sum(array.nbytes for array in arrays)
        with self._lock:
            if key not in self.entries:
                self.entries[key] = value, size
                self.nbytes += size
            while self.nbytes > CACHE_BYTES:
                self.nbytes -= self.entries.pop(next(iter(self.entries)))[1]


_cache = _Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cache.reset)


class Source:
    """One stage's random words, in numbered parts that are drawn separately.

    They are expanded from `seed`, or are the bytes of `raw` as they stand, part after part. `name`
    tells this source from every other in the cache.
    """

    def __init__(
        self, name: str, stream: int, seed: str, raw: bytes | None = None, first_part: int = 0
    ) -> None:
        self._name, self._stream, self._seed = name, stream, seed
        self._raw, self._first_part = raw, first_part

    def following(self, count: int) -> "Source":
        """The parts after a first one of `count` words, which may differ from them in length."""
        raw = None if self._raw is None else self._raw[8 * count :]
        return Source(self._name, self._stream, self._seed, raw, first_part=1)

    def part_bytes(self, count: int, part: int) -> bytes:
        if self._raw is not None:
            return self._raw[8 * count * part : 8 * count * (part + 1)]
        place = struct.pack("<QQ", self._stream, self._first_part + part)
        return hashlib.shake_256(b"jlsketch/1" + place + self._seed.encode()).digest(8 * count)

    def words(self, count: int, part: int = 0) -> Words:
        return np.frombuffer(self.part_bytes(count, part), np.uint64)

    def cached(self, label: Hashable, derive: Callable[["Source"], Derived]) -> Derived:
        """`derive(self)`, an array or a tuple of arrays, kept while the cache has room."""
        key = self._name, self._stream, label
        if (entry := _cache.entries.get(key)) is not None:
            return entry[0]  # type: ignore[no-any-return]
        value = derive(self)
        _cache.put(key, value)
        return value


def field_elements(words: Words) -> Words:
    elements: Words = frozen((words & np.uint64(PRIME)) % np.uint64(PRIME))
    return elements


def evaluate(coefficients: Words, points: Words) -> Words:
    """A polynomial over the field, at points of any shape."""
    values = np.empty(points.shape, np.uint64)
    polynomial(frozen(coefficients), frozen(points.reshape(-1)), values.reshape(-1))
    return values


def sign_bytes(values: Words) -> Bytes:
    """The bytes of field elements that hold signs, in order along the last axis."""
    return values.view(np.uint8).reshape(*values.shape, 8)[..., : SIGNS_PER_VALUE // 8]


def normals(halves: Integers) -> Floats:
    """Standard normal numbers from 32-bit integers, as multiples of 2^-16.

    The rounding hides a maths library's last bits, and keeps sums of integer counts exact.
    """
    steps = np.rint(ndtri((halves + 0.5) * 2.0**-32) * 2.0**16)
    values: Floats = (steps * 2.0**-16).astype(np.float32)
    return values
