"""Factors under a modality's own noise edge, found by regression on a partner: another modality, or the cell states.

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
from ..mixture.evidence import Evidence
from .estimate import AmpInput, Estimate, orientation
from .svd import orthonormal
from .tall import fill, inner, times, without

SHUFFLED_COLUMNS = 24
# Above the edge of the null's eigenvalues, in its sd. Chance passes that in under 1% of tests.
MARGIN = 2.5
MIN_SHARED_CELLS = 50


def _candidates(partner: ndarray, own: ndarray) -> ndarray:
    """Orthonormal directions of the `partner`'s scores that the orthonormal `own` ones do not already follow."""
    basis = orthonormal(partner)
    overlap = inner(basis, own)
    squares, axes = np.linalg.eigh(overlap @ overlap.T)
    chance = (np.sqrt(basis.shape[1]) + np.sqrt(own.shape[1]) + 1) ** 2 / len(basis)
    fresh = without(own, times(basis, axes[:, squares < min(chance, 0.5)]))
    return orthonormal(fresh) if fresh.size else fresh


def _shuffled(columns: ndarray, keys: ndarray, seed: int) -> ndarray:
    """Random directions in the span of orthonormal `columns`, whose own axes are partly a matter of rounding."""
    order, rng = np.argsort(keys, kind="stable"), np.random.default_rng(seed)
    ordered = columns[order]
    directions = ordered @ (ordered.T @ rng.standard_normal((len(order), SHUFFLED_COLUMNS)))
    return rng.permuted(directions, axis=0)[np.argsort(order)]


def _significant(gram: ndarray, size: int, noise: float) -> tuple[ndarray, ndarray]:
    """The signal along each axis of the first `size` columns that passes the test; the others are shuffled."""
    null = gram[size:, size:]
    centred = null - np.mean(np.diag(null)) * np.eye(len(null))
    sd = np.sqrt(np.sum(centred**2) / (len(null) * (len(null) + 1)))
    values, axes = np.linalg.eigh(gram[:size, :size])
    values, axes = values[::-1] - np.mean(np.diag(null)), axes[:, ::-1]
    # The second term is the skew that few features give.
    passes = values > sd * (2 * np.sqrt(size) + MARGIN) + (np.sqrt(size) + 1) ** 2 * sd**2 / noise
    return (values[passes] + np.sqrt(values[passes] ** 2 - 4 * size * sd**2)) / 2, axes[:, passes]


def _appended(first: Evidence, second: Evidence) -> Evidence:
    precisions = [block_diag(*pair) for pair in zip(first.precisions[0], second.precisions[0], strict=True)]
    return Evidence(np.hstack([first.b, second.b.astype(first.b.dtype)]), (np.array(precisions),), first.codes)


def _of_all(scores: ndarray, rows: ndarray, data: AmpInput) -> ndarray:
    """From the scores of some `rows` to those of all, with zero for the others."""
    spread = np.zeros((len(data.row_precision), scores.shape[1]), np.float32)
    spread[rows] = scores
    return spread


def _with_factors(estimate: Estimate, data: AmpInput, scores: ndarray, products: ndarray, signal: ndarray) -> Estimate:
    """Add factors with orthonormal `scores` (rows, new), of whose `products` with the data `signal` is not noise."""
    amplitude, sign = data.matrix.amplitude[:, None].astype(np.float32), orientation(scores)
    scores, products, mass = scores * sign, products * sign, data.row_precision[scores.any(1)].sum()
    scale = np.sqrt(signal / mass / (data.noise_share * len(products)))
    features = Evidence.scaled(products * np.sqrt(mass) * scale, np.diag(mass * scale**2))
    shrinkage = signal / np.sum(products**2, axis=0) / np.sqrt(mass)
    loadings = products * shrinkage
    # Each cell's evidence from the loadings that the other cells give.
    b = data.matrix.dot(loadings)
    fill(b, lambda rows: (b[rows] - data.residual_squares[rows, None] * scores[rows] * shrinkage) * amplitude[rows])
    strength = np.sum(loadings**2, axis=0)
    factors = np.divide(scores * np.float32(np.sqrt(mass)), amplitude, out=np.zeros_like(scores), where=amplitude > 0)
    amp = replace(
        data,
        loading_scale=np.r_[data.loading_scale, scale],
        features=_appended(data.features, features),
        factors=np.hstack([data.factors, factors], dtype=np.float32),
        n_borrowed=data.n_borrowed + len(signal),
    )
    return replace(
        estimate,
        scores=np.hstack([estimate.scores, b / np.sqrt(strength * (1 + strength), dtype=np.float32)], dtype=np.float32),
        loadings=np.hstack([estimate.loadings, loadings]),
        loading_scale=amp.loading_scale,
        strength=np.r_[estimate.strength, strength],
        evidence=_appended(estimate.evidence, Evidence.scaled(b, np.diag(strength), data.row_precision)),
        amp=amp,
    )


def borrow(
    estimate: Estimate, rows: ndarray, partner: ndarray, keys: ndarray, max_rank: int, seed: int, least: float = 0
) -> Estimate:
    """With the factors that pass the test. The `partner`'s scores and the `keys` are those of these `rows`.

    The weakest are left out if together they move no cell by the root of `least`, in units of its noise.
    """
    data = estimate.amp
    if data is None or estimate.rank >= max_rank or len(rows) < max(MIN_SHARED_CELLS, 3 * estimate.rank):
        return estimate
    amplitude = data.matrix.amplitude[rows, None]
    own = orthonormal(np.column_stack([np.ones(len(rows)), data.factors[rows]]) * amplitude)
    partner = (partner - np.average(partner, 0, amplitude[:, 0] ** 2)) * amplitude
    candidates = _candidates(partner, own)
    if not (size := candidates.shape[1]):
        return estimate
    null = without(own, _shuffled(candidates, keys, seed))
    scores = np.hstack([candidates, null / np.linalg.norm(null, axis=0)])

    products, squares = data.matrix.tdot(_of_all(scores, rows, data)), data.residual_squares[rows]
    # What the modality's own factors hold is not new. On all of its cells the scores have none of it anyway.
    if estimate.rank:
        products = without(orthonormal(estimate.loadings), products)
    squares /= np.maximum(1 - np.vecdot(own, own), 0.1) if len(rows) == data.matrix.shape[0] else 1
    gram = inner(products, products) - inner(scores, scores * squares[:, None])
    signal, axes = _significant(gram, size, squares.mean())
    # As (rows, factors), in squared units of a cell's noise. The weakest go for as long as they hardly move any cell.
    moves = (candidates @ axes) ** 2 * signal**2 / np.sum((products[:, :size] @ axes) ** 2, axis=0)
    signal = signal[np.cumsum(moves[:, ::-1], axis=1).max(0)[::-1] > least]
    if not (new := min(len(signal), max_rank - estimate.rank)):
        return estimate
    axes = axes[:, :new]
    return _with_factors(
        estimate, data, _of_all(candidates @ axes, rows, data), products[:, :size] @ axes, signal[:new]
    )


def steadied(mean: ndarray, matrix: Matrix) -> ndarray:
    """The features' means, shrunk to a common one as James and Stein do. Their noise can exceed so weak a signal."""
    precision = matrix.scale**2 * np.sum(matrix.amplitude**2)
    deviation = mean - np.average(mean, weights=precision)
    return mean - deviation * min(1, (len(mean) - 3) / max(precision @ deviation**2, 1e-30))
