"""A feature's profile: its covariances with the factors. Paired features have like profiles, whatever their cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..data.design import Design
from ..data.matrix import Matrix, Moments
from ..data.modality import Modality
from ..spectral import missing
from ..spectral.standardising import standardise


def standardised(modality: Modality) -> tuple[Matrix, Moments]:
    """With NaN as the mean, and with the batches' effects left in."""
    modality = replace(modality, design=Design.intercept(len(modality.cells)))
    matrix, moments = standardise(modality, np.zeros((1, modality.shape[1])))
    if modality.observed is not None:
        matrix = missing.at_mean(matrix)
    return replace(matrix, scale=matrix.scale * (moments.variance > 0)), moments


@dataclass(frozen=True)
class Side:
    """One modality's features in a pairing. A group, such as the peaks near a gene, has a partner on the other side.

    `sums` (groups, features) adds the standardised `values` up to groups of about unit variance. `used` has the
    groups' members among the features that the model uses.
    """

    name: str
    values: Matrix
    sums: sp.csr_array
    used: sp.csr_array

    @classmethod
    def of(cls, name: str, paired: Modality, weights: sp.csr_array, used: sp.csr_array) -> Side:
        values, moments = standardised(paired)
        sums = weights * np.sqrt(moments.variance)
        return cls(name, values, sp.csr_array(sums / (np.sqrt(sums.power(2).sum(1)) + 1e-30)[:, None]), used)

    def profiles(self, scores: ndarray, rows: ndarray) -> ndarray:
        """As (groups, scores), from the `scores` of these rows."""
        return self.sums @ self.values.tdot(scores - scores.mean(0), rows) / len(rows)


Pairing = tuple[Side, Side]
