"""A modality's table of numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .barcodes import are_barcodes
from .decimals import matrix_mark
from .grid import Grid, read_grid
from .numbers import MISSING_NUMBERS, is_number, parse_number
from .summaries import check_header, without_summaries

BOOLEANS = {"true": True, "false": False}
MARKS = {"point": ".", "comma": ",", None: None}
_FEATURE_COUNTS = ["Chr", "Start", "End", "Strand", "Length"]
_FRACTION = re.compile(r"-?\d+[.,]\d+(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user said of the tables; None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None


def parse_column(cells: pd.Series, decimal: str) -> tuple[ndarray, ndarray]:
    """The numbers in a column of text, and which cells hold something else."""
    codes, distinct = pd.factorize(cells)
    parsed = [BOOLEANS.get(str(cell).strip().lower(), parse_number(str(cell), decimal)) for cell in distinct]
    parsed.append(np.nan)
    return np.array(parsed, float)[codes], np.array([value is None for value in parsed])[codes]


def not_a_number(grid: Grid, row: int, column: int, decimal: str) -> InputError:
    cell = grid.cell(row, column)
    fix = "Correct it, or write NA if it is missing."
    if parse_number(cell, "," if decimal == "." else ".") is not None:
        fix = f"The table is read with the decimal mark {decimal!r}; use one mark throughout."
    elif not row and all(parse_number(other, decimal) is None for other in grid.cells(grid.rows[0]) if other.strip()):
        fix = "If this line is a second header or holds units, remove it."
    return InputError(f"{grid.where(row, column)}: {cell[:60]!r} is not a finite number. {fix}")


def _check_names(grid: Grid) -> None:
    """Without a header or a column of names, measurements would pass for names."""
    if not grid.corner:
        return
    for line, names, what in (grid.header_line, grid.columns, "row"), (grid.rows[0].line, grid.names, "column"):
        found = next((name for name in names if _FRACTION.fullmatch(name)), None)
        if found and all(map(is_number, names)):
            raise InputError(
                f"{grid.path}, line {line}: the first {what} must hold names, but has numbers like {found!r}. "
                f"Add a {what} of names; or, if these are names, leave the header's first field empty."
            )


def read_table(path: Path, dialect: Dialect) -> pd.DataFrame:
    """The numbers as they stand in the file, with text for the names of rows and columns."""
    grid = read_grid(path, dialect.encoding)
    grid.require_names(grid.names)
    check_header(grid)
    _check_names(grid)
    decimal = dialect.decimal or matrix_mark(grid)
    # pandas parses the usual spellings. Only columns that hold any other go through Python.
    missing = {form for word in MISSING_NUMBERS for form in (word, word.upper(), word.title())} | {"NaN"}
    frame = grid.frame(decimal=decimal, na_values=list(missing))
    is_plain = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    is_text = np.zeros(len(is_plain), bool)
    if grid.corner == "Geneid" and grid.columns[:5] == _FEATURE_COUNTS:
        is_text[:5] = True
    values = np.full(frame.shape, np.nan)
    values[:, is_plain] = (frame if is_plain.all() else frame.loc[:, is_plain]).to_numpy(float)
    for j in np.flatnonzero(~is_plain & ~is_text):
        values[:, j], wrong = parse_column(frame[j], decimal)
        # A column of gene symbols or descriptions. Values like "12%" or "<0.5" are mistakes, not annotation.
        is_text[j] = np.isnan(values[:, j]).all() and frame[j][wrong].astype(str).str.match(r"\s*[^\W\d]").any()
        if wrong.any() and not is_text[j]:
            raise not_a_number(grid, int(wrong.argmax()), int(j), decimal)
    if (infinite := np.isinf(values)).any():
        row, column = np.argwhere(infinite)[0].tolist()
        raise not_a_number(grid, row, column, decimal)
    grid.require_headings(np.flatnonzero(~np.all(np.isnan(values), axis=0)).tolist())
    columns, rows = pd.Index(grid.columns, dtype=object), pd.Index(grid.names, dtype=object)
    barcodes = [j for j in np.flatnonzero(is_text) if are_barcodes(pd.Index(frame[j]))]
    if barcodes and all(map(is_number, rows)):  # The first column is then data too, unless it numbers the rows.
        j = barcodes[0]
        values[:, j], is_text[j] = parse_column(rows.to_series(), decimal)[0], False
        columns = columns.delete(j).insert(j, "" if grid.has_row_numbers else grid.corner)
        rows = pd.Index(frame[j].fillna("").str.strip(), dtype=object)
        grid.require_names(rows.to_list(), int(j))
    keep = (columns != "") & ~is_text
    if not keep.any():
        raise InputError(f"{path} has no column of numbers. If it holds sample metadata, pass it with {spell('obs')}.")
    if is_text.any():
        hint = " If one of them names the rows, put it first." if all(map(is_number, grid.names)) else ""
        warn(
            f"{path}: left out the columns {examples(columns[is_text], 6)}, which hold annotation and not values.{hint}"
        )
    kept = values if keep.all() else values[:, keep]
    table = pd.DataFrame(kept, rows.rename(None), columns[keep], copy=False)
    return without_summaries(grid, table)
