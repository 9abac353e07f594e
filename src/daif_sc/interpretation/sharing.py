"""How much of a modality's signal is predicted by other modalities, and how much only it sees.

The joint prior was fitted to these very cells, so it would find some dependence in any. Here a kernel ridge is fitted
anew, on inputs that know nothing of the target, and each cell is predicted from all the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from ..core.data.sampling import sampled
from ..core.fitted import Model
from ..core.fusion.clustering import MIN_SHARED_CELLS
from ..core.mixture.evidence import Sample
from ..core.mixture.posterior import posterior
from ..core.mixture.subsample import SAMPLED_CELLS
from .signal import Signal, covariance

LANDMARKS = 400
# Relative to the total variance of the kernel's features. The first leaves nothing but the mean.
PENALTIES = np.r_[np.inf, np.geomspace(1, 1e-6, 19)]


def _kernel_features(x: ndarray) -> ndarray:
    """A linear kernel plus a Gaussian one, by Nyström's method on the first rows."""
    squares = cdist(x, x[:LANDMARKS], "sqeuclidean")
    # The mean squared distance is twice the total variance.
    variance = max(float(x.var(0).sum()), 1e-30)
    kernel = np.exp(-squares / (2 * variance))
    values, vectors = np.linalg.eigh(kernel[:LANDMARKS])
    kept = values > 1e-8 * values[-1]
    return np.hstack([x / np.sqrt(variance), kernel @ (vectors[:, kept] / np.sqrt(values[kept]))])


def held_out_errors(x: ndarray, y: ndarray, weight: ndarray) -> tuple[ndarray, ndarray]:
    """The covariance of the leave-one-out errors of `y` (rows, rank): about its mean, and about the best ridge."""
    share, features = weight / weight.sum(), _kernel_features(x)
    features, y = ((values - share @ values) * np.sqrt(share)[:, None] for values in (features, y))
    squares, axes = np.linalg.eigh(features.T @ features)
    scores = features @ axes  # (rows, axes), orthogonal
    products, leverages, errors = scores.T @ y, scores**2, []
    for penalty in PENALTIES * max(squares.sum(), 1e-30):
        inverse = 1 / (squares + penalty)
        residuals = (y - scores @ (products * inverse[:, None])) / (1 - share - leverages @ inverse)[:, None]
        errors.append(residuals.T @ residuals)
    return errors[0], min(errors, key=np.trace)


def _resolved(signal: ndarray, noise: ndarray) -> float:
    """The variance that the best linear estimate recovers of a signal with this covariance, through this noise."""
    values, vectors = np.linalg.eigh(signal)
    signal = (vectors * np.maximum(values, 0)) @ vectors.T
    return float(np.trace(signal @ np.linalg.pinv(signal + noise, hermitian=True) @ signal))


@dataclass(frozen=True)
class Sharing:
    """The reference's cells, with `priorities` that say which of them a subsample takes."""

    model: Model
    sample: Sample
    priorities: ndarray

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Without the technical factors, which are no information about the cells."""
        modalities = self.model.modalities.items()
        return {name: Signal.of(self.sample, name, found.loadings, ~found.is_technical) for name, found in modalities}

    def _inputs(self, name: str, cells: ndarray) -> ndarray:
        """Factors from this modality alone, each weighted by its information. No component of the prior enters."""
        fitted = self.model.modalities[name]
        evidence = self.sample.joined({name: fitted.rank}).take(cells)
        factors = posterior(self.model.marginal(name).gaussian(), evidence).mean
        return factors * np.sqrt(np.log1p(np.sum(fitted.loadings**2, axis=0)))

    def split(self, target: str, sources: Sequence[str]) -> tuple[float, float]:
        """The share of the `target`'s signal that the `sources` predict, and the share that its own evidence adds.

        NaN if too few cells have the target and a source, or if those show no signal.
        """
        if not sources:
            return 0.0, self.own(target)
        signal = self.signals[target]
        is_paired = signal.is_measured & np.any([self.signals[name].is_measured for name in sources], axis=0)
        if len(cells := sampled(self.priorities, SAMPLED_CELLS, is_paired)) < MIN_SHARED_CELLS:
            return np.nan, np.nan
        inputs, noise = np.hstack([self._inputs(name, cells) for name in sources]), signal.noise(cells)
        before, after = held_out_errors(inputs, signal.values[cells], signal.weight[cells])
        if (total := np.trace(before - noise)) <= 0:
            return np.nan, np.nan
        shared = min(float(np.trace(before - after) / total), 1.0)
        return shared, min(_resolved(after - noise, noise) / total, 1 - shared)

    def own(self, name: str) -> float:
        """The share of a modality's signal that its own evidence recovers: the variance of the posterior mean."""
        signal, fitted = self.signals[name], self.model.modalities[name]
        if len(cells := sampled(self.priorities, SAMPLED_CELLS, signal.is_measured)) < MIN_SHARED_CELLS:
            return np.nan
        found = posterior(self.model.marginal(name), self.sample.joined({name: fitted.rank}).take(cells))
        loadings = fitted.loadings * ~fitted.is_technical
        gram = loadings.T @ loadings
        known = np.sum(gram * covariance(found.mean, found.mean, np.ones(len(cells))))
        return float(known / (known + np.sum(gram * found.covariance_sums[0].sum(0)) / len(cells)))


def factor_signals(model: Model, name: str) -> ndarray:
    """The variance that each factor gives to the whitened features, in units of one feature's noise."""
    variances = np.diag(model.marginal(name).gaussian().covariances[0])
    return np.sum(model.modalities[name].loadings ** 2, axis=0) * variances
