"""Which collections exist, and what defines each."""

import re
import secrets
from dataclasses import dataclass
from typing import Any, Self

import orjson

import jlsketch
from jlsketch.errors import InvalidInput
from jlsketch_service.errors import DamagedData, SpecConflict, UnknownCollection
from jlsketch_service.store.checkpoint import Checkpoint
from jlsketch_service.store.database import Database, checksum, verify

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}"


def check_name(name: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInput(
            "a collection's name is 1 to 128 letters, digits, '_', '.' or '-', and starts with a "
            f"letter or digit; got {name[:140]!r}"
        )


def unknown_collection(name: str) -> UnknownCollection:
    return UnknownCollection(f"there is no collection {name[:140]!r}; create it with PUT first")


@dataclass(frozen=True)
class Definition:
    name: str
    uid: str
    """Tells a collection from an earlier one of the same name."""
    spec: dict[str, Any]
    asked: dict[str, Any]
    """The creator's words, where the planner resolved them to something else."""

    @classmethod
    def plan(cls, name: str, words: dict[str, Any]) -> Self:
        spec = jlsketch.plan(**words).spec
        asked = {word: value for word, value in words.items() if value != spec.get(word)}
        return cls(name, secrets.token_hex(12), spec, asked)

    def check_agrees(self, words: dict[str, Any]) -> None:
        """Compares only the words given, so that no later planner can turn a 200 into a 409."""
        for word, value in words.items():
            stored = self.spec.get(word)
            given = str(value) if word == "seed" else value
            if given not in (stored, self.asked.get(word)) and (word, value) != ("method", "auto"):
                raise SpecConflict(
                    f"collection {self.name!r} exists with {word} = {stored!r:.100}, not "
                    f"{value!r:.100}; choose another name, or delete it first"
                )

    def encode(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(**orjson.loads(data))


class Catalog:
    """The collections of one data folder. Each has a number, which its rows carry."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def numbers(self) -> dict[str, int]:
        # NOT INDEXED: the rows carry checksums, the index on their names does not.
        return dict(self._database.look_up("SELECT name, id FROM collections NOT INDEXED"))

    def definition(self, number: int) -> Definition:
        rows = self._database.look_up(
            "SELECT CAST(name AS BLOB), definition, checksum FROM collections WHERE id = ?", number
        )
        if not rows:
            raise DamagedData("the collection's definition is missing; restore a backup")
        name, data, expected = rows[0]
        verify(name, data, expected, "the collection's definition")
        return Definition.decode(data)

    def add(self, definition: Definition) -> int:
        data = definition.encode()
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO collections (name, definition, checksum) VALUES (?, ?, ?)",
                (definition.name, data, checksum(definition.name.encode(), data)),
            )
        assert cursor.lastrowid is not None
        return cursor.lastrowid

    def remove(self, number: int) -> None:
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM collections WHERE id = ?", (number,))
            connection.execute("DELETE FROM log WHERE collection = ?", (number,))
            Checkpoint(self._database, number).clear(connection)
        self._database.release_space()
