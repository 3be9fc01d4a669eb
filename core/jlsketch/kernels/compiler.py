"""The decorators that compile every kernel, and their cache on disk."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _callee_modules(name: str, found: set[str]) -> set[str]:
    """The module, and every module of ours that it takes compiled functions from."""
    found.add(name)
    for value in vars(sys.modules[name]).values():
        if type(value).__module__.startswith("numba."):
            home = getattr(value, "__module__", "")
            if home.startswith("jlsketch") and home not in found:
                _callee_modules(home, found)
    return found


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, made to notice a changed callee in another file, and bounds checking."""

    def _index_key(self, *args: Any) -> Any:
        sources = hashlib.sha256()
        for name in sorted(_callee_modules(self._py_func.__module__, set())):
            sources.update(Path(sys.modules[name].__file__ or "").read_bytes())
        return super()._index_key(*args), sources.hexdigest(), numba.config.BOUNDSCHECK

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError):  # A full disk costs the next process a compilation, no more.
            super().save_overload(*args)


def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function that runs without the GIL. Use as `@kernel` or `@kernel(**options)`."""
    if function is None:
        return lambda function: kernel(function, **options)
    compiled = numba.njit(function, **{"nogil": True, "error_model": "numpy", **options})
    with suppress(RuntimeError):  # No cache folder is writable: compile in every process.
        compiled._cache = _Cache(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a small function that only kernels call, into each of its callers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(function, error_model="numpy", _nrt=False, **options))


def frozen(array: Any, dtype: Any = None) -> Any:
    """A read-only C-order view, so that writable and read-only input share one compilation."""
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view
