"""Decides where an ingest starts, from what the collection remembers of earlier runs.

A run is a stream on the server. Its id is a checksum of the input's first record and a serial
number, and its bookmark, which is committed with every request, is a checksum of all the records
sent so far. So nothing is kept on the client, and a new collection remembers nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any

import orjson

from jlsketch.errors import JLSketchError
from jlsketch_service.batch import Batch
from jlsketch_service.client.tally import Tally, cut

_TELLING_RECORDS = 1024  # Unrelated inputs may share a first few records, but hardly this many.


class InputChanged(JLSketchError):
    """The input differs from what an earlier run sent of it, so going on might count twice."""


@dataclass(frozen=True)
class Run:
    stream_id: str
    sent: int
    digest: str
    rungs: list[str]
    source: str | None
    """A checksum of the file's path. None for a pipe."""
    is_finished: bool

    def shared_rungs(self, tally: Tally) -> int:
        pairs = zip(self.rungs, tally.rungs, strict=False)
        return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


@dataclass(frozen=True)
class Start:
    stream_id: str
    tally: Tally
    """Of the records to skip."""
    is_done: bool = False


def bookmark(tally: Tally, source: str | None, is_finished: bool) -> str:
    fields = {"digest": tally.digest, "rungs": " ".join(tally.rungs), "source": source}
    return orjson.dumps(fields | {"finished": is_finished}).decode()


def earlier_runs(family: str, ask: Callable[[str], Mapping[str, Any]]) -> tuple[list[Run], str]:
    """The runs of inputs that start alike, oldest first, and the id of the next."""
    runs = []
    for stream_id in (f"ingest-{family}-{serial}" for serial in count()):
        stream = ask(stream_id)
        if "bookmark" not in stream:
            break
        mark = orjson.loads(stream["bookmark"])
        facts = mark["digest"], mark["rungs"].split(), mark["source"], mark["finished"]
        runs.append(Run(stream_id, stream["committed"], *facts))
    return runs, stream_id


class Survey:
    """Reads just enough of an input to tell which runs sent a leading part of it."""

    def __init__(self, runs: list[Run], batches: Iterator[Batch]) -> None:
        self._runs = runs
        self._tally = Tally()
        self._matches: list[tuple[Run, Tally]] = []
        undecided = runs
        while undecided and (batch := next(batches, None)):
            for piece in cut(batch, self._tally.count, [run.sent for run in undecided]):
                self._tally = tally = self._tally.plus(piece)
                self._matches += [(run, tally) for run in undecided if run.digest == tally.digest]
            # A run is decided only past its end, which shows whether the input has more.
            undecided = [run for run in undecided if self._may_match(run)]

    def _may_match(self, run: Run) -> bool:
        tally = self._tally
        return tally.count <= run.sent and run.shared_rungs(tally) == len(tally.rungs)

    def unfinished(self, source: str | None) -> Start | None:
        """An interrupted run whose records the input starts with, as it does once mended."""

        def is_wanted(run: Run) -> bool:
            # An endless pipe always ends unfinished, maybe after a record that any file could have.
            is_chance = run.source is None and source is not None and run.sent < _TELLING_RECORDS
            return not (run.is_finished or is_chance)

        return self._furthest(is_wanted)

    def finished(self, source: str | None) -> Start | None:
        """A run that sent this very input, or what it held before it grew."""
        if same := self._furthest(lambda run: run.is_finished and run.sent == self._tally.count):
            return replace(same, is_done=True)
        return self._furthest(lambda run: _is_of(run, source) or run.sent >= _TELLING_RECORDS)

    def refuse_if_changed(self, source: str | None) -> None:
        for run in reversed(self._runs):
            shared = 2 ** run.shared_rungs(self._tally) // 2
            if _is_of(run, source) or (not run.is_finished and shared >= _TELLING_RECORDS):
                raise InputChanged(
                    f"an earlier ingest sent {run.sent:,} records of this input, and they have "
                    f"changed since, somewhere after record {shared:,}; restore them to go on "
                    "from there, or pass --again to add all of the input on top of them",
                    committed=run.sent,
                )

    def _furthest(self, wanted: Callable[[Run], bool]) -> Start | None:
        for run, tally in reversed(self._matches):
            if wanted(run):
                return Start(run.stream_id, tally)
        return None


def _is_of(run: Run, source: str | None) -> bool:
    return source is not None and run.source == source
