"""The embedded log engine. Positions count records from 1; a large record spans several rows."""

import asyncio
from collections.abc import AsyncGenerator

from jlsketch_service.errors import DamagedData, UnknownCollection
from jlsketch_service.store.checkpoint import Progress
from jlsketch_service.store.database import Database, checksum, storage_errors, verify
from jlsketch_service.store.log import Item
from jlsketch_service.store.record import Record, chunks_of, size_of
from jlsketch_service.store.workers import COMMITS

PART_BYTES = 2**24


class SQLiteLog:
    def __init__(self, database: Database, number: int) -> None:
        self._database = database
        self._number = number
        self._fresh: asyncio.Queue[Item] = asyncio.Queue()
        rows = database.look_up("SELECT head FROM collections WHERE id = ?", number)
        self._head = self._head_at_start = rows[0][0]
        if not isinstance(self._head, int):
            raise DamagedData("the log's last position is unreadable; restore a backup")

    async def append(self, record: Record) -> None:
        await COMMITS.run(self._insert, self._head + 1, record)
        self._head += 1
        self._fresh.put_nowait(Item(self._head, record, self._head + 1))

    async def follow(self, progress: Progress) -> AsyncGenerator[list[Item]]:
        after = progress.position
        await COMMITS.run(self._check_end, after)
        for position in range(after + 1, self._head_at_start + 1):
            yield [Item(position, await COMMITS.run(self._select, position), position + 1)]
        while True:
            items = [await self._fresh.get()]
            items += [self._fresh.get_nowait() for _ in range(self._fresh.qsize())]
            yield items

    async def horizon(self) -> int:
        # Later writes are acknowledged by this node alone, and only after it has folded them.
        return int(self._head_at_start)

    async def checkpointed(self, progress: Progress) -> None:
        await COMMITS.run(self._trim, progress.position)

    async def close(self) -> None:
        while not self._fresh.empty():
            if (record := self._fresh.get_nowait().record) is not None:
                record.close()

    def _insert(self, position: int, record: Record) -> None:
        parts = -(-size_of(record) // PART_BYTES)
        with self._database.transaction() as connection:
            if not connection.execute(
                "UPDATE collections SET head = ? WHERE id = ?", (position, self._number)
            ).rowcount:
                raise UnknownCollection("the collection was deleted before the write was applied")
            for part, data in enumerate(chunks_of(record, PART_BYTES)):
                check = checksum(_label(position, part, parts), data)
                connection.execute(
                    "INSERT INTO log VALUES (?, ?, ?, ?, ?)",
                    (self._number, position, part, check, data),
                )

    def _select(self, position: int) -> Record:
        where = "FROM log WHERE collection = ? AND position = ?"
        ((parts,),) = self._database.look_up(f"SELECT count(*) {where}", self._number, position)
        record = self._database.spool()
        for part in range(max(parts, 1)):
            rows = self._database.look_up(
                f"SELECT data, checksum {where} AND part = ?", self._number, position, part
            )
            data, expected = rows[0] if rows else (b"", None)
            verify(_label(position, part, parts), data, expected, f"log record {position}")
            with storage_errors():
                record.write(data)
        return record

    def _check_end(self, after: int) -> None:
        beyond = self._database.look_up(
            "SELECT 1 FROM log WHERE collection = ? AND position > ?", self._number, self._head
        )
        if beyond or after > self._head:
            raise DamagedData("the log's last position is wrong; restore the data from a backup")

    def _trim(self, position: int) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "DELETE FROM log WHERE collection = ? AND position <= ?", (self._number, position)
            )


def _label(position: int, part: int, parts: int) -> bytes:
    return b"%d %d %d" % (position, part, parts)
