"""Tests of factors against one column: numbers, labels, or times with events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import stdtr

from ..core.data.tall import without
from .contrasts import MIN_FREEDOM, Contrast, Layout
from .cox import cox
from .groups import group_means, indicator
from .slopes import Slopes, combined, slopes

MAX_LOG_HAZARD_RATIO = 10


@dataclass(frozen=True)
class Found:
    """An effect and a p-value for each factor, from this many independent units."""

    effect: ndarray
    p_value: ndarray
    n_units: int

    @classmethod
    def nothing(cls, n_factors: int, n_units: int) -> Found:
        return cls(np.full(n_factors, np.nan), np.full(n_factors, np.nan), n_units)


def _unit_length(centred: ndarray) -> ndarray:
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _log_hazard_ratio(factor: ndarray, outcome: ndarray) -> float:
    """Of a Cox model on this factor alone."""
    from scipy.optimize import minimize_scalar

    def loss(slope: float) -> float:
        return cox(slope * factor[:, None], outcome, np.ones(len(factor)))[0]

    return minimize_scalar(loss, bounds=(-MAX_LOG_HAZARD_RATIO, MAX_LOG_HAZARD_RATIO)).x if factor.any() else 0.0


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


def _slopes(factors: ndarray, groups: ndarray, contrast: Contrast) -> Slopes:
    """`groups` are codes from 0. Between them, each counts by the precision of its mean."""
    precision = None if contrast.is_within else _precisions(factors, group_means(factors, groups), groups)
    weights = np.ones(len(contrast.x)) if precision is None else np.sqrt(precision / precision.max(0))[contrast.donors]
    return slopes(contrast.mixing @ factors, contrast, weights)


def _correlation(factors: ndarray, layout: Layout, contrast: Contrast) -> ndarray:
    """Of the groups' means; or of the rows, each from its group's mean."""
    both = np.column_stack([layout.score, factors])
    if contrast.is_within:
        both = _unit_length(both - group_means(both, layout.donors)[layout.donors])
    else:
        both = _unit_length(without(contrast.nuisance, contrast.mixing @ both))
    return np.clip(both[:, 0] @ both[:, 1:], -1, 1)


def association(factors: ndarray, score: ndarray, groups: ndarray) -> Found:
    """`factors` are (rows, factors), without NaN. Rows with the same code in `groups` are not independent."""
    groups = np.unique(groups, return_inverse=True)[1]
    layout = Layout(groups, score, np.zeros((len(score), 0)))
    if not (contrasts := layout.testable()):
        return Found.nothing(factors.shape[1], layout.n_donors([]))
    parts = [_slopes(factors, groups, contrast) for contrast in contrasts]
    correlations = np.array([_correlation(factors, layout, contrast) for contrast in contrasts])
    surest = np.argmin([part.se for part in parts], axis=0)
    return Found(correlations[surest, np.arange(len(surest))], combined(parts).p_value, layout.n_donors(contrasts))


def correlation_ratio(factors: ndarray, labels: ndarray, groups: ndarray) -> ndarray:
    """From 0 to 1: within the groups if the labels differ there, and otherwise between their means."""
    labels, groups = (np.unique(codes, return_inverse=True)[1] for codes in (labels, groups))
    members, means = indicator(groups), group_means(factors, groups)
    table = members @ indicator(labels).T
    if table.nnz == len(means):
        factors, labels, table = means - means.mean(0), table.indices, table[:0]
    else:
        factors = factors - means[groups]
    sums = indicator(labels) @ _unit_length(factors)
    squares = np.diag(np.bincount(labels)) - (table.T @ (table / np.maximum(table.sum(1), 1)[:, None])).toarray()
    return np.sqrt(np.clip(np.sum(sums * (np.linalg.pinv(squares, rtol=1e-10) @ sums), axis=0), 0, 1))


def survival_association(factors: ndarray, outcome: ndarray) -> Found:
    """Cox's score test, for independent rows with an `outcome` of times and events.

    Its variance comes from those at risk at each event, so censoring may depend on the factor. It is the larger of the
    model's own and of Lin and Wei's (1989), since a long tail defeats the first and few events the second.
    """
    order = np.argsort(outcome[:, 0])
    (time, event), n = outcome[order].T, len(order)
    first, last = time.searchsorted(time), time.searchsorted(time, "right") - 1
    if n <= MIN_FREEDOM or not np.any(event * (first < n - 1)) or np.ptp(outcome, axis=0).max() == 0:
        return Found.nothing(factors.shape[1], n)
    scaled = _unit_length(factors - factors.mean(0)) * np.sqrt(n)
    values, at_risk = scaled[order], (n - first)[:, None]
    mean, square = (np.cumsum(values[::-1] ** power, axis=0)[::-1][first] / at_risk for power in (1, 2))
    hazard, tied = event[:, None] / at_risk, np.bincount(first, event)[first]
    shares = event[:, None] * (values - mean)
    shares -= values * np.cumsum(hazard, axis=0)[last] - np.cumsum(hazard * mean, axis=0)[last]
    by_model = (event * (n - first - tied) / np.maximum(n - first - 1, 1)) @ (square - mean**2)
    variance = np.maximum(by_model, np.sum((shares - shares.mean(0)) ** 2, axis=0))
    p_values = 2 * stdtr(n - 1, -np.abs(shares.sum(0)) / np.sqrt(np.maximum(variance, 1e-300)))
    return Found(np.array([_log_hazard_ratio(factor, outcome) for factor in scaled.T]), p_values, n)
