"""Rows and columns of a table that sum up the others, or count the reads that belong to no gene."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..io.names import examples
from ..runtime.errors import InputError
from ..runtime.log import warn
from .grid import Grid

_TOTAL = re.compile(r"(grand )?(totals?|sum)([ _.]?(counts?|umis?|reads))?:?|nCount_\w+", re.IGNORECASE)
# HTSeq's, which early versions wrote without the underscores; DEXSeq's; STAR's; CITE-seq-Count's.
# R puts an X before an underscore.
_UNASSIGNED = re.compile(
    r"(X?__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|X?__ambiguous(\[.*\])?"
    r"|X?_(ambiguous(_readpair_position)?|empty|lowaqual|notaligned)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|unmapped"
)
_HEADING = re.compile(r"gene|feature|name|symbol|ensembl|sample|(\b|_)id\b|^(x|v1|index|)$", re.IGNORECASE)


def _unassigned(names: pd.Index) -> np.ndarray:
    found = np.array([bool(_UNASSIGNED.fullmatch(name)) for name in names], bool)
    return found | (names == "ambiguous") if "no_feature" in names else found


def check_header(grid: Grid) -> None:
    """HTSeq and STAR write none, so their first row of counts would pass for the samples' names."""
    named = [name for name in grid.columns if name]
    if not any(map(str.isdecimal, named)) or not all(map(str.isdecimal, named[1:])) or _HEADING.search(grid.corner):
        return
    if _unassigned(pd.Index([grid.corner, *grid.names], dtype=object)).any():
        raise InputError(
            f"{grid.path}, line {grid.header_line}: {grid.corner!r} starts a row of counts, as HTSeq and STAR write "
            "them, and not a header. Join the samples in one table, below a row of 'gene' and their names."
        )


def _without_total(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    """Drop a row that is called a total, and is one, with or without the unassigned reads."""
    for place in np.flatnonzero(table.index.str.fullmatch(_TOTAL.pattern, case=False)) if len(table) > 2 else ():
        total, values = table.to_numpy()[place], table.to_numpy()
        others, has_gap = np.nansum(values, axis=0) - np.nan_to_num(total), np.isnan(values).any(0)
        has_gap &= has_gap.mean() < 0.5
        for sums in others, others - np.nansum(values[_unassigned(table.index)], axis=0):
            # A total may have been taken before a value went missing.
            if np.all(np.isclose(total, sums, rtol=1e-3, atol=0.01) | np.isnan(total) | (has_gap & (total > sums))):
                warn(f"{grid.path}: left out {table.index[place]!r}, which is the sum of the others.")
                return table.iloc[np.arange(len(table)) != place]
    return table


def _without_unassigned(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    found = _unassigned(table.index)
    if found.all():
        raise InputError(f"{grid.path} has no genes, only the counts of unassigned reads ({examples(table.index)}).")
    if found.any():
        warn(f"{grid.path}: left out {examples(table.index[found], 5)}, which count reads that belong to no gene.")
        return table.loc[~found]
    return table


def without_summaries(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    """On both axes, since it is not yet known which holds the samples."""
    for drop in _without_total, _without_unassigned:
        table = drop(grid, drop(grid, table).T).T
    return table
