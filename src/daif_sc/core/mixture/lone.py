"""The posterior of rows that share their precision with hardly any other, as scattered NaN make them.

A `Conditional` would cost each such row several inverses for every component. Here the row is a point with the noise
covariance `N`. A component costs one Cholesky factor of `covariance + N`, which is given up once it cannot matter.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ...runtime.compiling import compiled
from .evidence import Evidence
from .shares import normalise

# The precision of a direction that was not measured, and the least share of a component that counts.
TINY = 1e-8

_u = np.uint64


@compiled
def _cost(spread: ndarray, noise: ndarray, offset: ndarray, limits: ndarray, root: ndarray) -> float:
    """Twice the negative log-density of the `offset` under `spread + noise`, whose Cholesky factor goes to `root`.

    It is infinite as soon as the part from the first `i + 1` coordinates exceeds `limits[i]`.
    """
    cost, white, inverse = 0.0, offset.copy(), np.empty(len(offset))
    for i in range(_u(len(offset))):
        for j in range(i + _u(1)):
            rest = spread[i, j] + noise[i, j]
            for m in range(j):
                rest -= root[i, m] * root[j, m]
            root[i, j] = rest * inverse[j] if j < i else np.sqrt(max(rest, TINY**2))
        inverse[i], rest = 1 / root[i, i], offset[i]
        for m in range(i):
            rest -= root[i, m] * white[m]
        white[i] = rest * inverse[i]
        cost += white[i] ** 2 + 2 * np.log(root[i, i])
        if cost > limits[i]:
            return np.inf
    return cost


@compiled
def _log_shares(weights: ndarray, offsets: ndarray, covariances: ndarray, noise: ndarray) -> ndarray:
    """Of one row, up to a constant, for components with a covariance each."""
    dim, guess = len(noise), np.zeros(len(weights))
    root, least, costs = np.empty((dim, dim)), np.zeros(dim), -2 * np.log(weights + 1e-300)
    # The coordinates that are still to come cost at least what their noise does.
    _cost(0 * noise, noise, least, least + np.inf, root)
    for i in range(dim - 1, 0, -1):
        least[i - 1] = least[i] + 2 * np.log(root[i, i])
    for k in range(len(guess)):
        for i in range(dim):
            guess[k] += offsets[k, i] ** 2 / (covariances[k, i, i] + noise[i, i])
    best = np.inf
    for k in np.argsort(guess):
        costs[k] += _cost(covariances[k], noise, offsets[k], best - 2 * np.log(TINY) - costs[k] - least, root)
        best = min(best, costs[k])
    return -costs / 2


def _as_points(evidence: Evidence) -> tuple[ndarray, ndarray]:
    """Each row's least-squares estimate, and its covariance."""
    noise = np.tile(np.eye(evidence.dim) / TINY, (len(evidence), 1, 1))
    for own, block, codes in zip(evidence.slices, evidence.precisions, evidence.codes.T, strict=True):
        noise[codes >= 0, own, own] = np.linalg.inv(block[codes[codes >= 0]] + TINY * np.eye(block.shape[1]))
    noise = (noise + noise.mT) / 2
    return (noise @ evidence.b[:, :, None])[:, :, 0], noise


def lone_moments(weights: ndarray, means: ndarray, covariances: ndarray, evidence: Evidence) -> tuple[ndarray, ndarray]:
    """Posterior means (rows, d) and covariances (rows, d, d), under the mixture with these parameters."""
    points, noise = _as_points(evidence)
    offsets = points[:, None] - means
    if len(covariances) == 1:
        inverse = np.linalg.inv(covariances + noise)
        pulls = offsets @ inverse
        shares = _shares(np.log(weights + 1e-300) - np.vecdot(pulls, offsets) / 2)
        used = np.argsort(-shares, axis=1)[:, : np.count_nonzero(shares, axis=1).max(), None]
        shares = np.take_along_axis(shares, used[:, :, 0], 1)
        centres = means[used[:, :, 0]] + np.take_along_axis(pulls, used, 1) @ covariances[0]
        within = covariances - covariances @ inverse @ covariances
    else:
        covariances = np.ascontiguousarray(covariances, float)
        shares = _shares(
            np.array([_log_shares(weights, own, covariances, n) for own, n in zip(offsets, noise, strict=True)])
        )
        row, k = np.nonzero(shares)
        gains = np.linalg.solve(covariances[k] + noise[row], covariances[k])
        centres = np.zeros(offsets.shape)
        centres[row, k] = means[k] + (offsets[row, k, None] @ gains)[:, 0]
        members = (row == np.arange(len(points))[:, None]) * shares[row, k]
        within = np.tensordot(members, covariances[k] - covariances[k] @ gains, 1)
    mean = (shares[:, None] @ centres)[:, 0]
    centres = (centres - mean[:, None]) * np.sqrt(shares)[:, :, None]
    return mean, within + centres.mT @ centres


def _shares(logits: ndarray) -> ndarray:
    normalise(logits, TINY)
    return logits
