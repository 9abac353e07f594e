"""One modality's signal in each cell, as its own evidence alone shows it: unbiased, with noise of a known size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..core.mixture.evidence import Sample


@dataclass(frozen=True)
class Signal:
    """`loadings @ u` is `basis @ values[cell]` less noise, for an orthonormal `basis` (features, rank).

    So squared lengths of `values` (cells, rank) are variances of the whitened features. A cell's noise has the
    covariance `noises[codes[cell]]`. Its `weight` is the inverse of that noise, and 0 if it lacks the modality.
    """

    basis: ndarray
    values: ndarray
    noises: ndarray
    codes: ndarray
    weight: ndarray

    @classmethod
    def of(cls, sample: Sample, name: str, loadings: ndarray, kept: ndarray | slice = np.s_[:]) -> Signal:
        """Of the `kept` factors. By least squares, which no prior enters: two modalities' noise stays independent."""
        evidence = sample.joined({name: loadings.shape[1]})
        basis, root = np.linalg.qr(loadings[:, kept].astype(float))
        maps = root @ np.linalg.pinv(evidence.precisions[0], hermitian=True)[:, kept]  # (codes, kept, rank)
        noises, codes = maps[:, :, kept] @ root.T, evidence.codes[:, 0]
        values, weight = np.zeros((len(codes), len(root)), np.float32), np.zeros(len(codes))
        for rows in evidence.groups:
            if (code := codes[rows[0]]) >= 0 and (noise := np.trace(noises[code])) > 0:
                values[rows], weight[rows] = evidence.b[rows] @ maps[code].T, 1 / noise
        return cls(basis, values, noises, codes, weight)

    @property
    def is_measured(self) -> ndarray:
        return self.weight > 0

    def noise(self, cells: ndarray) -> ndarray:
        """The noise covariance of these cells, averaged with their weights."""
        shares = np.bincount(self.codes[cells], self.weight[cells], len(self.noises))
        return np.tensordot(shares / shares.sum(), self.noises, 1)


def covariance(first: ndarray, second: ndarray, weight: ndarray) -> ndarray:
    """Between the columns of two arrays with the same weighted rows."""
    share = weight / weight.sum()
    return ((first - share @ first).T * share) @ (second - share @ second)
