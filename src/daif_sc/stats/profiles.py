"""Whether a whole profile, such as that of one cell type in one modality, follows a donor's column.

Profiles are means, and all that is done to them is linear. So fewer cells or reads make a donor noisier, and do not
move it. Features and donors are scaled to equal noise, and the share of the variance that the column explains is
compared with that of a direction drawn at random among the donors. Unlike a permutation, that gives small p-values
with few of them, and needs no draws.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from ..core.data.tall import without
from .contrasts import MIN_FREEDOM, ZERO, Contrast, span
from .features import learnt_weights, size_weights, standardised
from .slopes import trend_in

# More donors are dealt into teams of this size, so that the time grows in proportion to them.
MAX_TEAM = 200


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


def whole_profile(
    profiles: ndarray, n_cells: ndarray, level: ndarray, background: ndarray, contrast: Contrast
) -> tuple[float, float]:
    """For `profiles` as (samples, features), of so many cells each: the share of the variance, and its p-value.

    A feature's noise depends on its `level`. No difference along the columns of `background` (features, ...) counts.
    """
    values, freedom = contrast.mixing @ profiles, contrast.freedom
    varies = np.linalg.norm(without(contrast.nuisance, values), axis=0) > ZERO * np.abs(profiles).max(0)
    if not varies.any():
        return np.nan, np.nan
    values, trend, weights = values[:, varies], trend_in(level[varies]), size_weights(n_cells, contrast)
    spread = standardised(values * weights[:, None], contrast.weighted(weights)[0], trend)[1]
    # A small panel must keep most of its directions, so it loses only the first of these.
    removed = background[varies, : varies.sum() // 3] / spread[:, None]
    values = without(span(removed / np.maximum(np.linalg.norm(removed, axis=0), 1e-300)), (values / spread).T).T
    if np.linalg.norm(without(contrast.nuisance, values)) < np.sqrt(ZERO):
        return 0.0, 1.0

    # Four donors of equal noise have their three ways to be paired as their axes, so that one always stands out.
    weights = learnt_weights(values, weights, contrast, trend) if freedom > MIN_FREEDOM else weights
    nuisance, x = contrast.weighted(weights)
    values, x = standardised(values * weights[:, None], nuisance, trend)[0], x / np.linalg.norm(x)
    values *= np.sqrt(freedom) / np.linalg.norm(values)
    teams = np.array_split(np.random.default_rng(0).permutation(len(x)), -(-len(x) // MAX_TEAM))
    squares = np.sort(np.concatenate([np.linalg.eigvalsh(values[team] @ values[team].T) for team in teams]))
    chance = _tail(squares[-freedom:], sum(np.sum((x[team] @ values[team]) ** 2) for team in teams))
    # Once the donors are equally noisy, a balanced column varies this much more than a random direction does.
    return max(np.sum((x @ values) ** 2) - 1, 0) / (freedom - 1), ndtr(ndtri(chance) / np.sqrt(1 + 2 / freedom))
