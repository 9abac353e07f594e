"""Normal priors around zero for the effects of batches, with variances that are learnt from the data."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

SCORING_STEPS = 8
# Two batches hold other parts of one state, so their means there differ by this share of its variance, however many
# cells they have.
UNEVENNESS = 0.02


def _scored(excess: ndarray, slope: ndarray, level: ndarray, axis: int) -> tuple[ndarray, ndarray]:
    """The two sums whose ratio is the next `level`, for squares that exceed 1 by `slope * level` on average."""
    weight = slope / (1 + slope * level) ** 2
    return np.sum(weight * excess, axis), np.sum(weight * slope, axis) + 1e-300


def prior_variances(scores: ndarray, information: ndarray, batch: ndarray) -> ndarray:
    """As (batches, columns): a level for the batch times a level for the column, by Fisher scoring.

    Each row of `scores` belongs to a `batch`, and has the variance `1 + information * prior`.
    """
    excess, information = scores**2 - 1, information[:, None]
    by_batch, by_column = np.ones(batch.max() + 1), np.full(scores.shape[1], np.mean(scores**2) / information.mean())
    for _ in range(SCORING_STEPS):
        by_column = np.maximum(np.divide(*_scored(excess, information * by_batch[batch, None], by_column, 0)), 0)
        sums = _scored(excess, information * by_column, by_batch[batch, None], 1)
        by_batch = np.maximum(np.divide(*(np.bincount(batch, total) for total in sums)), 0)
    return np.outer(by_batch, by_column)


def shrunk(found: ndarray, precision: ndarray, basis: ndarray) -> ndarray:
    """The posterior mean of effects that were `found`, as (batches, states, columns), with `precision` by state.

    Under the prior, they are the `basis` (states, patterns) times independent coefficients.
    """
    information, turns = np.linalg.eigh(basis.T @ (precision[..., None] * basis))
    is_seen = information > 1e-3 * information.max(1, keepdims=True) + 1e-12
    if not is_seen.any():
        return np.zeros_like(found)
    patterns, (batch, _), seen = basis @ turns, np.nonzero(is_seen), information[is_seen][:, None]
    sums = patterns.mT @ (precision[..., None] * found)
    prior = prior_variances(sums[is_seen] / np.sqrt(seen), seen[:, 0], batch)[batch]
    coefficients = np.zeros_like(sums)
    coefficients[is_seen] = sums[is_seen] * prior / (1 + seen * prior)
    return patterns @ coefficients


def proven_shares(shifts: ndarray, sampling: ndarray, variances: ndarray, n_features: float) -> ndarray:
    """For each row of whitened `shifts`, the share that is effect: none, unless it is three sd longer than chance.

    `sampling` is each row's variance where cells vary by their unit noise alone. Along the factors they have these
    `variances` within a state.
    """
    excess, squares = np.maximum(variances - 1, 0), np.vecdot(shifts, shifts)
    along, others = sampling[:, None] * (1 + excess) + UNEVENNESS / 4 * excess, max(n_features - len(variances), 0)
    chance = along.sum(1) + others * sampling
    sd = np.sqrt(2 * (np.vecdot(along, along) + others * sampling**2))
    return np.where(squares > chance + 3 * sd, 1 - chance / np.maximum(squares, 1e-30), 0)
