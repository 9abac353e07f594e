"""Cells of one matrix that are on different scales, as when studies are joined as they were downloaded."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy import ndarray

from ..assays.scale import MIN_FEATURES
from ..assays.survey import Survey, is_constant
from .findings import Draft, Finding
from .padding import SMALL_SHARE

MIN_CELLS = 5
# Batch correction copes with totals that differ by less.
MAX_RATIO = 3


@dataclass(frozen=True)
class _Kind:
    """What some cells' values are, and the total that they or their `expm1` have in common, or 0."""

    name: str
    total: float = 0
    size: float = 0

    def __str__(self) -> str:
        return self.name + (f" with a total of {self.total:.3g}" if self.total else "")

    def differs_from(self, other: _Kind) -> bool:
        if self.total and other.total:
            return self.name != other.name or not 1 / MAX_RATIO < self.total / other.total < MAX_RATIO
        if self.size and other.size:  # Values may lie about 50 by their nature.
            return self.name != other.name and not 1 / MAX_RATIO < self.size / other.size < MAX_RATIO
        return self.name != other.name


def _kind(found: Survey, rows: ndarray) -> _Kind | None:
    """None if it is unclear."""
    nonzeros = found.row_nonzeros[rows].sum()
    # Counts per million are whole in a cell whose depth divides a million.
    if not found.row_fractional[rows].any() and not is_constant(found.row_sums[rows], MIN_CELLS, 1e-3):
        return _Kind("whole numbers")
    if negative := found.row_negative[rows].sum() / nonzeros:
        return _Kind("centred values") if negative > 1 / 3 else None
    size = found.row_sums[rows].sum() / nonzeros
    if is_constant(sums := found.row_sums[rows], MIN_CELLS, 1e-3):
        return _Kind("unlogged values", np.median(sums), size)
    if found.row_above_fifty[rows].any():
        return _Kind("unlogged values", 0, size)
    rates = found.row_rates[rows]
    return _Kind("logarithms", np.median(rates) * is_constant(rates, MIN_CELLS), size)


def mixed_scales(draft: Draft, assay: str) -> Finding | None:
    """Batches are compared; and within each, since they may not be named, the cells of whole numbers with the rest."""
    found, kinds = draft.found, []
    if not found.fractional:
        return None
    is_whole = found.row_fractional == 0
    is_clear = (found.row_nonzeros >= MIN_FEATURES) & (is_whole | (found.row_fractional > found.row_nonzeros / 2))
    parts, sizes = np.where(is_clear, 2 * draft.batch + is_whole, -1), np.bincount(draft.batch)
    for part, rows in pd.Series(parts).groupby(parts).indices.items():
        if part >= 0 and len(rows) >= max(MIN_CELLS, SMALL_SHARE * sizes[part // 2]) and (kind := _kind(found, rows)):
            where = f" of {draft.labels[part // 2]!r}" if len(sizes) > 1 else ""
            kinds.append((f"{len(rows)} cells{where}", kind))
    # Of thousands of samples, the smallest and the largest of each sort are enough to compare.
    kinds.sort(key=lambda pair: pair[1].total or pair[1].size)
    sorts = [(kind.name, bool(kind.total)) for _, kind in kinds]
    ends = {sorts.index(sort) for sort in set(sorts)} | set({sort: at for at, sort in enumerate(sorts)}.values())
    for (first, one), (second, other) in combinations([kinds[at] for at in sorted(ends)], 2):
        # A recipe for counts takes out any total.
        if one.differs_from(other) and (assay == "none" or one.name != other.name):
            return Finding(
                draft.name,
                "mixed scales",
                f"{first} hold {one}, and {second} hold {other}. No batch correction undoes that.",
                "Give raw counts for all cells, or normalise all in the same way.",
            )
    return None
