"""The JSON bodies `{"updates": [...]}` and `{"vectors": [...], "mode": ...}`."""

import re
from typing import Any

from jlsketch.errors import InvalidInput
from jlsketch_service.batch import Batch
from jlsketch_service.errors import MalformedInput
from jlsketch_service.formats import compiled
from jlsketch_service.formats.batches import join_batches
from jlsketch_service.formats.checks import Kind, Mode, Place, show, show_all
from jlsketch_service.formats.documents import load_document, load_json
from jlsketch_service.formats.records import parse_records
from jlsketch_service.formats.scanning import scan_items
from jlsketch_service.limits import Limits

PIECE_BYTES = 2**19
_HEAD = re.compile(
    rb'(?:\xef\xbb\xbf)?\s*+\{\s*+(?:"mode"\s*+:\s*+"\w*+"\s*+,\s*+)?"(updates|vectors)"\s*+:\s*+\['
)
_BETWEEN_RECORDS = re.compile(rb"\}[ \t\r\n]*+,(?=[ \t\r\n]*+\{)")
_CUT_ATTEMPTS = 4


def parse_json(body: bytes, kind: Kind, limits: Limits) -> tuple[Batch, Mode | None]:
    """A long array is read in pieces: parsing it whole would hold the GIL and 30 times its size."""
    name = "updates" if kind == "updates" else "vectors"
    parts: list[Batch] = []
    head = _HEAD.match(body)
    if head and head[1] == name.encode():
        start = position = head.end()
        count = 0
        while piece := _next_piece(body, position, kind, _items(name, count), limits):
            parts.append(piece[0])
            count, position = count + piece[0].size, piece[1]
        if parts:
            body = _without(body, start, position)
    document = load_json(body, limits)
    records, mode = _unwrap(document, name, takes_mode=kind in ("vectors", "stream"))
    place = _items(name, sum(part.size for part in parts))
    last = parse_records(records, kind, place, limits)
    return (join_batches([*parts, last], kind) if parts else last), mode


def _items(name: str, start: int) -> Place:
    return lambda record: f"{name}[{start + record}]"


def _next_piece(
    body: bytes, position: int, kind: Kind, place: Place, limits: Limits
) -> tuple[Batch, int] | None:
    """Some records from `position` on, never the last, and the position after their comma."""
    if kind == "updates" and compiled.pays_for(len(body) - position) and limits.max_nesting >= 3:
        batch, stop = scan_items(body, position, place, limits)
        if (
            batch
            and batch.size
            and stop - position >= min(PIECE_BYTES, (len(body) - position) // 2)
        ):
            return batch, stop
    search_from = position + PIECE_BYTES
    for _ in range(_CUT_ATTEMPTS):
        cut = _BETWEEN_RECORDS.search(body, search_from)
        if cut is None:
            break
        try:
            # A cut inside a string or a record cannot parse. The brackets restore the depth.
            wrapped = load_document(b"[[%b]]" % body[position : cut.start() + 1], limits)
        except MalformedInput:
            search_from = cut.end()
            continue
        if len(wrapped) == 1:
            return parse_records(wrapped[0], kind, place, limits), cut.end()
    return None


def _without(body: bytes, start: int, stop: int) -> bytes:
    """Blanks the records already read, so that an error in the rest keeps its line and column."""
    last_line = max(body.rfind(b"\n", start, stop) + 1, start)
    columns = body[last_line:stop]
    width = len(columns) if columns.isascii() else len(columns.decode())
    return b"".join(
        [body[:start], b"\n" * body.count(b"\n", start, stop), b" " * width, body[stop:]]
    )


def _unwrap(document: Any, name: str, takes_mode: bool) -> tuple[list[Any], Mode | None]:
    shape = f'the body must be {{"{name}": [...]}}' + (', with an optional "mode"' * takes_mode)
    if not isinstance(document, dict):
        raise InvalidInput(f"{shape}, got {show(document)}")
    unknown = [
        field for field in document if field != name and not (takes_mode and field == "mode")
    ]
    if unknown:
        raise InvalidInput(f"unknown field {show_all(unknown)}; {shape}")
    if not isinstance(document.get(name), list):
        raise InvalidInput(f"{shape}, got {show(document[name]) if name in document else 'none'}")
    if document.get("mode", "set") not in ("set", "add"):
        raise InvalidInput(f'"mode" must be "set" or "add", got {show(document["mode"])}')
    return document[name], document.get("mode")
