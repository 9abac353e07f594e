"""One pass over a user's matrix: what kind of values it holds, and the totals that recipes and checks read."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from ..core.data.block import Block, naming_damage, split_missing
from ..core.data.chunks import Chunks
from ..core.data.design import Design
from ..runtime.errors import InputError

MAX_PANEL = 300
# Batches are compared on this many features, evenly spaced, so that hundreds of them cost little.
SCREENED_FEATURES = 4000


@dataclass(frozen=True)
class Survey:
    """Totals by row and column, then the shares of the non-zeros that are negative, fractional, or above a value.

    `rates` are the sums of `expm1`, for values that may be logarithms. `column_small` counts a panel's non-zeros up
    to 3. `by_batch` is `count_by_batch` of the `screened` features, if there are batches.
    """

    row_sums: ndarray
    row_nonzeros: ndarray
    row_missing: ndarray
    row_rates: ndarray
    row_negative: ndarray
    row_fractional: ndarray
    row_above_fifty: ndarray
    column_sums: ndarray
    column_nonzeros: ndarray
    column_missing: ndarray
    column_rates: ndarray
    column_small: ndarray
    negative: float
    fractional: float
    above_one: float
    above_four: float
    above_fifty: float
    _: KW_ONLY
    screened: ndarray
    by_batch: ndarray

    @property
    def is_whole(self) -> bool:
        return not self.negative and not self.fractional

    @property
    def density(self) -> float:
        return self.row_nonzeros.sum() / max(len(self.row_sums) * len(self.column_sums) - self.row_missing.sum(), 1)

    def zero_is_empty(self, are_counts: bool) -> bool:
        """Whether a row of zeros is a failed measurement.

        A cell can be negative for a few markers, or have no mutation, but hardly for many that most cells have.
        """
        usual = self.row_nonzeros.sum() / max(np.count_nonzero(self.row_nonzeros), 1)
        return bool((are_counts or self.fractional) and not self.negative and usual > 5)

    @property
    def column_means(self) -> ndarray:
        return self.column_sums / np.maximum(len(self.row_sums) - self.column_missing, 1)

    @property
    def column_cells(self) -> ndarray:
        """By feature, the cells that could show it: those that are not empty, and not NaN in it."""
        return np.maximum(np.count_nonzero(self.row_nonzeros) - self.column_missing, self.column_nonzeros)


def count_by_batch(n_batches: int, block: Block, batch: ndarray, has_data: ndarray) -> tuple[None, ndarray]:
    """As (2, batches, features): the cells that show a feature, and those that could. Empty cells are neither."""
    design = Design(batch[:, None], has_data[:, None].astype(float), n_batches)
    values, missing = split_missing(block)
    nonzeros = values.map(lambda x: x != 0).design_sums(design)
    absent = np.zeros_like(nonzeros) if missing is None else missing.design_sums(design)
    return None, np.array([nonzeros, np.bincount(batch, has_data, n_batches)[:, None] - absent])


def _screened(width: int) -> ndarray:
    return np.linspace(0, width - 1, min(width, SCREENED_FEATURES)).astype(int)


def survey_block(n_batches: int, block: Block, batch: ndarray) -> tuple[ndarray, ndarray]:
    values, missing = split_missing(block)
    with np.errstate(invalid="ignore"):
        rows, columns = values.totals()
    kinds, width = values.kinds(), len(columns)
    by_row, by_column = np.zeros((7, len(rows))), np.zeros((5, width))
    by_row[:2], by_row[4:], by_column[:2] = rows.T, kinds.T[[0, 1, 4]], columns.T
    if missing is not None:
        by_row[2], by_column[2] = (totals[:, 0] for totals in missing.totals())
    if kinds[:, 1].any() and not kinds[:, 0].any():
        rates = values.map(lambda x: np.expm1(np.minimum(x, 50)))
        by_row[3], by_column[3] = (totals[:, 0] for totals in rates.totals())
    if width <= MAX_PANEL:
        by_column[4] = values.map(lambda x: (x > 0) & (x <= 3)).totals()[1][:, 0]
    sums = [[width], kinds.sum(0), by_column.ravel()]
    if n_batches > 1:
        sums.append(count_by_batch(n_batches, block.select(_screened(width)), batch, rows[:, 1] > 0)[1].ravel())
    return by_row.T, np.concatenate(sums)


def survey(name: str, chunks: Chunks, batch: ndarray | None = None, *, allow_infinite: bool = False) -> Survey:
    """`batch` holds a code for each row."""
    batch = np.zeros(chunks.n_rows, int) if batch is None else batch
    with naming_damage(name):
        rows, totals = chunks.run(partial(survey_block, n_batches := batch.max() + 1), batch)
    return gathered(name, rows, totals, len(chunks.parts), n_batches, allow_infinite)


def gathered(name: str, rows: ndarray, totals: ndarray, n_blocks: int, n_batches: int, allow_infinite: bool) -> Survey:
    """From what `survey_block` gives, stacked and summed over the blocks."""
    width = int(totals[0]) // n_blocks
    kinds, columns, by_batch = np.split(totals[1:], [6, 6 + 5 * width])
    if (infinite := int(kinds[5])) and not allow_infinite:
        raise InputError(
            f"Modality {name!r} has {infinite} infinite values, as the logarithm of zero gives, or values beyond "
            "1e18. Replace them with finite numbers, or with NaN if they are missing."
        )
    parts = *rows.T, *columns.reshape(5, -1), *kinds[:5] / max(rows[:, 1].sum(), 1)
    return Survey(*parts, screened=_screened(width), by_batch=by_batch.reshape(2, n_batches, -1))


def is_constant(totals: ndarray, least: int, tolerance: float = 0.03) -> bool:
    """Whether cells were scaled to one total. Rare features may have been dropped since."""
    if len(totals) < least or not np.isfinite(totals).all():
        return False
    low, high = np.quantile(totals, [0.1, 0.9])
    return bool(high < (1 + tolerance) * low)
