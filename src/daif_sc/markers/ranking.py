"""From a modality's sums by cluster and batch to each feature's effect in each cluster.

Genes and peaks are compared as shares of a cell's counts, and each cell counts by its depth. Unlike a mean of
logarithms, that does not rise with the depth, so a deeper cluster gets no markers from it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from ..assays.depth import row_totals
from ..core.data.block import Block, logged
from ..donors.samples import Sets, Summed, is_panel
from ..donors.sums import Transform, as_array
from ..io.container import Source
from ..io.names import examples
from ..runtime.log import warn

# These follow the column of the clusters.
COLUMNS = ["what", "feature", "contrast", "effect", "log2_fold_change", "share", "share_rest", "mean"]


def _shown(block: Block) -> Block:
    return block.map(lambda values: np.sign(np.maximum(values, 0)))


def _squares(block: Block) -> Block:
    return block.map(np.square)


def _squares_by_depth(block: Block) -> Block:
    return _squares(block).scale_rows(1 / np.maximum(row_totals(block)[0], 1e-6))


def _logs(block: Block) -> Block:
    return logged(block.map(np.abs))


def _squared_logs(block: Block) -> Block:
    return _squares(_logs(block))


_TRANSFORMS: list[Transform] = [_shown, _squares, _squares_by_depth, _logs, _squared_logs]


def transforms(source: Source) -> list[Transform]:
    """All that may be needed, since the same pass tells which kind of values these are."""
    return _TRANSFORMS[: None if is_panel(source) else -2]


@dataclass(frozen=True)
class _Moments:
    """Of one batch or all, as (clusters, features): the cells, their weight, and sums over them."""

    n_cells: ndarray
    weight: ndarray
    values: ndarray
    squares: ndarray
    counts: ndarray
    shown: ndarray

    def __add__(self, other: _Moments) -> _Moments:
        return _Moments(*map(np.add, vars(self).values(), vars(other).values()))

    def rest(self) -> _Moments:
        return _Moments(*(part.sum(0) - part for part in vars(self).values()))

    def mean_of(self, sums: ndarray) -> ndarray:
        return sums / np.maximum(self.weight, 1e-300)

    @property
    def variance(self) -> ndarray:
        return np.maximum(self.mean_of(self.squares) - self.mean_of(self.values) ** 2, 0)

    @property
    def share(self) -> ndarray:
        return self.shown / np.where(self.n_cells > 0, self.n_cells, np.nan)


def _moments(summed: Summed, sets: Sets) -> Iterator[_Moments]:
    """By batch."""
    for batch, n_cells in enumerate(summed.n_cells.T):
        rows = np.arange(len(n_cells)) * sets.n_samples + batch

        def read(transform: Transform | None, rows: ndarray = rows, n_cells: ndarray = n_cells) -> ndarray:
            place = 0 if transform is None else 1 + _TRANSFORMS.index(transform)
            return as_array(summed.sums.of(rows + place * sets.size, n_cells))

        counts, weight = read(None), n_cells[:, None]
        if summed.assay == "adt":
            values, squares = read(_logs), read(_squared_logs)
        elif summed.assay:
            values, squares, weight = counts, read(_squares_by_depth), np.nansum(counts, axis=1, keepdims=True)
        else:
            values, squares = counts, read(_squares)
        parts = n_cells[:, None], weight, values, squares, counts, read(_shown)
        yield _Moments(*(np.where(np.isnan(counts), 0, part) for part in parts))


def _against_rest(moments: _Moments) -> ndarray:
    """The weight of this batch's comparison; and with that weight, its difference, variance and two rates."""
    rest = moments.rest()
    weight = moments.n_cells * rest.n_cells / np.maximum(moments.n_cells + rest.n_cells, 1)
    difference = moments.mean_of(moments.values) - rest.mean_of(rest.values)
    variance = (moments.variance + rest.variance) / 2
    return weight * np.array(
        [np.ones(weight.shape), difference, variance, moments.mean_of(moments.counts), rest.mean_of(rest.counts)]
    )


def ranked(summed: Summed, sets: Sets, by: str) -> pd.DataFrame:
    """A row for each cluster that has this modality and each feature, the best first."""
    name, batches = summed.source.name, _moments(summed, sets)
    compared = _against_rest(whole := next(batches))
    for batch in batches:
        whole, compared = whole + batch, compared + _against_rest(batch)
    pooled, has_cells = _against_rest(whole), summed.n_cells.any(1)
    if (is_alone := ~compared[0].any(1) & pooled[0].any(1)).any():
        warn(
            f"Modality {name!r}: {examples(sets.types[is_alone])} share no batch with another of {by!r}, so they are "
            "compared across batches, and their markers may be those of a batch."
        )
        compared[:, is_alone] = pooled[:, is_alone]
    difference, variance, inside, outside = compared[1:] / np.where(compared[0] > 0, compared[0], np.nan)
    # A feature that is constant on each side parts them perfectly, and gets an effect of 100.
    effect = difference / np.sqrt(variance + (difference / 100) ** 2 + 1e-300)
    change, half = np.full(effect.shape, np.nan), 0.5 / np.maximum(whole.weight, 1)
    if summed.assay:
        change = np.log2((inside + half) / (outside + half))
    mean = np.where(whole.n_cells > 0, whole.mean_of(whole.values), np.nan)
    numbers = effect, change, whole.share, whole.rest().share, mean
    rows, order = np.flatnonzero(has_cells)[:, None], np.argsort(-effect[has_cells], axis=1, kind="stable")
    clusters = np.broadcast_to(rows, order.shape).ravel()
    return pd.DataFrame(
        {
            by: pd.Categorical.from_codes(clusters, sets.types),
            "what": name,
            "feature": summed.source.features[order.ravel()],
            "contrast": pd.Categorical.from_codes(clusters, [f"{label} vs rest" for label in sets.types]),
            **{column: values[rows, order].ravel() for column, values in zip(COLUMNS[3:], numbers, strict=True)},
        }
    )
