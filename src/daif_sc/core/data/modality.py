"""One modality as the core takes it in, and as it keeps it after a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .chunks import Chunks
from .design import Design
from .sampling import sampled


@dataclass(frozen=True)
class Modality:
    """Normalised values of the features in use, with what is known about each row.

    `cells` places the rows among all cells. `row_precision` is a row's relative noise precision, as far as it is
    known before it is measured, and zero for an empty row.
    `observed` is the share of each row that is not NaN, or None without any NaN. `centre` is near the column means.
    `is_logged` says that the values are `log1p` of rates of genes or peaks, which batches multiply, and
    `is_relative` that they were divided by each cell's depth. What `is_tag` labels cells and does not describe them.
    `log_depth` is the logarithm of each row's counts, if the data came from any. Antibodies that the user has
    normalised have a `background` instead, which marks factors and does not change the embedding.
    """

    chunks: Chunks
    centre: ndarray
    cells: ndarray
    row_precision: ndarray
    design: Design
    observed: ndarray | None = None
    is_logged: bool = False
    is_relative: bool = False
    is_tag: bool = False
    log_depth: ndarray | None = None
    background: ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The rows that are not empty, and the features."""
        return int(np.count_nonzero(self.row_precision)), len(self.centre)

    @property
    def measured(self) -> ndarray:
        """The cells of the rows that are not empty."""
        return self.cells[self.row_precision > 0]

    def cached(self) -> Modality:
        """For a caller that makes many passes."""
        return replace(self, chunks=self.chunks.cached())

    def first(self, priorities: ndarray, size: int) -> ndarray:
        """A mask of at most so many rows that are not empty: those with the lowest `priorities`."""
        return np.isin(np.arange(len(priorities)), sampled(priorities, size, self.row_precision > 0))

    def among(self, rows: ndarray) -> Modality:
        """With all other rows as empty ones."""
        return replace(self, row_precision=self.row_precision * np.isin(np.arange(len(self.cells)), rows))

    def take(self, mask: ndarray) -> Modality:
        """The values of these rows, in memory."""
        return Modality(
            self.chunks.take(mask), self.centre, self.cells[mask], self.row_precision[mask], self.design[mask]
        )


@dataclass(frozen=True)
class Options:
    """The user's choices for one modality. None leaves a choice to the data."""

    rank: int | None = None
    low_dim: bool | None = None
    noise: str = "feature"


@dataclass(frozen=True)
class Spectrum:
    """Singular values of the whitened data over `sqrt(n)`, and the largest that noise alone would give.

    Those above `clear` are factors, unless the rank is at a limit. An older model may not have it.
    """

    singular: ndarray
    edge: float
    clear: float | None

    def is_cut_at(self, rank: int) -> bool:
        """Whether a limit on the rank left out a component that is clear of the noise."""
        return self.clear is not None and bool(np.sum(self.singular > self.clear) > rank)


@dataclass(frozen=True)
class CellNoise:
    """What measures a new cell's noise. `features` holds each whitened feature's noise variance in a typical cell.

    The prior of a cell's variance counts as much as `prior_features` features of unit variance.
    """

    features: ndarray
    prior_features: float


@dataclass(frozen=True)
class BatchEffects:
    """By term of the design and by feature: `rates` multiply the values under their `log1p`, then `shifts` go.

    `noise` multiplies the noise variance of a batch's cells, and `is_known` marks the terms that had any cells.
    `sizes` are the effects' lengths relative to the spread of the cells, and NaN for a batch that matched no other.
    An older model may have none.
    """

    rates: ndarray
    shifts: ndarray
    noise: ndarray
    is_known: ndarray
    sizes: ndarray | None = None

    @classmethod
    def none(cls, n_terms: int, n_features: int) -> BatchEffects:
        rates = np.ones((n_terms, n_features), np.float32)
        return cls(rates, np.zeros_like(rates), np.ones(n_terms), np.ones(n_terms, bool), np.zeros(n_terms))

    def extended(self, n_terms: int, features: ndarray) -> BatchEffects:
        """On some features, and with no effect for further terms."""
        old, new = len(self.noise), BatchEffects.none(n_terms, len(features))
        new.rates[:old], new.shifts[:old] = self.rates[:, features], self.shifts[:, features]
        new.noise[:old] = self.noise
        return new


@dataclass(frozen=True)
class FittedModality:
    """A fitted modality: `(x - mean) * scale = loadings @ u + unit noise`, once batch effects are removed.

    `strength` is each factor's signal-to-noise ratio in a typical cell, and `weights` scale the factors in the
    joint embedding. `loading_scale` divides the loadings to give the paper's V. The last `n_borrowed` factors were
    found through another modality or through the cell states. Without `cell_noise`, as in a small panel, a cell is as
    precise as its recipe and its batch say. `technical` marks the factors that mostly follow depth or background, and
    is None where neither is known.
    """

    mean: ndarray
    scale: ndarray
    loadings: ndarray
    loading_scale: ndarray
    strength: ndarray
    weights: ndarray
    effects: BatchEffects
    is_low_dim: bool
    is_tag: bool
    n_borrowed: int
    cell_noise: CellNoise | None
    technical: ndarray | None = None

    @property
    def is_technical(self) -> ndarray:
        return np.zeros(self.rank, bool) if self.technical is None else self.technical

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def without_features(self) -> FittedModality:
        empty = {name: getattr(self, name)[:0] for name in ("mean", "scale", "loadings")}
        return replace(self, **empty, effects=BatchEffects.none(0, 0), cell_noise=None)

    def reconstruct(self, factors: ndarray, features: ndarray | slice = np.s_[:]) -> ndarray:
        """The values on the normalised scale that these factors give."""
        weights = (self.loadings[features] / self.scale[features, None]).T
        values = factors @ weights.astype(factors.dtype)
        values += self.mean[features]
        return values
