"""Makes the server give freed memory back, so that its size follows the sketches'.

Left alone, glibc keeps freed buffers of up to 32 MiB in an arena for each thread, and Arrow keeps
more in a pool of its own. After bulk ingestion that comes to hundreds of megabytes.
"""

import ctypes
import platform

import pyarrow as pa

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.


def return_large_buffers() -> None:
    pa.set_memory_pool(pa.system_memory_pool())
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, 2**21)
        libc.mallopt(_TRIM_THRESHOLD, 2**22)


def return_free_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
