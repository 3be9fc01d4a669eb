"""CSV and TSV to batches, for bodies and files alike."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jlsketch.errors import InvalidInput
from jlsketch_service.batch import Batch
from jlsketch_service.errors import MalformedInput, TooLarge
from jlsketch_service.formats.arrays import from_numpy, text_array, text_bytes, text_offsets
from jlsketch_service.formats.checks import (
    Kind,
    Place,
    check_dense_length,
    error_at,
    first,
    invalid,
    show,
)
from jlsketch_service.formats.csv_header import SAMPLE_LINES, Header, find_header
from jlsketch_service.formats.csv_numbers import NumberReader, looks_numeric
from jlsketch_service.formats.csv_syntax import PADDING, Dialect, Quoted, bad_quote
from jlsketch_service.formats.layout import find_layout
from jlsketch_service.formats.options import ReadOptions
from jlsketch_service.formats.tables import in_column, keyed_batch, update_entries, with_matrix
from jlsketch_service.formats.text import count_lines, read_lines
from jlsketch_service.limits import Limits

Lines = tuple[int, bytes]
_FILLED_LINE = re.compile(rb"(?<![^\r\n])[ \t,;|\"]*+[^\r\n]++")
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n)")


def read_delimited(
    blocks: Iterable[bytes], kind: Kind | None, options: ReadOptions, limits: Limits
) -> Iterator[Batch]:
    """About one batch a block. `kind` is None for a file."""
    runs = _from_line(read_lines(blocks, options.encoding, limits), options.skip_lines + 1)
    header, seen = _read_header(runs, options)
    if header is None:
        return
    reader = _RowReader(header, kind, options, limits)
    rows = _from_line(chain(seen, runs), header.line + header.is_present)
    for line, text in _whole_records(rows, header.dialect, limits):
        if batch := reader.read(text, line):
            yield batch


def _from_line(runs: Iterable[Lines], start: int) -> Iterator[Lines]:
    for line, text in runs:
        if line < start:
            if line + count_lines(text) <= start:
                continue
            last_skipped = next(islice(_LINE.finditer(text), start - line - 1, None))
            line, text = start, text[last_skipped.end() :]
        if b"\0" in text:
            line += count_lines(text[: text.index(0)])
            message = "a CSV has no NUL bytes; check the format, or set the option encoding"
            raise error_at(MalformedInput, f"line {line}", message)
        yield line, text


def _read_header(runs: Iterator[Lines], options: ReadOptions) -> tuple[Header | None, list[Lines]]:
    """Takes no more from `runs` than it must, and returns what it took."""
    seen, sample = [], []
    for line, text in runs:
        seen.append((line, text))
        position = 0
        for match in islice(_FILLED_LINE.finditer(text), SAMPLE_LINES):
            line += count_lines(text[position : match.start()])
            position = match.start()
            if match[0].decode().strip(PADDING + ',;|"' + (options.delimiter or "")):
                sample.append((line, match[0].decode()))
        if header := find_header(sample, options, final=len(sample) >= SAMPLE_LINES):
            return header, seen
    return find_header(sample, options, final=True), seen


def _whole_records(runs: Iterable[Lines], dialect: Dialect, limits: Limits) -> Iterator[Lines]:
    """Moves each cut out of a quoted cell, and refuses bad quotes, which Arrow would pass over."""
    rest, rest_line = b"", 0
    for line, text in runs:
        if rest:
            line, text = rest_line, rest + text
        stop = dialect.end_of_records(text)
        text, rest = text[:stop], text[stop:]
        if text:
            yield line, text
        if rest:
            rest_line = line + count_lines(text)
            if not dialect.may_continue(rest):
                raise bad_quote(rest_line)
            if len(rest) > limits.max_line_bytes:
                raise error_at(
                    TooLarge,
                    f"line {rest_line}",
                    f"a quoted cell runs past {limits.max_line_bytes} bytes (max_line_bytes); "
                    "close its quote, or set the option quoting to false",
                )
    if rest:
        raise bad_quote(rest_line)


class _RowReader:
    """Reads whole records: with Arrow's parser where they are regular, else one by one."""

    def __init__(
        self, header: Header, kind: Kind | None, options: ReadOptions, limits: Limits
    ) -> None:
        self._header, self._dialect, self._limits = header, header.dialect, limits
        self._columns = [c for c in range(len(header.names)) if c not in header.blank_columns]
        names = [header.names[column] for column in self._columns]
        self._layout = find_layout(names, kind, options, f"line {header.line}")
        roles = self._layout.roles
        self._texts = [roles[role] for role in ("key", "feature") if role in roles]
        self._keeps_spaces = options.trim is False
        self._numbers = NumberReader(options.decimal, self._dialect.delimiter)
        # Joined files repeat their header. Where a number belongs, a name cannot be data.
        numeric = [self._layout.names[c] for c in self._layout.used if c not in self._texts]
        self._skips_repeats = not all(map(looks_numeric, numeric))
        self._may_repeat = header.is_present and not all(map(looks_numeric, header.names))

    def read(self, text: bytes, line: int) -> Batch | None:
        columns = self._regular_columns(text)
        if columns is None:
            rows = [cells for _, cells in self._rows(text, line)]
            columns = [text_array(cells) for cells in zip(*rows, strict=True)]
        if not columns or not len(columns[0]):
            return None

        def place(row: int) -> str:
            return f"line {next(islice(self._records(text, line), row, None))[0]}"

        return self._batch(columns, place)

    def _records(self, text: bytes, line: int) -> Iterator[tuple[int, list[str]]]:
        """All but the blank records and the repeats of the header."""
        names = self._header.names
        for number, cells in self._dialect.split(text.decode(), line):
            if self._may_repeat and names[0] in cells[0] and self._is_header(cells):
                if self._skips_repeats:
                    continue
                raise invalid(f"line {number}", "this row repeats the header; remove it")
            yield number, cells

    def _is_header(self, cells: list[str]) -> bool:
        return [cell.strip(PADDING + '\ufeff"') for cell in cells] == self._header.names

    def _rows(self, text: bytes, line: int) -> Iterator[tuple[int, list[str]]]:
        """The exact reader."""
        width = self._columns[-1] + 1
        blank = [column for column in range(width) if column in self._header.blank_columns]
        for number, cells in self._records(text, line):
            stray = "".join([*cells[width:], *(cells[c] for c in blank if c < len(cells))])
            if len(cells) < width or stray.strip(PADDING):
                raise self._ragged(number, cells)
            row = [cells[column] for column in self._columns]
            for column in self._texts:
                row[column] = self._unpadded(row[column], number)
            yield number, row

    def _ragged(self, line: int, cells: list[str]) -> MalformedInput:
        mark = self._dialect.delimiter
        advice = (
            f"quote a cell that holds {mark!r}" if len(cells) > len(self._columns) else "fill it"
        )
        return error_at(
            MalformedInput,
            f"line {line}",
            f"a row must have {len(self._columns)} cells, as line {self._header.line} has, got "
            f"{len(cells)} in {show(mark.join(cells))}; {advice}, or check the option delimiter",
        )

    def _unpadded(self, cell: str, line: int) -> str:
        bare = cell.strip(PADDING)
        if bare == cell or self._keeps_spaces or isinstance(cell, Quoted):
            return cell
        if self._dialect.padded:
            return bare
        raise invalid(
            f"line {line}",
            f"cannot tell whether the spaces around {show(cell)} belong to it; "
            "set the option trim to true or false, or quote the cell",
        )

    def _regular_columns(self, text: bytes) -> list[pa.Array] | None:
        """What `_rows` would give, or None where that takes a closer look."""
        has_quotes = self._dialect.has_quotes(text)
        columns = None if has_quotes and self._dialect.padded else self._parse(text)
        if columns is None:
            return None
        kept = [columns[column] for column in self._columns]
        if any(len(text_bytes(columns[c])) for c in self._header.blank_columns):
            return None
        if self._may_repeat and self._has_header_name(columns):
            return None
        is_blank = np.ones(len(kept[0]), np.bool_)
        for column in kept:
            is_blank &= _is_empty(_trimmed(column))
            if not is_blank.any():
                break
        else:
            kept = [column.filter(from_numpy(~is_blank)) for column in kept]
        for column in [] if self._keeps_spaces else self._texts:
            bare = _trimmed(kept[column])
            if len(text_bytes(bare)) < len(text_bytes(kept[column])):
                if not self._dialect.padded:
                    return None
                kept[column] = bare
        return kept

    def _has_header_name(self, columns: list[pa.Array]) -> bool:
        """False rules out a repeated header. Names that are likelier in data are tried last."""
        names = self._header.names
        order = sorted(range(len(names)), key=lambda c: (looks_numeric(names[c]), -c))[:3]
        return all(names[c].encode() in text_bytes(columns[c]).tobytes() for c in order)

    def _parse(self, text: bytes) -> list[pa.Array] | None:
        names = [str(column) for column in range(len(self._header.names))]
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(b"\n" + text),  # Arrow would drop a leading U+FEFF.
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(text) + 2, column_names=names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.delimiter,
                    quote_char='"' if self._dialect.quoting else False,
                    newlines_in_values=True,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
            for part in table.combine_chunks().to_batches():
                columns: list[pa.Array] = part.columns
                return columns
        return None

    def _batch(self, columns: list[pa.Array], place: Place) -> Batch:
        layout, size = self._layout, len(columns[0])
        cells = {role: columns[column] for role, column in layout.roles.items()}
        batch = keyed_batch(cells.pop("key", None), size, place, self._limits)
        if layout.coordinates:
            return with_matrix(batch, self._matrix(columns, place))
        values = self._numbers.read(cells.pop("value"), place) if "value" in cells else None
        if "index" in cells:
            cells["index"] = _trimmed(cells["index"])
        if len(cells) == 2:
            cells = {role: _empty_as_null(column) for role, column in cells.items()}
        elif "feature" in cells and (empty := _is_empty(cells["feature"])).any():
            raise invalid(
                place(first(empty)), "the feature's cell is empty; fill it or drop the row"
            )
        return replace(batch, entries=update_entries(cells, values, place))

    def _matrix(self, columns: list[pa.Array], place: Place) -> np.ndarray:
        layout, size = self._layout, len(columns[0])
        check_dense_length(len(layout.coordinates), f"line {self._header.line}", self._limits)

        def cell_place(cell: int) -> str:
            column, row = divmod(cell, size)
            return in_column(place, layout.names[layout.coordinates[column]])(row)

        cells = pa.concat_arrays([columns[column] for column in layout.coordinates])
        try:
            return np.ascontiguousarray(self._numbers.read(cells, cell_place).reshape(-1, size).T)
        except InvalidInput as error:
            if "option decimal" in str(error):
                raise
            raise InvalidInput(
                f"{error}; with no feature or index column, each column is a coordinate unless the "
                "option key_column, feature_column or ignore_columns names it",
                **error.details,
            ) from None


def _is_empty(cells: pa.Array) -> np.ndarray:
    offsets = text_offsets(cells)
    return np.equal(offsets[1:], offsets[:-1])


def _trimmed(cells: pa.Array) -> pa.Array:
    text = text_bytes(cells)
    if not len(text) or (text.min() > ord(" ") and text.max() < 128):
        return cells
    return pc.utf8_trim(cells, PADDING)


def _empty_as_null(cells: pa.Array) -> pa.Array:
    return cells.take(from_numpy(np.arange(len(cells)), ~_is_empty(cells)))
