"""The table of sample metadata: which column names the samples, and what the others hold."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import logger, warn
from .decimals import are_subclusters, metadata_mark
from .grid import NAMES, Grid, read_grid
from .numbers import MISSING_LABELS, is_number
from .orientation import MIN_SHARED
from .spreadsheet import unguard
from .table import BOOLEANS, Dialect, not_a_number, parse_column


def column_name(name: str) -> str:
    """A metadata column's name in the output. It becomes an HDF5 key, which cannot hold a slash."""
    return {"_index": "index", ".": "(.)"}.get(name, name.replace("/", "|"))


def _name_column(grid: Grid, columns: Mapping[int, pd.Series], known: Sequence[pd.Index]) -> int:
    """The first column if it names samples, and otherwise the one that names the most."""

    def shared(j: int, least: float) -> int:
        values = pd.Index(columns[j].unique(), dtype=object).map(unguard)
        counts = [(int(values.isin(names).sum()), min(len(grid.rows), len(names))) for names in known]
        return max((count for count, size in counts if count >= least * size), default=0)

    first = columns[NAMES]
    is_usable = first.is_unique and (first != "").all()
    in_first = shared(NAMES, 0) if is_usable else 0
    if in_first and not grid.has_row_numbers:
        return NAMES
    # Ages and scores can equal numbered samples by chance, but they repeat.
    others = [j for j, cells in columns.items() if cells.is_unique or not all(map(is_number, cells.unique()))]
    scores = {j: shared(j, MIN_SHARED) for j in others} | ({NAMES: in_first} if in_first else {})
    most = max(scores.values(), default=0)
    if not most:
        if known and not is_usable and not shared(NAMES, 0):
            raise InputError(f"{grid.path} names none of the samples. It needs a column of their names.")
        return NAMES
    best, *tied = sorted(j for j, score in scores.items() if score == most)
    if rivals := [grid.heading(j) for j in tied if not columns[j].equals(columns[best])]:
        if best != NAMES:
            raise InputError(
                f"{grid.path}: the columns {examples([grid.heading(best), *rivals])} could each name the samples. "
                "Put the right one first."
            )
        warn(f"{grid.path}: the first column is taken for the samples' names. If {rivals[0]!r} has them, put it first.")
    if best != NAMES:
        logger.info(f"{grid.path}: the samples' names are in the column {grid.heading(best)!r}")
    return best


def _sample_names(grid: Grid, j: int, cells: pd.Series) -> pd.Index:
    index = pd.Index(grid.names if j == NAMES else cells.map(unguard).to_list(), dtype=object)
    grid.require_names(index.to_list(), j)
    if index.has_duplicates:
        row = int(index.duplicated().argmax())
        column = "first column" if j == NAMES else f"column {grid.heading(j)!r}"
        raise InputError(
            f"{grid.path}, line {grid.rows[row].line}: the sample {index[row]!r} is listed again. The {column} must "
            "name each sample once."
        )
    return index


def _check_target(grid: Grid, j: int, cells: pd.Series, decimal: str) -> None:
    """Refuse a column of numbers with a few words. Its numbers had no say in the mark, so either may be theirs."""
    for mark in sorted(".,", key=lambda candidate: candidate != decimal):
        values, wrong = parse_column(cells, mark)
        if np.isfinite(values).sum() > wrong.sum() > 0:
            raise not_a_number(grid, int(wrong.argmax()), j, mark)


def _text(cells: pd.Series) -> pd.Categorical:
    return pd.Categorical(cells.map(unguard).astype(object).mask(cells.str.lower().isin(MISSING_LABELS)))


def _annotation(grid: Grid, j: int, cells: pd.Series, decimal: str, is_target: bool) -> Any:
    lower = cells.str.lower()
    absent = lower.isin(MISSING_LABELS)
    if not absent.all() and lower[~absent].isin(BOOLEANS).all():
        return pd.array(lower.map(BOOLEANS), dtype="boolean") if absent.any() else (lower == "true").to_numpy()
    values, wrong = parse_column(cells, decimal)
    # 001 is a label, and so is a number with more digits than a float keeps.
    is_label = cells.str.fullmatch(r"0\d+|\d{16,}").any()
    if not is_label and not wrong.any() and (np.isfinite(values).any() or absent.all()):
        return values.astype(np.int64) if np.all((values == np.rint(values)) & (abs(values) < 1e15)) else values
    if decimal == "." and are_subclusters(cells):
        advice = f"If it holds numbers, pass {spell('decimal', 'comma')}"
        logger.info(f"{grid.path}: {grid.heading(j)!r} is read as labels. {advice}")
    elif not is_label and is_target:
        _check_target(grid, j, cells, decimal)
    return _text(cells)


def read_metadata(
    path: Path,
    dialect: Dialect,
    targets: Collection[str] = (),
    known: Sequence[pd.Index] = (),
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """Numbers, booleans and labels by sample.

    One stray word may not turn the numbers of `targets` into classes. `known` are the lists that may be the samples.
    The columns named in `labels` stay text, so that 1.1 and 1.10 are two.
    """
    grid = read_grid(path, dialect.encoding)
    frame = grid.frame(first=NAMES, dtype=str, na_filter=False)
    columns = {j: frame[j].str.strip().str.normalize("NFC") for j in frame}
    named_by = _name_column(grid, columns, known)
    index = _sample_names(grid, named_by, columns.pop(named_by))
    grid.require_headings([j for j, cells in columns.items() if j != NAMES and (cells != "").any()])
    columns = {j: cells for j, cells in columns.items() if grid.heading(j)}
    headings = pd.Index([column_name(grid.heading(j)) for j in columns])
    if headings.has_duplicates:
        repeated = examples(headings[headings.duplicated()])
        raise InputError(f"{path}, line {grid.header_line}: the column {repeated} is there twice. Rename one.")
    others = {j: cells for j, cells in columns.items() if column_name(grid.heading(j)) not in labels}
    decimal = dialect.decimal or metadata_mark(grid, others)
    data = {
        grid.heading(j): _annotation(grid, j, cells, decimal, grid.heading(j) in targets)
        if j in others
        else _text(cells)
        for j, cells in columns.items()
    }
    return pd.DataFrame(data, index)
