"""The memory budget, and the count of writes that wait for the log."""

import threading
from pathlib import Path

import psutil

from jlsketch_service.errors import Busy, OutOfSpace
from jlsketch_service.limits import Limits

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The machine's memory, or the container's where that is less."""
    sizes = [int(psutil.virtual_memory().total)]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)


class Budget:
    """Shared by all collections. Memory is reserved before a write is logged."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.capacity = limits.memory_budget or machine_memory() * 3 // 4
        self.used = 0
        self.queued_writes = 0
        self._lock = threading.Lock()

    def reserve(self, size: int) -> None:
        with self._lock:
            if size and self.used + size > self.capacity:
                raise OutOfSpace(
                    f"the new keys need {size} bytes, but {self.used} of the memory budget's "
                    f"{self.capacity} are in use; delete sketches or raise --memory-budget"
                )
            self.used += size

    def adjust(self, size: int) -> None:
        with self._lock:
            self.used += size

    def enqueue(self) -> None:
        if self.queued_writes >= self.limits.max_queued_writes:
            raise Busy(
                f"{self.queued_writes} writes are waiting (--max-queued-writes); try again shortly"
            )
        self.queued_writes += 1

    def dequeue(self) -> None:
        self.queued_writes -= 1
