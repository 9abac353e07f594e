"""Whether the profile of one cell type in one modality follows a donor's column.

Profiles are means, and all that is done to them is linear. So fewer cells or reads make a donor noisier, and do not
move it. Features and donors are scaled to equal noise, and two tests share the level:

- for a change in many features, the share of the variance that the column explains;
- for a change in few, the smallest p-values of single features, once the variation that many share is damped.

Both compare the column with a direction drawn at random among the donors, which unlike a permutation gives small
p-values with few of them, and needs no draws.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.special import betainc, digamma, ndtr, ndtri, polygamma, stdtr

from ..core.data.tall import without
from .contrasts import ZERO, Contrast, Result, span

# What is learnt across features needs this many for each number: a term of a trend, or a donor's noise.
FEATURES_PER_TERM = 10
# No donor counts for more than about two typical ones. A weight that grows would shrink its own residuals.
MAX_WEIGHT = 1.5
# The smallest p-values that are looked at. Each must be among the first 5% of the features.
RANKS = np.array([1, 4, 16])
# With 6, made-up conditions of a dozen real donors give too many small p-values.
FREEDOM_PER_DONOR = 4


def _moderated(variances: ndarray, freedom: int, trend: ndarray) -> tuple[ndarray, float]:
    """Shrunk to a `trend` across the features by empirical Bayes (Smyth, 2004); and the freedom that this adds."""
    variances = np.maximum(variances, 1e-100)
    if not trend.shape[1]:
        return variances, 0.0
    logs = np.log(variances) - digamma(freedom / 2) + np.log(freedom / 2)
    residuals, count = without(trend, logs), len(logs) - trend.shape[1]
    # The variance of the true logarithms, at least as large as its own standard error.
    chance = polygamma(1, freedom / 2)
    added = 1 + 2 / max(residuals @ residuals / count - chance, chance * np.sqrt(2 / count))
    usual = np.exp(logs - residuals + digamma(added / 2) - np.log(added / 2))
    return (added * usual + freedom * variances) / (added + freedom), added


def _tail(values: ndarray, mean: float) -> float:
    """The chance that a random direction's squares weigh these `values` to over this `mean`, by the saddlepoint."""
    from scipy.optimize import brentq

    gaps = (values - mean) / values.mean()
    if gaps.min() > -1e-9:
        return 1.0
    gaps[gaps.argmax()] = max(gaps.max(), 1e-9)
    point = brentq(lambda at: np.sum(gaps / (1 - at * gaps)), *((1 - 1e-9) / np.array([gaps.min(), gaps.max()])))
    if (deviance := np.sum(np.log1p(-point * gaps))) < 1e-8:
        return 0.5
    root, slope = np.sqrt(deviance), abs(point) * np.sqrt(np.sum((gaps / (1 - point * gaps)) ** 2) / 2)
    return float(ndtr(-np.sign(point) * (root + np.log(slope / root) / root)))


def _few_features(values: ndarray, x: ndarray, room: ndarray, freedom: int, trend: ndarray) -> float:
    """From moderated t-tests on `x`, of unit length. `room` is the share of each row's variance that `values` have."""
    slopes = x @ values
    squares = (values - np.outer(x, slopes)) ** 2
    variances, added = _moderated(squares.sum(0) / (freedom - 1), freedom - 1, trend)
    # A small group may be the noisier one, or hold an outlier, and then its own residuals count.
    variances = np.maximum(variances, (x**2 / np.maximum(room - x**2, ZERO)) @ squares)
    # One donor can have a hundred times the usual of a gene. So the fewer that make a slope, the longer its tail.
    agreeing = slopes**2 / np.maximum(x**2 @ values**2, 1e-300)
    tails = np.clip(FREEDOM_PER_DONOR * (agreeing - 1), 0.5, freedom - 1 + added)
    ranks = RANKS[max(1, len(slopes) // 20) >= RANKS]
    p_values = np.sort(2 * stdtr(tails, -np.sqrt(slopes**2 / variances)))[ranks - 1]
    return len(ranks) * betainc(ranks, len(slopes) - ranks + 1, p_values).min()


def _standardised(values: ndarray, nuisance: ndarray, trend: ndarray) -> tuple[ndarray, ndarray]:
    """The residuals in units of each feature's sd, and that sd."""
    residuals, freedom = without(nuisance, values), len(values) - nuisance.shape[1]
    spread = np.sqrt(_moderated(np.sum(residuals**2, axis=0) / freedom, freedom, trend)[0])
    return residuals / spread, spread


def _weights(values: ndarray, weights: ndarray, contrast: Contrast, trend: ndarray) -> ndarray:
    """One over each donor's noise, which its many features measure. The column has no part in it."""
    for _ in range(3):
        nuisance = contrast.weighted(weights)[0]
        squares = np.sum(_standardised(values * weights[:, None], nuisance, trend)[0] ** 2, axis=1)
        measured = squares / np.maximum(1 - np.vecdot(nuisance, nuisance), ZERO)
        weights = weights / np.sqrt((measured + FEATURES_PER_TERM) / (values.shape[1] + FEATURES_PER_TERM))
        weights = np.minimum(weights, MAX_WEIGHT * np.median(weights))
    return weights


def state(profiles: ndarray, n_cells: ndarray, level: ndarray, background: ndarray, contrast: Contrast) -> Result:
    """For `profiles` as (samples, features), of so many cells each. The effect is a share of the variance.

    A feature's noise depends on its `level`. No difference along the columns of `background` (features, ...) counts.
    """
    values, freedom = contrast.mixing @ profiles, contrast.freedom
    varies = np.linalg.norm(without(contrast.nuisance, values), axis=0) > ZERO * np.abs(profiles).max(0)
    if contrast.fault or not varies.any():
        return Result(np.nan, np.nan, len(values))
    values, level = values[:, varies], level[varies]
    trend = span(np.vander((level - level.mean()) / (level.std() or 1), min(4, len(level) // FEATURES_PER_TERM)))
    weights = 1 / np.sqrt(contrast.mixing**2 @ (1 + np.median(n_cells) / n_cells))
    spread = _standardised(values * weights[:, None], contrast.weighted(weights)[0], trend)[1]
    # A small panel must keep most of its directions, so it loses only the first of these.
    removed = background[varies, : len(level) // 3] / spread[:, None]
    values = without(span(removed / np.maximum(np.linalg.norm(removed, axis=0), 1e-300)), (values / spread).T).T
    if np.linalg.norm(without(contrast.nuisance, values)) < np.sqrt(ZERO):
        return Result(0.0, 1.0, len(values))

    weights = _weights(values, weights, contrast, trend)
    nuisance, x = contrast.weighted(weights)
    (values, remaining), x = _standardised(values * weights[:, None], nuisance, trend), x / np.linalg.norm(x)
    squares, axes = np.linalg.eigh(values @ values.T)
    squares *= freedom / squares.sum()
    explained = (x @ axes) ** 2 @ squares
    damping = (axes / np.sqrt(squares + 1)) @ axes.T
    x, room = damping @ x, 1 - np.vecdot(nuisance, nuisance)
    # In their own units, since a feature's sd holds the very change that is looked for.
    few = _few_features(damping @ values * spread * remaining, x / np.linalg.norm(x), room, freedom, trend)
    # Once the donors are equally noisy, a balanced column varies this much more than a random direction does.
    many = ndtr(ndtri(_tail(squares[-freedom:], explained)) / np.sqrt(1 + 2 / freedom))
    p_value = min(2 * many, 2 * few, 1)
    return Result(max(explained - 1, 0) / (freedom - 1), p_value, len(values))
