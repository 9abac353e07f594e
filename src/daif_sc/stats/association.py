"""Tests of factors against one column: numbers, labels, or times with events."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import betaincc, stdtr

from .cox import cox
from .groups import group_means, indicator, is_constant_within

MIN_UNITS = 4
MAX_LOG_HAZARD_RATIO = 10


@dataclass(frozen=True)
class Column:
    """Of the `kind` "numeric", "categorical" or "survival": numbers, codes, or times beside events."""

    kind: str
    values: ndarray

    def take(self, rows: ndarray) -> Column:
        return replace(self, values=self.values[rows])

    def varies_within(self, groups: ndarray) -> bool:
        return not is_constant_within(self.values, groups)

    def scores(self) -> ndarray:
        """What the factors are regressed on, as (rows, width). For survival these are the log-rank scores."""
        if self.kind == "numeric":
            return self.values[:, None]
        if self.kind == "categorical":
            levels = self.values[:, None] == np.unique(self.values)
            return levels[:, 1:] if levels.shape[1] == 2 else levels
        return -cox(np.zeros((len(self.values), 1)), self.values, np.ones(len(self.values)))[1]


@dataclass(frozen=True)
class Found:
    """An effect and a p-value for each factor, from this many independent units."""

    effect: ndarray
    p_value: ndarray
    n_units: int | ndarray

    @classmethod
    def nothing(cls, n_factors: int, n_units: int) -> Found:
        return cls(np.full(n_factors, np.nan), np.full(n_factors, np.nan), n_units)


def _unit_length(centred: ndarray) -> ndarray:
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _basis(centred: ndarray) -> ndarray:
    """Orthonormal columns that span these. A single column keeps its sign."""
    if centred.shape[1] == 1:
        return _unit_length(centred)
    squares, axes = np.linalg.eigh(centred.T @ centred)
    return _unit_length(centred @ axes[:, squares > 1e-10 * squares[-1]])


def _correlation(basis: ndarray, factors: ndarray) -> ndarray:
    """Of each factor of unit length with one column; with several, the multiple correlation, which has no sign."""
    products = basis.T @ factors
    return np.clip(products[0] if len(products) == 1 else np.linalg.norm(products, axis=0), -1, 1)


def _permutation_p(basis: ndarray, factors: ndarray) -> ndarray:
    """The F-test, with the degrees of freedom that give R² its variance under permutation (Box and Watson, 1962).

    A factor with a long tail meets a rare label by chance far more often than the plain test allows.
    """
    n, width = basis.shape
    leverage = np.sum(np.vecdot(basis, basis) ** 2) - width * (width + 2) * (n - 1) / (n * (n + 1))
    of_column = leverage * n * (n**2 - 1) / (width * (n - 1 - width) * (n - 3))
    of_factors = (n * (n + 1) * np.sum(factors**4, axis=0) - 3 * (n - 1)) * (n - 1) / ((n - 2) * (n - 3))
    excess = np.maximum(of_column * of_factors * (n - 3) / (2 * n * (n - 1)), 0)
    kept = np.maximum((n - 1 - 2 * excess) / ((n - 1) * (1 + excess)), 1e-9)
    return betaincc(kept * width / 2, kept * (n - 1 - width) / 2, _correlation(basis, factors) ** 2)


def _log_hazard_ratio(factor: ndarray, outcome: ndarray) -> float:
    """Of a Cox model on this factor alone."""
    from scipy.optimize import minimize_scalar

    def loss(slope: float) -> float:
        return cox(slope * factor[:, None], outcome, np.ones(len(factor)))[0]

    return minimize_scalar(loss, bounds=(-MAX_LOG_HAZARD_RATIO, MAX_LOG_HAZARD_RATIO)).x if factor.any() else 0.0


def _between(factors: ndarray, scores: ndarray, precision: ndarray | None = None) -> Found:
    """Each row is a unit. `precision` has the shape of `factors`, if the rows' differs."""
    n, scores = len(factors), scores.astype(float)
    if n < MIN_UNITS or not np.any(np.ptp(scores, axis=0) > 1e-12 * np.abs(scores).max(0)):
        return Found.nothing(factors.shape[1], n)
    basis, centred = _basis(scores - scores.mean(0)), _unit_length(factors - factors.mean(0))
    if basis.shape[1] >= n - 1:
        return Found.nothing(factors.shape[1], n)
    if precision is None:
        return Found(_correlation(basis, centred), _permutation_p(basis, centred), n)
    p_values = []
    for factor, weight in zip(centred.T, precision.T, strict=True):
        both = np.column_stack([basis, factor])
        both = (both - weight @ both / weight.sum()) * np.sqrt(weight)[:, None]
        p_values.append(_permutation_p(_basis(both[:, :-1]), _unit_length(both[:, -1:]))[0])
    return Found(_correlation(basis, centred), np.array(p_values), n)


def _precisions(factors: ndarray, means: ndarray, groups: ndarray) -> ndarray | None:
    """Of each group's means: one over the variance between groups plus that of a mean of so many cells.

    The former is the one at which the means scatter as much as their precisions say (Paule and Mandel, 1982). A group
    whose cells vary more than usual counts as they do, since one odd cell can make a small group's mean.
    """
    sizes = np.bincount(groups)[:, None]
    if len(sizes) == len(groups):
        return None
    squares = indicator(groups) @ (factors - means[groups]) ** 2
    within = np.maximum(squares / np.maximum(sizes - 1, 1), squares.sum(0) / (len(groups) - len(sizes)))
    low, high = np.zeros(means.shape[1]), 2 * means.var(0)
    for _ in range(30):
        precision = 1 / np.maximum((between := (low + high) / 2) + within / sizes, 1e-100)
        centred = means - np.sum(precision * means, axis=0) / precision.sum(0)
        is_low = np.sum(precision * centred**2, axis=0) > len(sizes) - 1
        low, high = np.where(is_low, between, low), np.where(is_low, high, between)
    return precision


def _between_units(factors: ndarray, column: Column, precision: ndarray | None = None) -> Found:
    """For a column with a value for each row of `factors`."""
    if len(factors) < MIN_UNITS:
        return Found.nothing(factors.shape[1], len(factors))
    found = _between(factors, column.scores(), precision)
    if column.kind != "survival" or np.isnan(found.p_value).all():
        return found
    scaled = _unit_length(factors - factors.mean(0)) * np.sqrt(len(factors))
    return replace(found, effect=np.array([_log_hazard_ratio(factor, column.values) for factor in scaled.T]))


def _within(factors: ndarray, column: Column, groups: ndarray) -> Found:
    """Each group gives a slope, and a t-test asks whether they agree. Of several labels the best counts, corrected."""
    scores, members = column.scores().astype(float), indicator(groups)
    varies = members @ (scores != scores[np.unique(groups, return_index=True)[1]][groups]).astype(float) > 0
    scores, factors = (own - group_means(own, groups)[groups] for own in (scores, factors))
    p_values = []
    for score, used in zip(scores.T, varies.T, strict=True):
        if (count := used.sum()) >= MIN_UNITS:
            # Over the root of the column's spread, a slope counts as much as its precision allows.
            slopes = (members @ (score[:, None] * factors))[used] / np.sqrt(members @ score**2)[used, None]
            t = slopes.mean(0) * np.sqrt(count) / np.maximum(slopes.std(0, ddof=1), 1e-300)
            p_values.append(2 * stdtr(count - 1, -np.abs(t)))
    if not p_values:
        return Found.nothing(factors.shape[1], int(varies.any(1).sum()))
    effect = _correlation(_basis(scores), _unit_length(factors))
    return Found(effect, np.minimum(len(p_values) * np.min(p_values, axis=0), 1), int(varies.any(1).sum()))


def _either(between: Found, within: Found, share: float) -> Found:
    """The better of two tests, by a Bonferroni correction that gives this `share` of the level to the first."""
    if np.isnan(between.p_value).all() or np.isnan(within.p_value).all():
        return within if np.isnan(between.p_value).all() else between
    first, second = between.p_value / max(share, 1e-300), within.p_value / max(1 - share, 1e-300)
    is_first = first < second
    effect, n = np.where(is_first, between.effect, within.effect), np.where(is_first, between.n_units, within.n_units)
    return Found(effect, np.minimum(np.minimum(first, second), 1), n)


def association(factors: ndarray, column: Column, groups: ndarray | None) -> Found:
    """`factors` are (rows, factors), without NaN. `groups` holds a code for each row, if rows are not independent."""
    factors = factors.astype(float)
    if groups is None or not len(groups):
        return _between_units(factors, column)
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    means = group_means(factors, groups)
    precision = _precisions(factors, means, groups)
    if not column.varies_within(groups):
        return _between_units(means, column.take(first), precision)
    scores = column.scores().astype(float)
    usual = group_means(scores, groups)
    # Each group counts once in the column's variance, between and within.
    apart, inside = usual.var(0).sum(), group_means((scores - usual[groups]) ** 2, groups).mean(0).sum()
    return _either(_between(means, usual, precision), _within(factors, column, groups), apart / (apart + inside))
