"""The ordered, durable log of one collection: the interface that both engines implement."""

from collections.abc import AsyncGenerator
from typing import NamedTuple, Protocol

from jlsketch_service.store.checkpoint import Progress
from jlsketch_service.store.record import Record


class Item(NamedTuple):
    position: int
    record: Record | None
    """The record that ends at this position, if one does."""
    resume_at: int
    """The earliest position that later records need."""
    digest: int = 0


class Log(Protocol):
    async def append(self, record: Record) -> None:
        """Return once the record is durable. The log takes the record over."""

    def follow(self, progress: Progress) -> AsyncGenerator[list[Item]]:
        """Every later position, in order, for ever."""

    async def horizon(self) -> int:
        """A position past which this node's fold can miss no acknowledged write."""

    async def checkpointed(self, progress: Progress) -> None:
        """This node has saved its state so far. The log may trim itself."""

    async def close(self) -> None: ...
