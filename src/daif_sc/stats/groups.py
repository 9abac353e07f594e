"""Cells that are not independent: how alike those of one group are, and what each then counts as evidence."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray


def indicator(codes: ndarray) -> sp.csr_array:
    """Ones at (code, row)."""
    return sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def group_means(values: ndarray, groups: ndarray) -> ndarray:
    """The means of (cells, columns) by group, over the entries that are not NaN. Codes run from 0 without a gap."""
    members, known = indicator(groups), ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return (members @ np.where(known, values, 0)) / (members @ known.astype(float))


def is_constant_within(values: ndarray, groups: ndarray) -> bool:
    _, first, index = np.unique(groups, return_index=True, return_inverse=True)
    return np.array_equal(values, values[first][index])


def intraclass_correlation(values: Any, groups: ndarray) -> float:
    """The share of the variance of (cells, columns), dense or sparse, that lies between groups, by one-way ANOVA."""
    sizes, n = np.bincount(groups), len(groups)
    if len(sizes) in (1, n):
        return 0.0
    values = values if sp.issparse(values) else values - values.mean(0)
    sums = indicator(groups) @ values
    explained = np.sum((sums**2).sum(1) / sizes)
    between = (explained - np.sum(sums.sum(0) ** 2) / n) / (len(sizes) - 1)
    within = max((values**2).sum() - explained, 0) / (n - len(sizes))
    typical_size = (n - sizes @ sizes / n) / (len(sizes) - 1)
    return float(np.clip(round((between - within) / max(between + (typical_size - 1) * within, 1e-300), 9), 0, 1))


def evidence_weights(groups: ndarray, correlation: float) -> ndarray:
    """One over each cell's design effect. At a correlation of 1 a group's weights add up to 1, and at 0 each is 1."""
    return 1 / (1 + (np.bincount(groups)[groups] - 1) * correlation)
