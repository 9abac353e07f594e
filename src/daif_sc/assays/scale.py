"""How the user normalised a modality, so that a query which was normalised otherwise is noticed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import methodcaller

import numpy as np
from numpy import ndarray

from ..core.data.block import Block, split_missing
from ..core.data.chunks import Chunks
from .survey import Survey, is_constant

# The natural logarithms of the usual bases of `log(1 + x)`.
LOG_BASES = (1.0, float(np.log(2)), float(np.log(10)))
MIN_FEATURES = 20


@dataclass(frozen=True)
class Scale:
    """The values are `log1p(rates) / log_base`, or the rates themselves if `log_base` is 0.

    `total` is the sum of every cell's rates, or 0 if they have none in common, as after a choice of features. Then
    natural logarithms are assumed. `means` are the features' mean rates.
    """

    log_base: float
    total: float
    means: ndarray

    def __str__(self) -> str:
        return f"a total of {self.total:.6g}" + (f" and log base {np.exp(self.log_base):.3g}" if self.log_base else "")


def _rates(log_base: float, values: ndarray) -> ndarray:
    return np.expm1(values * log_base) if log_base else values


def _totals(log_base: float, block: Block) -> tuple[ndarray, ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        rows, columns = split_missing(block)[0].map(partial(_rates, log_base)).totals()
    return rows[:, 0], columns[:, 0]


def find_scale(chunks: Chunks, found: Survey) -> Scale | None:
    """None for values that cannot be normalised counts."""
    if found.negative or not found.fractional or len(found.column_sums) < MIN_FEATURES:
        return None
    has_data, assumed = found.row_nonzeros > 0, None
    n_cells = np.maximum(has_data.sum() - found.column_missing, 1)
    # Sums of many dense values, such as methylation, are nearly constant whether or not anyone made them so.
    has_total = partial(is_constant, least=5, tolerance=0.03 if found.density < 0.5 else 1e-3)
    for log_base in (0.0,) if found.above_fifty or has_total(found.row_sums[has_data], tolerance=1e-3) else LOG_BASES:
        surveyed = {0.0: (found.row_sums, found.column_sums), 1.0: (found.row_rates, found.column_rates)}
        rows, columns = surveyed.get(log_base) or chunks.run(partial(_totals, log_base))
        if has_total(rows[has_data]):
            return Scale(log_base, float(np.median(rows[has_data])), columns / n_cells)
        if log_base == 1:
            assumed = Scale(log_base, 0.0, columns / n_cells)
    return assumed


def _convert(given: Scale, wanted: Scale, values: ndarray) -> ndarray:
    rates = _rates(given.log_base, values) * (wanted.total / given.total)
    return np.log1p(rates) / wanted.log_base if wanted.log_base else rates


def converted(chunks: Chunks, given: Scale, wanted: Scale) -> Chunks:
    return chunks.then(methodcaller("map", partial(_convert, given, wanted)))


def as_counts(rates: Block) -> Block:
    """Each cell's rates over its smallest, which in sparse counts was a one. Nearly whole numbers are made whole."""
    entries = rates.tocsr()
    smallest, has_values = np.ones(rates.n_rows), np.diff(entries.indptr) > 0
    smallest[has_values] = np.fmin.reduceat(entries.data, entries.indptr[:-1][has_values])
    counts = rates.scale_rows(1 / np.nan_to_num(smallest, nan=1))
    return counts.map(lambda values: np.where(np.isclose(values, values.round(), 1e-4, 0.01), values.round(), values))
