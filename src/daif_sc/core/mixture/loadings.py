"""Phase 3: the empirical Bayes prior of a modality's loadings."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..data.tall import inner
from .evidence import Evidence
from .posterior import Mixture
from .prior import bic, fit_prior
from .search import STEPS_PER_SIZE, search
from .shares import NEGLIGIBLE, normalise
from .states import seed_mixture

MAX_COMPONENTS = 10
LEAST_MEAN_SQUARE = 0.1
# A kurtosis. The Gaussian has 3.
HEAVY_TAILS = 4


def fit_loading_prior(evidence: Evidence, kind: str) -> Mixture:
    """From the SVD's `evidence`, whose rows all have one diagonal precision.

    Most features load on nothing and a few load heavily. So "auto" lets BIC choose among components that start alike
    but for their spread; and, unless the tails are that heavy, components that differ in location.
    """
    if kind != "auto":
        return fit_prior(evidence, kind)
    dim, powers = evidence.dim, np.hstack([evidence.b, evidence.b**2])
    candidates, squares = [_by_spread(evidence, powers, size) for size in (2, 4)], powers[:, dim:]
    if np.mean(np.mean((squares / squares.mean(0)) ** 2, axis=0)) < HEAVY_TAILS:
        start = seed_mixture(evidence, MAX_COMPONENTS)
        prior, score = search(evidence, start, lambda size: bic(evidence, size * (dim + 1)))
        candidates.append((prior, score - bic(evidence, dim * (dim + 1) / 2)))
    return _spanning(max(candidates, key=lambda candidate: candidate[1])[0])


def _by_spread(evidence: Evidence, powers: ndarray, size: int) -> tuple[Mixture, float]:
    """A mixture of diagonal covariances, and its score. As the noise is diagonal too, EM needs only two `powers`."""
    precision, dim = np.diag(evidence.ceiling), evidence.dim
    weights, means, variances = np.full(size, 1 / size), np.zeros((size, dim)), np.geomspace([0.1] * dim, 4, size)
    for _ in range(STEPS_PER_SIZE):
        spread = 1 + variances * precision
        shares = powers @ np.hstack([means / spread, variances / spread / 2], dtype=powers.dtype).T
        shares += np.log(weights) - np.sum(np.log(spread) + precision * means**2 / spread, axis=1) / 2
        log_likelihood, counts = normalise(shares, NEGLIGIBLE).sum(), shares.sum(0, dtype=float) + 1e-10
        first, second = np.split(inner(shares, powers) / counts[:, None], 2, axis=1)
        weights, means = counts / counts.sum(), first / precision
        variances = np.maximum(second - first**2 - precision, 0) / precision**2
    prior = Mixture(weights, means, variances[:, None] * np.eye(dim))
    return prior, log_likelihood - bic(evidence, size * (2 * dim + 1))


def _spanning(prior: Mixture) -> Mixture:
    """The loadings have a mean square of 1 in every direction. Where cells are few, a sample of the features can miss
    that, and a prior without a direction would make two factors one.
    """
    moments = prior.untied().covariances + prior.means[:, :, None] * prior.means[:, None]
    values, vectors = np.linalg.eigh(np.tensordot(prior.weights, moments, 1))
    lacking = (vectors * np.maximum(LEAST_MEAN_SQUARE - values, 0)) @ vectors.T
    return Mixture(prior.weights, prior.means, prior.covariances + lacking)
