"""The scales of rows and columns that give a wide modality noise of unit variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..data.matrix import Matrix
from ..data.modality import Modality
from .cell_noise import fit_cell_noise
from .standardising import standardise
from .svd import MARGIN, Spikes, threshold

# The number of cells that must carry a feature for it to count half.
RARE_SUPPORT = 10
# Features that repeat each other (one measurement in several units) would otherwise pass as free of noise.
MIN_NOISE_SHARE = 1 / 3


def floored(shares: ndarray) -> ndarray:
    """Bound the share of each feature's variance that is noise. The floor gives way if nearly all lie below it."""
    typical = np.clip(np.quantile(shares, 0.9) / MIN_NOISE_SHARE, 0.02, 1)
    return np.clip(shares, MIN_NOISE_SHARE * typical**2, 1.2)


@dataclass(frozen=True)
class Scaling:
    """A `modality` less its `shifts` as a standardised `matrix`, whose amplitudes are the present scales of the rows.

    `support` is the number of cells that carry each feature. Unless `by_feature`, all features have one noise level on
    their original scale.
    """

    modality: Modality
    shifts: ndarray
    matrix: Matrix
    support: ndarray
    by_feature: bool

    @classmethod
    def of(cls, modality: Modality, shifts: ndarray, by_feature: bool) -> Scaling:
        matrix, moments = standardise(modality, shifts)
        return cls(modality, shifts, matrix, moments.support, by_feature)

    def reweighted(self, row_precision: ndarray) -> Scaling:
        return replace(self, matrix=standardise(replace(self.modality, row_precision=row_precision), self.shifts)[0])

    def whitened(self, scale: ndarray) -> Matrix:
        return replace(self.matrix, scale=self.matrix.scale * scale)

    @cached_property
    def target(self) -> ndarray:
        """The noise variance, at most about 1, that each feature is whitened to.

        A feature that few cells carry is held below 1, or a chance overlap of two would become a factor. One that a
        single cell carries says nothing about any other.
        """
        if not self.by_feature:
            return np.ones(len(self.support))
        share = (np.maximum(self.support - 1, 0) + 1e-6) / (self.support + RARE_SUPPORT)
        return share * share.sum() / (share @ share)

    @property
    def n_features(self) -> float:
        """The number of columns of unit variance that have the same noise edge."""
        return float(self.target.sum())

    @property
    def clear(self) -> float:
        """The singular value that noise does not reach. Where all features are rare, a chance overlap sets it."""
        overlap = np.sqrt(self.target.max() * (1 + RARE_SUPPORT / max(self.support.max(), 1))) if self.by_feature else 0
        return max(threshold(self.matrix.shape[0] - 1, self.n_features), float(overlap))

    @property
    def variance(self) -> float:
        """Of every column, with the rows at their amplitudes."""
        return float(np.sum(self.matrix.amplitude**2)) / (self.matrix.shape[0] - 1)

    def columns(self, noise: ndarray | float) -> ndarray:
        """The scales of columns of which `noise` is the share that is noise."""
        if not self.by_feature:
            return np.mean(self.variance * noise / self.matrix.scale**2) ** -0.5 / self.matrix.scale
        return np.sqrt(self.target / (self.variance * noise))

    def noise(self, scale: ndarray, values: ndarray, right: ndarray, image: ndarray) -> ndarray:
        """The share of each column that these components of `matrix * scale` leave, as `Subspace.solve` gives them."""
        n = self.matrix.shape[0] - 1
        explained = np.einsum("ij,ij,j->i", image, image, 1 / values) / scale**2 / self.variance
        # A factor takes noise out with it: more the weaker it is, and more of a feature that dominates it.
        aspect = self.n_features / n
        taken = np.sum(1 + 1 / (aspect * Spikes.of(np.sqrt(values / n), aspect).strength ** 2))
        return np.maximum(n - explained, 0) / (max(n - taken, n / 4) * np.maximum(1 - np.vecdot(right, right), 0.05))

    def rows(self, squares: ndarray, rank: float) -> tuple[ndarray, float]:
        """The rows' precisions and their prior's weight, from their whitened `squares` outside so many factors."""
        precision, counted = np.zeros(len(squares)), self.matrix.amplitude > 0
        # A few non-zeros make most of a sparse row's squares, so each feature tells less than a Gaussian one would.
        kurtosis = counted.sum() / np.maximum(self.support, 1)
        efficiency = 2 * self.n_features / max(self.target**2 @ (kurtosis - 1), 2 * self.n_features)
        freedom = efficiency * max(self.n_features - rank, 1)
        known = self.modality.row_precision[counted]  # A row with many NaN is noisier, and that needs no measuring.
        relative, prior = fit_cell_noise(squares[counted] * known / self.matrix.amplitude[counted] ** 2, freedom)
        precision[counted] = known * relative
        return precision, prior / efficiency

    def is_balanced(self, precision: ndarray) -> bool:
        """Whether rows of this `precision`, at their present amplitudes, move the edge by little of its margin."""
        amplitude = self.matrix.amplitude
        spread = np.var(np.log(precision[amplitude > 0] / amplitude[amplitude > 0] ** 2))
        return bool(spread * np.sqrt(self.n_features / self.matrix.shape[0]) / 2 < MARGIN / 3)
