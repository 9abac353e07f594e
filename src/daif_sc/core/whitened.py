"""New cells' values on a model's scale, and their evidence, which is the paper's least-squares projection."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .batch.features import with_rates
from .batch.quality import with_noise
from .data.matrix import Matrix
from .data.modality import BatchEffects, FittedModality, Modality
from .data.products import PANEL
from .data.tall import inner, times
from .mixture.evidence import Evidence, quantise
from .spectral import missing
from .spectral.cell_noise import at_own_noise


@dataclass(frozen=True)
class Whitened:
    """Values without their batches' effects on the features: `loadings[features] @ u` plus unit noise.

    `matrix` is lazy, and has its rows times their amplitude. `cells` places them among all cells. If `has_missing`,
    its products are NaN for rows with any, so read its blocks instead. The values still hold the `state_shifts`
    of each row's factors, if there are any.
    """

    matrix: Matrix
    features: ndarray
    cells: ndarray
    has_missing: bool
    state_shifts: ndarray | None = None

    @classmethod
    def of(cls, fitted: FittedModality, modality: Modality, features: ndarray, effects: BatchEffects) -> Whitened:
        """`effects` are those of the modality's design, on these features."""
        offsets = np.vstack([fitted.mean[features], effects.shifts[1:]], dtype=float)
        precision = with_noise(modality.row_precision, modality.design, effects.noise)
        chunks = with_rates(modality, effects.rates).chunks
        matrix = Matrix(chunks, np.sqrt(precision), modality.design, offsets, fitted.scale[features])
        return cls(matrix, features, modality.cells, modality.observed is not None)

    def checksums(self, fitted: FittedModality) -> ndarray:
        """Each row's sum under fixed, patternless signs. It moves by about as much as the row's typical value does."""
        return self._sums(np.sign(np.cos(self.features**2.0))[:, None] / np.sqrt(len(fitted.mean)))[:, 0]

    def residuals(self, fitted: FittedModality) -> ndarray:
        """A random projection of what the factors leave of each row. Two rows' product is that of a mean feature."""
        loadings = fitted.loadings[self.features]
        signs = np.random.default_rng(0).integers(2, size=(len(fitted.mean), PANEL))[self.features] * 2 - 1.0
        signs -= times(loadings, np.linalg.lstsq(inner(loadings, loadings), inner(loadings, signs), 1e-6)[0])
        return self._sums(signs / np.sqrt(signs.size))

    @property
    def _unweighted(self) -> Matrix:
        return replace(self.matrix, amplitude=np.sign(self.matrix.amplitude))

    def _sums(self, weights: ndarray) -> ndarray:
        """Of the rows at unit amplitude, in which NaN counts as the mean."""
        return (missing.at_mean(self._unweighted) if self.has_missing else self._unweighted).dot(weights)

    def evidence(self, fitted: FittedModality) -> Evidence:
        loadings, noise = fitted.loadings[self.features], fitted.cell_noise
        if noise is None:
            return self._evidence(self.matrix, loadings)
        matrix, variances = self._unweighted, noise.features[self.features]
        counted = np.column_stack([np.ones(len(variances)), variances])
        if self.has_missing:
            squares, seen = missing.observed_sums(matrix, counted)
        else:
            squares, seen = matrix.row_squares(), np.broadcast_to(counted.sum(0), (len(matrix.amplitude), 2))
        return at_own_noise(self._evidence(matrix, loadings), noise, squares, seen)

    def _evidence(self, matrix: Matrix, loadings: ndarray) -> Evidence:
        if self.has_missing:
            return missing.exact_evidence(matrix, loadings)
        b = matrix.dot(loadings)
        b *= matrix.amplitude[:, None]
        return Evidence.scaled(b, loadings.T @ loadings, quantise(matrix.amplitude**2))
