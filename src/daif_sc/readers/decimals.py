"""Whether a table's fractions follow a point or a comma."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .grid import Grid
from .numbers import parse_number

MAX_UNCLEAR_CELLS = 100_000
_UNQUOTED_THOUSANDS = re.compile(r",\s*-?[1-9]\d{0,2}\.\d{3}\s*(?:,|$)")


def _doubtful(grid: Grid) -> str:
    """1.234 is in doubt only between semicolons, the sign of a country where the point groups thousands."""
    return ",." if grid.separator == ";" else ","


def _unclear(grid: Grid, row: int, column: int) -> InputError:
    return InputError(
        f"{grid.where(row, column)}: {grid.cell(row, column)!r} may be a fraction or thousands. "
        f"Pass {spell('decimal', 'point')} or {spell('decimal', 'comma')}."
    )


def _check_unquoted_points(grid: Grid) -> None:
    """Between commas, a quoted "3,0" may be a label, and is too little to turn 1.234 into 1234."""
    for i, row in enumerate(grid.rows):
        if found := _UNQUOTED_THOUSANDS.search(row.text):
            cells = [cell.strip() for cell in grid.cells(row)]
            if (value := found[0].strip(", \t")) in cells:
                raise _unclear(grid, i, cells.index(value))


def matrix_mark(grid: Grid) -> str:
    """The mark of the first value that can be read in only one way."""
    unclear, budget, doubtful = None, MAX_UNCLEAR_CELLS, _doubtful(grid)
    for i, row in enumerate(grid.rows):
        values = row.text.partition(grid.separator)[2]
        signs = '"' if grid.separator == "," else doubtful
        if not any(sign in values for sign in signs) and not (unclear and "." in values):
            continue
        for j, cell in enumerate(grid.cells(row)):
            if "," not in cell and "." not in cell:
                continue
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                if point is None and grid.separator == ",":
                    _check_unquoted_points(grid)
                return "," if point is None else "."
            if point is not None and not np.isnan(point) and any(mark in cell for mark in doubtful):
                unclear, budget = unclear or (i, j), budget - 1
        if budget < 0:
            break
    if unclear:
        raise _unclear(grid, *unclear)
    return "."


def are_subclusters(cells: pd.Series) -> bool:
    """scanpy's "3,0" beside a "4", or "3,10" beside "3,1". No format for numbers writes both."""
    labels = {cell for cell in cells.unique() if any(map(str.isdigit, cell))}
    if not all(re.fullmatch(r"\d{1,3}(,\d+)?", label) for label in labels):
        return False
    # Clusters are numbered from 0, which tells them from ages or weights that were typed in two ways.
    if not any(len(label.partition(",")[0]) == 1 for label in labels):
        return False
    padded = [label for label in labels if re.fullmatch(r"\d+,\d?0", label)]
    return bool(padded) and (any("," not in label for label in labels) or any(label[:-1] in labels for label in padded))


def _witness(cells: pd.Series) -> tuple[str, int] | None:
    """How a column reads as numbers, and the row that shows it.

    The reading is its only possible mark, or a mark and "?" if it may also group thousands. Text has none.
    """
    marks, shown = {".", ","}, dict[str, int]()
    for row, cell in cells.drop_duplicates().items():
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        marks -= {mark for mark, value in ((".", point), (",", comma)) if value is None}
        if not marks:
            return None
        if point is None or comma is None:
            shown.setdefault("," if point is None else ".", row)
        elif abs(point - comma) > 0:
            shown.setdefault(",?" if "," in cell else ".?", row)
    return next(((reading, shown[reading]) for reading in (".", ",", ",?", ".?") if reading in shown), None)


def _settle(grid: Grid, comma: tuple[int, int], point: tuple[int, int], is_sure: bool) -> str:
    """Choose between two cells that call for different marks. `is_sure` if the point cannot group thousands."""
    is_quoted = [f'"{grid.cell(*at)}"' in grid.rows[at[0]].text for at in (comma, point)]
    if is_quoted == [True, False]:
        mark = "."
    elif is_sure:
        mark = "," if comma < point and grid.separator != "," else "."
    elif grid.separator == ";":
        return ","
    else:
        mark = ","
    other, flag = (comma, "comma") if mark == "." else (point, "point")
    reading = "thousands" if mark == "," and not is_sure else "a label"
    warn(
        f"{grid.where(*other)}: {grid.cell(*other)!r} is read as {reading}, since the decimal mark seems to be "
        f"{mark!r}. If it is a fraction, pass {spell('decimal', flag)}."
    )
    return mark


def metadata_mark(grid: Grid, columns: Mapping[int, pd.Series]) -> str:
    """The mark that the columns of numbers show. Labels have no say."""
    if grid.separator != ";" and not any(cells.str.contains(",", regex=False).any() for cells in columns.values()):
        return "."
    shown: dict[str, tuple[int, int]] = {}
    subclusters = []
    for j, cells in columns.items():
        if witness := _witness(cells):
            reading, row = witness
            if reading == "," and are_subclusters(cells):
                subclusters.append(cells)
            else:
                shown[reading] = min(shown.get(reading, (row, j)), (row, j))
    if "," in shown:
        point = shown.get(".") or shown.get(".?")
        return _settle(grid, shown[","], point, "." in shown) if point else ","
    if "." in shown:
        return "."
    if unclear := [shown[f"{mark}?"] for mark in _doubtful(grid) if f"{mark}?" in shown]:
        raise _unclear(grid, *min(unclear))
    # Between semicolons, and with no point in sight, 3,0 beside 4 is more likely a number typed by hand.
    are_numbers = subclusters and not any(cells.isin(cells + "0").any() for cells in subclusters)
    return "," if are_numbers and grid.separator == ";" else "."
