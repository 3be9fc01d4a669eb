"""Finds the delimiter and the header among the first lines of a CSV."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from jlsketch_service.errors import MalformedInput, TooLarge
from jlsketch_service.formats.checks import error_at, invalid, show_all
from jlsketch_service.formats.csv_numbers import looks_numeric
from jlsketch_service.formats.csv_syntax import PADDING, Dialect, bad_quote
from jlsketch_service.formats.layout import MAX_COLUMNS, UPDATE_ROLES, fold, named_roles
from jlsketch_service.formats.options import ReadOptions

SAMPLE_LINES = 30
_DELIMITERS = "\t;|,"  # A comma is last, since it may be a decimal mark beside any of the others.
_EXCEL_HINT = re.compile(r'"?sep=([\t -!#-/:-@|])"?[,;\t]*')


@dataclass(frozen=True)
class Header:
    dialect: Dialect
    names: list[str]
    line: int
    """The line of the header, or of the first row where there is none."""
    is_present: bool
    blank_columns: frozenset[int]
    """Nameless, empty columns, which a spreadsheet writes around a table."""


def find_header(lines: list[tuple[int, str]], options: ReadOptions, final: bool) -> Header | None:
    """`lines` are the first that are not blank. None: there is no telling yet, or no table."""
    delimiter = options.delimiter
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0][1])):
        delimiter, lines = delimiter or hint[1], lines[1:]
    wanted = {*UPDATE_ROLES, *map(fold, named_roles(options).values())}
    found = None
    if options.header is not False:
        found = _by_names(lines, delimiter or _DELIMITERS, wanted, options)
    found = found or _by_shape(lines, delimiter, options, final)
    if found is None:
        return None
    position, delimiter = found
    line, text = lines[position]
    cells = _cells(text, delimiter, options)
    if not cells:
        raise bad_quote(line)
    if len(cells) > MAX_COLUMNS:
        message = f"a CSV may have {MAX_COLUMNS} columns; send longer vectors as Arrow or NDJSON"
        raise error_at(TooLarge, f"line {line}", message)
    is_present = _is_header(cells, wanted, line) if options.header is None else options.header
    padded = options.trim
    if padded is None:
        padded = is_present and delimiter != " " and f"{delimiter} " in text
    below = _cells(lines[position + 1][1], delimiter, options) if lines[position + 1 :] else []
    names = cells if is_present else [str(column + 1) for column in range(len(cells))]
    dialect = Dialect(delimiter, options.quoting, padded)
    return Header(dialect, names, line, is_present, _blank_columns(cells, below, is_present))


def _cells(text: str, delimiter: str, options: ReadOptions) -> list[str]:
    """No cells for a blank or a malformed line."""
    if text.count(delimiter) > 2 * MAX_COLUMNS:
        text = delimiter.join(islice(text.split(delimiter, MAX_COLUMNS + 1), MAX_COLUMNS + 1))
    with suppress(MalformedInput):
        for _, cells in Dialect(delimiter, options.quoting, padded=True).split(text + "\n", 1):
            return [cell.strip(PADDING) for cell in cells]
    return []


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _by_names(
    lines: list[tuple[int, str]], delimiters: str, wanted: set[str], options: ReadOptions
) -> tuple[int, str] | None:
    """The first line that names a known column, if all above it can only be titles."""
    for position, (_, text) in enumerate(lines):
        splits = {mark: _cells(text, mark, options) for mark in delimiters if mark in text}
        scores = {mark: len(wanted & {*map(fold, cells)}) for mark, cells in splits.items()}
        if any(scores.values()):
            mark = max(scores, key=lambda mark: (scores[mark], len(splits[mark])))
            titles = all(
                above.startswith("#")
                or _filled(_cells(above, mark, options)) < _filled(splits[mark])
                for _, above in lines[:position]
            )
            return (position, mark) if titles else None
    return None


def _by_shape(
    lines: list[tuple[int, str]], delimiter: str | None, options: ReadOptions, final: bool
) -> tuple[int, str] | None:
    """The first row of a table with no known name. The last line of the sample shows its shape."""
    if options.header is not False:
        comments = next((i for i, (_, text) in enumerate(lines) if text[0] != "#"), len(lines))
    else:
        comments = 0
    if comments == len(lines):
        return (0, delimiter or ",") if final and lines else None
    last = lines[-1][1]
    if delimiter is None:
        marks = [mark for mark in _DELIMITERS if len(_cells(last, mark, options)) > 1]
        widths = {mark: [len(_cells(text, mark, options)) for _, text in lines] for mark in marks}
        agreement = {mark: widths[mark].count(widths[mark][-1]) for mark in marks}
        spaced = all(map(looks_numeric, last.split(" ")[1:])) and " " in last
        delimiter = max(marks, key=agreement.__getitem__, default=" " if spaced else ",")
    is_table = len(_cells(last, delimiter, options)) > 1
    for position in range(comments, len(lines)):
        cells = _cells(lines[position][1], delimiter, options)
        numeric = any(map(looks_numeric, cells))
        if options.header is False or numeric or (not is_table and final):
            return position, delimiter
        if _filled(cells) > 1 and (final or position + 1 < len(lines)):
            return position, delimiter
    return (comments, delimiter) if final else None


def _is_header(cells: list[str], wanted: set[str], line: int) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(
        looks_numeric(cell) or fold(cell).lstrip("+-") in ("nan", "inf") for cell in filled
    )
    if not numbers or any(fold(cell) in wanted and not looks_numeric(cell) for cell in cells):
        return True
    # pandas names columns 0, 1, 2..., and that could be a row too.
    if numbers == len(filled) and filled != [str(column) for column in range(len(filled))]:
        return False
    raise invalid(
        f"line {line}",
        f"cannot tell whether {show_all(cells, 4)} is a header or a row; set the option header to "
        "true or false. Without a header, name columns by number, as in key_column=1",
    )


def _blank_columns(cells: list[str], below: list[str], is_header: bool) -> frozenset[int]:
    filled = [column for column, cell in enumerate(cells) if cell]
    leading = [c for c in range(filled[0]) if is_header and c < len(below) and not below[c]]
    return frozenset([*leading, *range(filled[-1] + 1, len(cells))])
