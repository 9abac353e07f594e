"""Factors under a modality's own noise edge, found by regression on a partner: other modalities, or the cell states.

With `Q` orthonormal scores of the partner, `B = Y'Q` holds the loadings on them plus noise. `B'B`, less each cell's
product with itself, has mean zero if the modalities are independent, whatever the noise of each cell. Its eigenvalues
are compared with those that the same scores give on shuffled cells.

A borrowed factor then enters AMP, whose Onsager term keeps a cell's own noise out of its evidence.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag

from ..data.matrix import Matrix
from ..data.tall import inner, times, without
from ..mixture.evidence import Evidence
from .estimate import AmpInput, Estimate, orientation
from .svd import orthonormal, orthonormaliser

SHUFFLED_COLUMNS = 24
# Above the edge of the null's eigenvalues, in its sd. Chance passes that in under 1% of tests.
MARGIN = 2.5
MIN_SHARED_CELLS = 50


def _candidates(partner: ndarray, known: ndarray) -> ndarray:
    """Orthonormal directions of the `partner`'s scores that the orthonormal `known` ones do not already follow."""
    to_basis = orthonormaliser(inner(partner, partner), 1e-5)
    overlap = to_basis.T @ inner(partner, known)
    squares, axes = np.linalg.eigh(overlap @ overlap.T)
    is_new = squares < min((np.sqrt(len(overlap)) + np.sqrt(known.shape[1]) + 1) ** 2 / len(known), 0.5)
    axes = axes[:, is_new] / np.sqrt(1 - squares[is_new])
    return times(partner, to_basis @ axes) - times(known, overlap.T @ axes)


def _shuffled(columns: ndarray, seed: int) -> ndarray:
    """Random directions in the span of orthonormal `columns`, whose own axes are partly a matter of rounding."""
    rng = np.random.default_rng(seed)
    weights = inner(columns, rng.standard_normal((len(columns), SHUFFLED_COLUMNS), np.float32))
    return rng.permuted(times(columns, weights).T.copy(), axis=1).T


def _significant(gram: ndarray, size: int, noise: float, margin: float) -> tuple[ndarray, ndarray]:
    """The signal along each axis of the first `size` columns that passes the test; the others are shuffled."""
    null = gram[size:, size:]
    centred = null - np.mean(np.diag(null)) * np.eye(len(null))
    sd = np.sqrt(np.sum(centred**2) / (len(null) * (len(null) + 1)))
    values, axes = np.linalg.eigh(gram[:size, :size])
    values, axes = values[::-1] - np.mean(np.diag(null)), axes[:, ::-1]
    # The second term is the skew that few features give.
    passes = values > sd * (2 * np.sqrt(size) + margin) + (np.sqrt(size) + 1) ** 2 * sd**2 / noise
    return (values[passes] + np.sqrt(values[passes] ** 2 - 4 * size * sd**2)) / 2, axes[:, passes]


def _with_factors(
    estimate: Estimate, data: AmpInput, rows: ndarray, scores: ndarray, products: ndarray, signal: ndarray
) -> Estimate:
    """Add factors with orthonormal `scores` on these `rows`, of whose `products` with the data `signal` is no noise."""
    sign, mass = orientation(scores), data.row_precision[rows].sum()
    products, factors = products * sign, np.zeros((len(data.factors), len(signal)), np.float32)
    factors[rows] = scores * sign * np.sqrt(mass / data.row_precision[rows, None])
    scale = np.sqrt(signal / mass / (data.noise_share * len(products)))
    loadings = products * signal / np.sum(products**2, axis=0) / np.sqrt(mass)
    features = Evidence.scaled(
        np.hstack([data.features.b, products * np.sqrt(mass) * scale], dtype=np.float32),
        block_diag(data.features.precisions[0][0], np.diag(mass * scale**2)),
    )
    amp = replace(
        data,
        loading_scale=np.r_[data.loading_scale, scale],
        features=features,
        factors=np.hstack([data.factors, factors]),
        n_borrowed=data.n_borrowed + len(signal),
    )
    strength, loadings = np.r_[estimate.strength, np.sum(loadings**2, axis=0)], np.hstack([estimate.loadings, loadings])
    return replace(estimate, loadings=loadings, loading_scale=amp.loading_scale, strength=strength, amp=amp)


def borrow(
    estimate: Estimate, rows: ndarray, partner: ndarray, max_rank: int, seed: int, least: float = 0, tests: int = 1
) -> Estimate:
    """With the factors that pass the test. The `partner`'s scores are of these `rows`, in their order of priority.

    The weakest are left out if together they move no cell by the root of `least`, in units of its noise. The
    bar is higher if this is one of many `tests`.
    """
    data = estimate.amp
    if data is None or estimate.rank >= max_rank or len(rows) < max(MIN_SHARED_CELLS, 3 * estimate.rank):
        return estimate
    amplitude = data.matrix.amplitude[rows, None].astype(np.float32)
    known = orthonormal(np.hstack([amplitude, data.factors[rows] * amplitude]))
    weights = amplitude[:, 0] ** 2
    candidates = _candidates((partner - weights @ partner / weights.sum()) * amplitude, known)
    if not (size := candidates.shape[1]):
        return estimate
    null = without(known, _shuffled(candidates, seed))
    scores = np.hstack([candidates, null / np.linalg.norm(null, axis=0)])

    products = data.matrix.tdot(scores, rows).astype(np.float32)
    squares = data.residual_squares[rows].astype(np.float32)
    # What the modality's own factors hold is not new. On all of its cells the scores have none of it anyway.
    if estimate.rank:
        products = without(orthonormal(estimate.loadings.astype(np.float32)), products)
    squares /= np.maximum(1 - np.vecdot(known, known), 0.1) if len(rows) == data.matrix.shape[0] else 1
    gram = inner(products, products) - inner(scores, scores * squares[:, None])
    signal, axes = _significant(gram, size, squares.mean(), MARGIN + 2 * np.log(max(tests / 3, 1)))
    scores, products = times(candidates, axes), times(products[:, :size], axes).astype(float)
    # As (rows, factors), in squared units of a cell's noise. The weakest go for as long as they hardly move any cell.
    moves = scores**2 * (signal**2 / np.sum(products**2, axis=0)).astype(np.float32)
    new = min(np.sum(np.cumsum(moves[:, ::-1], axis=1).max(0) > least), max_rank - estimate.rank)
    return _with_factors(estimate, data, rows, scores[:, :new], products[:, :new], signal[:new]) if new else estimate


def with_borrowed_scores(estimate: Estimate) -> Estimate:
    """For a modality without factors of its own: each cell's scores, from the loadings that the other cells give."""
    data, strength = estimate.amp, estimate.strength
    assert data is not None
    amplitude, mass = data.matrix.amplitude[:, None], data.row_precision[data.factors.any(1)].sum()
    shrinkage = strength / (data.loading_scale**2 * data.noise_share * len(estimate.loadings) * mass)
    b = data.matrix.dot(estimate.loadings) - data.factors * amplitude * data.residual_squares[:, None] * shrinkage
    return replace(estimate, scores=(b * amplitude / np.sqrt(strength * (1 + strength))).astype(np.float32))


def shrunk_means(mean: ndarray, matrix: Matrix) -> ndarray:
    """The features' means, shrunk to a common one as James and Stein do. Their noise can exceed so weak a signal."""
    precision = matrix.scale**2 * np.sum(matrix.amplitude**2)
    deviation = mean - np.average(mean, weights=precision)
    return mean - deviation * min(1, (len(mean) - 3) / max(precision @ deviation**2, 1e-30))
