"""Each cell's noise, measured by what the factors leave of it.

With far more features than cells, a cell that is merely noisier than the rest has a singular vector to itself. Once
rows and columns all have the same noise, none has (biwhitening: Landa, Zhang and Kluger 2022).

The cells' variances have an inverse-gamma prior that is learnt from all of them. So cells that differ only by chance
count alike, and a cell that shows few features counts as a typical one.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..data.modality import CellNoise
from ..mixture.evidence import Evidence, quantise
from .svd import threshold

# Of a typical cell's. A nearly empty row has nearly no noise, and must not outweigh all others for that.
MAX_PRECISION = 16
# Each of m cells that make a factor by themselves has the leverage 1 / m.
MAX_LEVERAGE = 1 / 8
# About five non-zeros a row. With fewer, as in a table of mutations, a row's squares count its events, which are its
# signal. Weights by them would leave only the empty rows.
MIN_FREEDOM = 10
# The weight of a prior under which all cells count alike.
CERTAIN = 2e9


def _precision(prior_features: float, squares: ndarray, expected: ndarray | float) -> ndarray:
    """Of cells with these sums of `squares` outside the factors, where a typical one has the `expected`."""
    return np.minimum((prior_features + expected) / (prior_features + squares), MAX_PRECISION)


def unexplained(squares: ndarray, projected: ndarray, n_features: float) -> tuple[ndarray, ndarray]:
    """What is left of the rows' sums of `squares` by factors that were fitted without them; and their leverages.

    `projected` (rows, rank) holds the rows' coordinates on the right singular vectors. One of those explains nothing
    unless it is clear of the noise of the very cells that carry it, which may so far have been underrated.
    """
    clear = threshold(n_features, int(np.count_nonzero(squares)) or 1) ** 2
    left, leverage = squares.copy(), np.zeros(len(squares))
    for column in projected.T:
        powers = column.astype(float) ** 2
        if powers.sum() ** 2 > clear * (powers @ left):
            left -= powers
            leverage += powers / powers.sum()
    return np.maximum(left, 0) / np.maximum(1 - leverage, 0.05) ** 2, leverage


def trust(leverage: ndarray) -> ndarray:
    """Weights that keep a few cells from making a factor out of noise that they share, as duplicates do.

    A leverage is high, as in regression, from three times the mean. Shared noise makes only a weak factor, which these
    weights put under the edge. A rare type that is distinct keeps its own.
    """
    highest = max(3 * leverage.sum() / max(np.count_nonzero(leverage), 1), MAX_LEVERAGE)
    return highest / np.maximum(leverage, highest)


def fit_cell_noise(squares: ndarray, freedom: float) -> tuple[ndarray, float]:
    """Precisions about a median of 1, and the prior's weight, from sums of `squares` of this much `freedom`."""
    if freedom < MIN_FREEDOM:
        return np.ones(len(squares)), CERTAIN
    relative = squares / max(np.median(squares), 1e-30)
    # The logarithm of a variance from k values has the variance 2 / k.
    excess = np.log(np.maximum(relative, 1 / MAX_PRECISION)).var() - 2 / freedom
    prior_features = 2 / max(float(excess), 2 / CERTAIN)
    return _precision(prior_features, relative * freedom, freedom), prior_features


def at_own_noise(evidence: Evidence, noise: CellNoise, squares: ndarray, seen: ndarray) -> Evidence:
    """New cells' `evidence`, which took each for a typical one, at the noise that each shows by itself.

    `squares` are the rows' whole sums of squares. `seen` (rows, 2) holds the number of features that a row has, and
    the sum of their noise variances.
    """
    (precisions,), codes, multiple = evidence.precisions, evidence.codes[:, 0], np.zeros(len(evidence))
    for rows in evidence.runs:
        if (code := codes[rows[0]]) >= 0:
            b, ridge = evidence.b[rows].astype(float), 1e-6 * np.diag(precisions[code]) + 1e-30
            outside = squares[rows] - np.vecdot(b, np.linalg.solve(precisions[code] + np.diag(ridge), b.T).T)
            expected = seen[rows, 1] * np.maximum(1 - evidence.dim / seen[rows, 0], 0)
            multiple[rows] = quantise(_precision(noise.prior_features, np.maximum(outside, 0), expected))
    has, new = codes >= 0, np.full(len(codes), -1)
    pairs, new[has] = np.unique(codes[has] + 1j * multiple[has], return_inverse=True)
    b = evidence.b * multiple[:, None].astype(evidence.b.dtype)
    return Evidence(b, (precisions[pairs.real.astype(int)] * pairs.imag[:, None, None],), new[:, None])
