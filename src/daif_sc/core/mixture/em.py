"""EM for a Gaussian mixture that is seen through known Gaussian noise.

The complete data is a row's component and its latent vector *as the best-measured row would see it*, with the
noise of `Evidence.ceiling`. Extreme deconvolution (Bovy, Hogg and Roweis) takes the noiseless vector instead; it
climbs the same likelihood, but stalls as a covariance nears zero, which is where discrete cell states lie.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from ...runtime.threads import BLOCK_ROWS, parallel_map
from .evidence import Evidence, split
from .posterior import Conditional, Mixture, applied, map_rows
from .shares import totals

T = TypeVar("T")

# Takes scatter matrices (in units of the noise), their row counts and the whitening map to covariances.
Constraint = Callable[[ndarray, ndarray, ndarray], ndarray]


@dataclass(frozen=True)
class Statistics:
    """Sums over rows, by component: of 1, of the score `g` in the mean, and of `gg'` less its expectation."""

    log_likelihood: float
    counts: ndarray
    scores: ndarray
    excess: ndarray


def _summed(function: Callable[[T], tuple[Any, ...]], items: Sequence[T], is_heavy: bool) -> list[Any]:
    sums: list[Any] = []
    for parts in parallel_map(function, items) if is_heavy else map(function, items):
        sums = [total + part for total, part in zip(sums, parts, strict=True)] if sums else list(parts)
    return sums


def expect(prior: Mixture, evidence: Evidence) -> Statistics:
    """The E step. The cores share the groups of one precision, or the rows if there is only one group."""
    is_heavy = prior.is_heavy_on(evidence)

    def of_group(group: int) -> tuple[float, ndarray, ndarray, ndarray]:
        conditional = Conditional.of(prior, evidence.precision(evidence.codes[evidence.groups[group][0]]))
        pulled = prior.means @ conditional.precision

        def of_rows(rows: ndarray) -> tuple[float, ndarray, ndarray, ndarray | int]:
            shares, fits = conditional.responsibilities(b := evidence.b[rows])
            if evidence.weight is not None:
                shares *= evidence.weight[rows, None].astype(shares.dtype)
                fits *= evidence.weight[rows]
            components = zip(shares.T, pulled, strict=True)
            scatter = 0 if prior.is_tied else np.array([_scatter(b, *component) for component in components])
            return fits.sum(), shares.sum(0, dtype=float), totals(shares, b), scatter

        fit, counts, sums, second = _summed(of_rows, split(evidence.groups[group], BLOCK_ROWS), is_heavy)
        first, sizes = sums - counts[:, None] * pulled, counts
        if prior.is_tied:
            squares, sizes = evidence.squares(group), counts.sum(keepdims=True)
            fit += np.vdot(conditional.covariances, squares) / 2
            cross = (sums + first).T @ pulled / 2
            second = (squares - cross - cross.T)[None]
        gain = np.eye(evidence.dim) - conditional.precision @ conditional.covariances
        excess = gain @ (second @ gain.mT - sizes[:, None, None] * conditional.precision)
        return fit, counts, applied(gain, first), excess

    return Statistics(*_summed(of_group, range(len(evidence.groups)), is_heavy))


def log_likelihood(prior: Mixture, evidence: Evidence) -> float:
    """Up to a term that is free of the prior."""

    def fits(conditional: Conditional, rows: ndarray, b: ndarray) -> ndarray:
        common = np.vecdot(b @ conditional.covariances[0], b) / 2 if prior.is_tied else 0
        return conditional.responsibilities(b)[1] + common

    weights = evidence.row_weights
    return float(sum(weights[rows] @ values for rows, values in map_rows(fits, prior, evidence)))


def _scatter(b: ndarray, share: ndarray, centre: ndarray) -> ndarray:
    rows = np.flatnonzero(share > 1e-6)
    residual = (b[rows] - centre) * np.sqrt(share[rows, None])
    return residual.T @ residual


def maximise(prior: Mixture, statistics: Statistics, evidence: Evidence, constraint: Constraint) -> Mixture:
    """The M step, in coordinates where the best-measured row has unit noise."""
    whiten, restore = evidence.whitening
    counts = np.maximum(statistics.counts, 1e-10)
    spread = whiten.T @ prior.covariances @ whiten + np.eye(len(whiten))
    steps = applied(spread, statistics.scores @ restore / counts[:, None])
    if prior.is_tied:
        sizes, moved = counts.sum(keepdims=True), (steps.T * (counts / counts.sum())) @ steps
    else:
        sizes, moved = counts, steps[:, :, None] * steps[:, None]
    lift = spread @ restore.T
    scatter = spread + lift @ statistics.excess @ lift.mT / sizes[:, None, None] - moved
    covariances = constraint((scatter + scatter.mT) / 2, sizes, whiten)
    return Mixture(counts / counts.sum(), prior.means + steps @ restore.T, restore @ covariances @ restore.T)


def free(scatter: ndarray, sizes: ndarray, whiten: ndarray) -> ndarray:
    """The maximum-likelihood covariances: whatever exceeds the noise."""
    values, vectors = np.linalg.eigh(scatter)
    return (vectors * np.maximum(values - 1, 0)[:, None]) @ vectors.mT


def point_masses(scatter: ndarray, sizes: ndarray, whiten: ndarray) -> ndarray:
    return np.zeros_like(scatter)


def isotropic(scatter: ndarray, sizes: ndarray, whiten: ndarray) -> ndarray:
    """The best multiple of the identity for each component, from a fine grid."""
    strengths = np.sum(whiten**2, axis=0)
    grid = np.r_[0, np.geomspace(1e-5, 1e3, 400)]
    spread = 1 + np.outer(strengths, grid)
    loss = np.log(spread).sum(0) + np.diagonal(scatter, axis1=1, axis2=2) @ (1 / spread)
    return grid[loss.argmin(1), None, None] * np.diag(strengths)


def fit(
    prior: Mixture, evidence: Evidence, constraint: Constraint, *, max_steps: int, tolerance: float = 1e-3
) -> tuple[Mixture, float]:
    """Step until the log-likelihood gains less than `tolerance` a row. Returns the mixture and its log-likelihood."""
    statistics = expect(prior, evidence)
    for _ in range(max_steps):
        before = statistics.log_likelihood
        prior = maximise(prior, statistics, evidence, constraint)
        statistics = expect(prior, evidence)
        if abs(statistics.log_likelihood - before) < tolerance * len(evidence):
            break
    return prior, statistics.log_likelihood
