"""Finding the table among a file's lines: its separator, its header, and rows of equal length."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..runtime.errors import InputError
from ..runtime.log import logger
from .limits import MAX_COLUMNS
from .numbers import is_number
from .spreadsheet import unguard
from .text import read_lines

SEPARATORS = "\t;,|"
SAMPLED_ROWS = 100
MAX_LINES_IN_FIELD = 50
# The position of the first column, since the others are counted from 0.
NAMES = -1


class Row(NamedTuple):
    """A row that is not blank, with the number of its first line and of its fields."""

    line: int
    text: str
    size: int


@dataclass(frozen=True)
class Grid:
    """`columns` leaves out the first column, which holds `names`; `corner` is its heading.

    `margin` counts the empty columns before it, which are cut from `rows`.
    """

    path: Path
    separator: str
    header_line: int
    corner: str
    columns: list[str]
    names: list[str]
    rows: list[Row]
    margin: int

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column is the row numbers that pandas and R write without a heading."""
        is_unheaded = self.corner in ("", "X", "Unnamed: 0")
        return is_unheaded and all(map(str.isdecimal, self.names)) and len(set(self.names)) == len(self.names)

    def _fields(self, row: Row) -> list[str]:
        try:
            return _split(row.text, self.separator)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {row.line} is not a row of a text table: {error}.") from None

    def cells(self, row: Row) -> list[str]:
        return self._fields(row)[1 : len(self.columns) + 1]

    def cell(self, row: int, column: int) -> str:
        return self._fields(self.rows[row])[column + 1].strip()

    def heading(self, column: int) -> str:
        return self.corner if column == NAMES else self.columns[column]

    def where(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.rows[row].line}, column {self.heading(column) or column + self.margin + 2!r}"

    def require_names(self, names: list[str], column: int = NAMES) -> None:
        if "" in names:
            row = self.rows[names.index("")]
            fault = "does not start with a name" if column == NAMES else f"has no name under {self.heading(column)!r}"
            raise InputError(
                f"{self.path}, line {row.line}: {row.text[:30]!r} {fault}. Add one, or remove the line if it holds "
                "units or totals."
            )

    def require_headings(self, filled: Iterable[int]) -> None:
        for column in filled:
            if not self.heading(column):
                place = column + self.margin + 2
                raise InputError(f"{self.path}, line {self.header_line}: column {place} needs a name.")

    def text(self) -> pd.DataFrame:
        """All fields as they are written, under their headings."""
        cells = self.frame(first=NAMES, dtype=str, na_filter=False).map(lambda cell: unguard(cell.strip()))
        return cells.set_axis([self.corner, *self.columns], axis=1)

    def frame(self, first: int = 0, **options: Any) -> pd.DataFrame:
        """The columns from `first` on, as pandas parses them with these options, labelled by position."""
        try:
            frame = pd.read_csv(
                BytesIO(b"\n".join(row.text.encode() for row in self.rows)),
                sep=self.separator,
                header=None,
                usecols=range(first + 1, len(self.columns) + 1),
                skipinitialspace=True,
                keep_default_na=False,
                low_memory=False,
                **options,
            )
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.path} cannot be read as a table: {str(error).strip().rstrip('.')}.") from error
        if len(frame) != len(self.rows):
            raise InputError(f"{self.path} has a stray quote, which leaves open where its rows end. Remove it.")
        frame.columns = pd.RangeIndex(first, len(self.columns))
        return frame


def _split(text: str, separator: str) -> list[str]:
    if '"' not in text and separator != " ":
        return text.split(separator)
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [""])


def _count_fields(text: str, separator: str) -> int | None:
    """The number of fields, or None if a quote is left open. Only the part up to the last quote is parsed."""
    end = len(text) if separator == " " else text.rfind('"') + 1
    if not end:
        return text.count(separator) + 1
    fields = _split(f"{text[:end]}{separator}end", separator)
    return len(fields) - 1 + text.count(separator, end) if fields[-1] == "end" else None


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """A row whose quote is never closed has the size 0."""
    numbered = enumerate(lines, 1)
    for number, text in numbered:
        if not text.lstrip(f' \t\xa0\x1a"{separator}') or text.startswith("```"):
            continue
        size = _count_fields(text, separator)
        for _, more in islice(numbered, MAX_LINES_IN_FIELD if size is None else 0):
            text = f"{text}\n{more}"
            if size := _count_fields(text, separator):
                break
        yield Row(number, text, size or 0)


def _usual_size(rows: list[Row]) -> int:
    """Later rows win a tie, since titles come first."""
    return Counter(row.size for row in reversed(rows[:SAMPLED_ROWS])).most_common(1)[0][0] if rows else 0


def _separator(lines: list[str]) -> str:
    """The one that splits the most rows alike. The comma ranks below those that leave it free as a decimal mark."""

    def agreement(separator: str) -> int:
        try:
            rows = list(islice(_rows(lines, separator), SAMPLED_ROWS))
        except csv.Error:
            return 0
        size = _usual_size(rows)
        return sum(row.size > 1 and size - row.size in (0, 1) for row in rows)

    best = max(SEPARATORS, key=agreement)
    return best if agreement(best) else " "


def _clean(name: str) -> str:
    return unguard(unicodedata.normalize("NFC", name.strip()))


def _trimmed(row: Row, separator: str) -> list[str]:
    fields = [field.strip() for field in _split(row.text, separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _reaches_beyond(row: Row, width: int, separator: str) -> bool:
    """Whether there is a value after the first `width` fields. Most rows tell without being split."""
    return not row.text.endswith(separator * (row.size - width)) and len(_trimmed(row, separator)) > width


def _filled_size(rows: list[Row], separator: str, size: int) -> int:
    """`size` without the columns at the end that are empty in every row."""
    filled = 0
    for row in rows:
        if row.size == size and _reaches_beyond(row, filled, separator):
            filled = len(_trimmed(row, separator))
    return filled


def _is_data(rows: list[Row], separator: str) -> bool:
    """Whether the first of these rows has a number, or a value that recurs below it, as a header would not."""
    first, *below = (_split(row.text, separator)[1:50] for row in rows[:SAMPLED_ROWS])
    return any(
        is_number(cell) or any(other[j : j + 1] == [cell] for other in below)
        for j, cell in enumerate(first)
        if cell.strip()
    )


def _header(path: Path, rows: list[Row], separator: str) -> tuple[int, list[str]]:
    """The position of the first row that names most columns, and its fields."""
    size = _usual_size(rows)
    width = _filled_size(rows, separator, size)
    for index, row in enumerate(rows[:SAMPLED_ROWS]):
        fields, below = _trimmed(row, separator), rows[index + 1 :]
        is_short = row.size < size and len(fields) == width - 1 and all(fields)
        is_above_row = bool(below) and below[0].size == size
        # R writes no heading above the row names.
        if is_short and is_above_row and _is_data(below, separator):
            logger.info(f"{path}: the header is one field short, as R writes it, so the first column has none")
            return index, ["", *fields]
        is_sentence = len(fields) > size and (
            fields[0].startswith("#") or (is_above_row and not _is_data(below, separator))
        )
        if not is_short and not is_sentence and sum(map(bool, fields[1:])) > (width - 1) / 2:
            return index, fields + [""] * (width - len(fields))
    raise InputError(f"{path} has no header row. Put the names of the columns above the values.")


def _check_sizes(path: Path, header: Row, width: int, rows: list[Row], separator: str) -> None:
    for row in rows:
        if row.size < width or _reaches_beyond(row, width, separator):
            raise InputError(
                f"{path}, line {row.line}: {row.text[:30]!r} has {row.size} fields, but the header on line "
                f"{header.line} calls for {width}. Complete or remove it, and quote values that hold {separator!r}."
            )


def _first_field(row: Row, separator: str) -> str:
    start = row.text.partition(separator)[0]
    is_whole = start and _count_fields(start, separator)
    return _split(start if is_whole else row.text, separator)[0]


def _without_margin(rows: list[Row], separator: str) -> tuple[list[Row], int]:
    """The rows without the empty columns of a sheet that does not start in column A, and the number of those."""
    # A title may still stand in column A.
    start = next((i for i, row in enumerate(rows[:SAMPLED_ROWS]) if len(_trimmed(row, separator)) > 1), len(rows))
    if separator == " " or start == len(rows):
        return rows, 0
    empty = rf'(?: *|""){re.escape(separator)}'
    margin, pattern = rows[start].size, re.compile(f"(?:{empty})*+")
    for row in islice(rows, start, None):
        margin = min(margin, found[0].count(separator) if (found := pattern.match(row.text)) else 0)
        if not margin:
            return rows, 0
    return [Row(row.line, row.text.split(separator, margin)[-1], row.size - margin) for row in rows[start:]], margin


def _check_width(path: Path, lines: list[str]) -> None:
    """Before any line is split, which takes many times its size."""
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_COLUMNS and max(map(line.count, f"{SEPARATORS} ")) > MAX_COLUMNS:
            raise InputError(f"{path}, line {number} has more than {MAX_COLUMNS:,} fields, the limit for a table.")


def read_grid(path: Path, encoding: str | None) -> Grid:
    lines = read_lines(path, encoding)
    _check_width(path, lines)
    try:
        return _grid(path, lines)
    except csv.Error:
        raise InputError(f"{path} has a quote that is never closed, or is not a text table.") from None


def _grid(path: Path, lines: list[str]) -> Grid:
    if declared := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.IGNORECASE):
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    rows = list(_rows(lines, separator))
    if not rows:
        raise InputError(f"{path} is empty.")
    if unclosed := next((row for row in rows if not row.size), None):
        raise InputError(f"{path}, line {unclosed.line}: a quote in {unclosed.text[:30]!r} is never closed. Close it.")
    rows, margin = _without_margin(rows, separator)
    if _usual_size(rows) < 2:
        raise InputError(f"{path} has one column. It needs names, then values, between commas, semicolons or tabs.")
    start, fields = _header(path, rows, separator)
    header, rows = rows[start], rows[start + 1 :]
    if not rows:
        raise InputError(f"{path} has no rows below its header on line {header.line}.")
    if start:
        logger.info(f"{path}: the header is on line {header.line}; skipped what is above it")
    _check_sizes(path, header, len(fields), rows, separator)
    names = [_clean(_first_field(row, separator)) for row in rows]
    columns = [_clean(field) for field in fields[1:]]
    return Grid(path, separator, header.line, _clean(fields[0]), columns, names, rows, margin)
