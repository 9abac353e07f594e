"""Tests of factors against one column: numbers, labels, or times with events."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import stdtr

from ..core.data.tall import without
from .contrasts import MIN_FREEDOM, Contrast, Layout, span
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


def _precisions(factors: ndarray, groups: ndarray) -> ndarray:
    """Of each group's means: one over the variance between groups plus that of a mean of so many cells.

    The former is the one at which the means scatter as much as their precisions say (Paule and Mandel, 1982). A group
    whose cells vary more than usual counts as they do, since one odd cell can make a small group's mean.
    """
    sizes, means = np.bincount(groups)[:, None], group_means(factors, groups)
    squares = indicator(groups) @ (factors - means[groups]) ** 2
    within = np.maximum(squares / np.maximum(sizes - 1, 1), squares.sum(0) / (len(groups) - len(sizes)))
    low, high = np.zeros(means.shape[1]), 2 * means.var(0)
    for _ in range(30):
        precision = 1 / np.maximum((between := (low + high) / 2) + within / sizes, 1e-100)
        centred = means - np.sum(precision * means, axis=0) / precision.sum(0)
        is_low = np.sum(precision * centred**2, axis=0) > len(sizes) - 1
        low, high = np.where(is_low, between, low), np.where(is_low, high, between)
    return precision


def _correlation(rows: ndarray, layout: Layout, contrast: Contrast) -> ndarray:
    """Of the groups' means, or of the rows within their groups, beyond the covariates."""
    both = np.column_stack([layout.score, rows])
    if contrast.is_within:
        both, covariates = (
            part - group_means(part, layout.donors)[layout.donors] for part in (both, layout.covariates)
        )
        both = _unit_length(without(span(covariates), both))
    else:
        both = _unit_length(without(contrast.nuisance, contrast.mixing @ both))
    return np.clip(both[:, 0] @ both[:, 1:], -1, 1)


@dataclass(frozen=True)
class Grouped:
    """The `rows` to test, which are cells or samples; their `groups` from 0; and the `weights` of the groups' means."""

    rows: ndarray
    groups: ndarray
    weights: ndarray | None

    @classmethod
    def of(cls, factors: ndarray, groups: ndarray, samples: ndarray | None = None) -> Grouped:
        """`factors` are (cells, factors), without NaN. Cells of one group are not independent. `samples` run from 0."""
        names, groups = np.unique(groups, return_inverse=True)
        weights = None
        if len(names) < len(groups):
            weights = np.sqrt((precision := _precisions(factors, groups)) / precision.max(0))
        if samples is None:
            return cls(factors, groups, weights)
        return cls(group_means(factors, samples), groups[np.unique(samples, return_index=True)[1]], weights)

    def _slopes(self, contrast: Contrast) -> Slopes:
        weights = (
            np.ones(len(contrast.x)) if contrast.is_within or self.weights is None else self.weights[contrast.donors]
        )
        return slopes(contrast.mixing @ self.rows, contrast, weights)

    def test(self, score: ndarray, covariates: ndarray | None = None, has_effect: bool = True) -> Found:
        """Against a `score` for each row, which is NaN for those that have no part."""
        layout = Layout(self.groups, score, np.zeros((len(score), 0)) if covariates is None else covariates)
        if not (takes_part := ~np.isnan(score)).all():
            part = replace(self, rows=self.rows[takes_part], groups=self.groups[takes_part])
            return part.test(score[takes_part], layout.covariates[takes_part], has_effect)
        if not (contrasts := layout.testable()):
            return Found.nothing(self.rows.shape[1], layout.n_donors([]))
        parts = list(map(self._slopes, contrasts))
        found, effect = combined(parts).p_value, np.full(self.rows.shape[1], np.nan)
        if has_effect:
            layout = replace(layout, donors=np.unique(self.groups, return_inverse=True)[1])
            correlations = np.array([_correlation(self.rows, layout, contrast) for contrast in contrasts])
            effect = correlations[np.argmin([part.se for part in parts], axis=0), np.arange(len(found))]
        return Found(effect, found, layout.n_donors(contrasts))

    def test_labels(self, labels: ndarray, covariates: ndarray | None = None) -> Found:
        """The clearest of the labels against the rest, by Bonferroni. The effect is the correlation ratio."""
        if covariates is None and self.groups.max(initial=0) + 1 == len(labels):
            p_values, n_units = _against_rest(self.rows, np.unique(labels, return_inverse=True)[1]), len(labels)
        else:
            found = [self.test(1.0 * (labels == label), covariates, False) for label in np.unique(labels)]
            p_values = np.array([each.p_value for each in found if not np.isnan(each.p_value).all()])
            n_units = max((each.n_units for each in found), default=0)
        if not len(p_values):
            return Found.nothing(self.rows.shape[1], n_units)
        p_values = np.minimum(len(p_values) * p_values.min(0), 1)
        return Found(correlation_ratio(self.rows, labels, self.groups), p_values, n_units)


def _against_rest(rows: ndarray, labels: ndarray) -> ndarray:
    """What `slopes` gives for independent rows, Student's and Welch's tests, for all the labels in one pass."""
    members, rows, n = indicator(labels), rows - rows.mean(0), len(rows)
    by_label = members.sum(1)[:, None], members @ rows, members @ rows**2
    is_testable = (np.minimum(by_label[0], n - by_label[0]) > 1)[:, 0]
    sizes, sums, squares = (np.array([part, part.sum(0) - part])[:, is_testable] for part in by_label)
    difference, squares = np.abs(np.subtract(*sums / sizes)), np.maximum(squares - sums**2 / sizes, 1e-100)
    apart, pooled = squares / (sizes - 1) / sizes, squares.sum(0) / (n - 2) * np.sum(1 / sizes, axis=0)
    welch, alike = (np.sum((part / part.sum(0)) ** 2 / (sizes - 1), axis=0) for part in (apart, 1 / sizes))
    freedom = 1 / np.maximum(welch * (sizes.max(0) >= 2 * sizes.min(0)), alike)
    return 2 * np.maximum(
        stdtr(n - 2, -difference / np.sqrt(pooled)), stdtr(freedom, -difference / np.sqrt(apart.sum(0)))
    )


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
