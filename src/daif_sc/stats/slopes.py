"""The t-test of a slope that every comparison uses, for many features at once.

A pooled variance is wrong when the smaller side varies more, as patients do. One made of each row's own residual
(HC2, with the degrees of freedom of Bell and McCaffrey, 2002) is wrong when a few skewed values happen to agree. So a
slope must pass with both. On sides of equal size they are the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import digamma, polygamma, stdtr

from ..core.data.tall import without
from .contrasts import ZERO, Contrast, span

# What is learnt across features needs this many for each number: a term of a trend, or a donor's noise.
FEATURES_PER_TERM = 10


@dataclass(frozen=True)
class Slopes:
    """For each feature an `effect`, its standard error, and that error's degrees of `freedom`."""

    effect: ndarray
    se: ndarray
    freedom: ndarray

    @property
    def p_value(self) -> ndarray:
        return 2 * stdtr(self.freedom, -np.abs(self.effect) / self.se)

    @property
    def squared_z(self) -> ndarray:
        """Nearly that of the p-value, and far quicker to get (Wallace, 1959)."""
        return (self.freedom - 0.5) * np.log1p((self.effect / self.se) ** 2 / self.freedom)


def combined(parts: Sequence[Slopes]) -> Slopes:
    """Independent estimates, weighted by their precisions. The error allows for the weights' own (Meier, 1953)."""
    if len(parts) == 1:
        return parts[0]
    effect, se, freedom = (np.array([getattr(part, name) for part in parts]) for name in ("effect", "se", "freedom"))
    shares = (precision := (se.min(0) / se) ** 2) / precision.sum(0)
    variance = np.sum((shares * se) ** 2, axis=0) * (1 + 4 * np.sum(shares * (1 - shares) / freedom, axis=0))
    return Slopes(np.sum(shares * effect, axis=0), np.sqrt(variance), 1 / np.sum(shares**2 / freedom, axis=0))


def trend_in(level: ndarray) -> ndarray:
    """Orthonormal columns for a smooth function of the features' level. Too few features get none."""
    return span(np.vander((level - level.mean()) / (level.std() or 1), min(4, len(level) // FEATURES_PER_TERM)))


def moderated(
    variances: ndarray, freedom: int, trend: ndarray, most_worth: float = np.inf
) -> tuple[ndarray, ndarray, float]:
    """The variances shrunk to the usual ones along a `trend`; those; and the freedom they are worth (Smyth, 2004)."""
    if not trend.shape[1]:
        return np.maximum(variances, 1e-100), variances, 0.0
    # One feature that is the same in all donors would make all others look unalike.
    logs = np.log(np.maximum(variances, 1e-3 * np.median(variances) + 1e-100)) - digamma(freedom / 2)
    residuals, count = without(trend, logs), len(logs) - trend.shape[1]
    # The variance of the true logarithms, at least as large as its own standard error.
    chance = polygamma(1, freedom / 2)
    worth = 1 + 2 / max(residuals @ residuals / count - chance, chance * np.sqrt(2 / count))
    usual, worth = np.exp(logs - residuals + digamma(worth / 2)) * freedom / worth, min(worth, most_worth)
    return np.maximum((worth * usual + freedom * variances) / (worth + freedom), 1e-100), usual, worth


def _has_a_small_side(x: ndarray) -> bool:
    """Whether there are just two values, of which one is at least twice as common."""
    sizes = np.isclose(x, x.min()).sum(), np.isclose(x, x.max()).sum()
    return bool(sum(sizes) == len(x) and max(sizes) >= 2 * min(sizes))


def _freedom_by_side(is_above: ndarray, pull: ndarray, room: ndarray, squares: ndarray) -> ndarray:
    """Welch's: if a small side has nearly all the variance, only its rows count."""
    sides = np.array([is_above, ~is_above]) * pull[:, None]
    shares, variances = sides * room[:, None], sides @ squares
    rows = shares.sum(2) ** 2 / np.maximum(np.sum(shares**2, axis=2), 1e-300)
    variances = variances / np.maximum(variances.sum(1, keepdims=True), 1e-300)
    return 1 / np.maximum(np.sum(variances**2 / np.maximum(rows - 1, 1)[..., None], axis=1), 1e-300).ravel()


def slopes(
    values: ndarray,
    contrast: Contrast,
    weights: ndarray,
    *,
    least: ndarray | float = 0,
    trend: ndarray | None = None,
    most_worth: float = np.inf,
) -> Slopes:
    """Of `values` (donors, features) on the contrast's `x`. `weights` are one over the rows' sd, by feature or not.

    The weighted noise has a variance of at `least` this much. With a `trend`, variances are shrunk to it.
    """
    # As (sets of weights, donors, features that share them).
    values = (values * weights[:, None])[None] if weights.ndim == 1 else (values * weights).T[..., None]
    nuisance, x = contrast.weighted(np.atleast_2d(weights.T))
    length = np.linalg.norm(x, axis=1, keepdims=True)
    basis = np.concatenate([nuisance, (x / length)[..., None]], axis=2)
    fitted, room, freedom = basis.mT @ values, 1 - np.vecdot(basis, basis), contrast.freedom - 1
    squares = (values - basis @ fitted) ** 2
    pull = np.where(room > ZERO, basis[..., -1] ** 2 / np.maximum(room, ZERO), 0)
    scatter = np.sum(pull**2 * (2 * room - 1), axis=1) + np.sum((basis.mT * pull[:, None] @ basis) ** 2, axis=(1, 2))
    own_freedom = np.maximum(np.vecdot(pull, room) ** 2 / np.maximum(scatter, 1e-300), 1)
    pooled, by_row = squares.sum(1).ravel() / freedom, (pull[:, None] @ squares).ravel()
    worth = 0.0
    if trend is not None and trend.shape[1]:
        shrunk, usual, worth = moderated(pooled, freedom, trend, most_worth)
        # How much more the side that counts most varies, over all the features.
        excess = np.sum(by_row / shrunk) / max(np.sum(pooled / shrunk), 1e-300)
        pooled, by_row = shrunk, (worth * usual * excess + own_freedom * by_row) / (worth + own_freedom)
    elif _has_a_small_side(contrast.x):
        own_freedom = np.minimum(own_freedom, _freedom_by_side(contrast.x > contrast.x.mean(), pull, room, squares))
    effect, length = (fitted[:, -1] / length).ravel(), length.ravel()
    first, second = (
        Slopes(effect, np.sqrt(np.maximum(variance, least) + 1e-100) / length, np.broadcast_to(count, effect.shape))
        for variance, count in ((pooled, freedom + worth), (by_row, own_freedom + worth))
    )
    is_first = first.squared_z < second.squared_z
    return Slopes(effect, np.where(is_first, first.se, second.se), np.where(is_first, first.freedom, second.freedom))
