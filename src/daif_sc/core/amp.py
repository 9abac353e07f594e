"""Phase 4: approximate message passing within one fusion cluster.

With `W = V D / sqrt(n)` the model is `Y = amplitude * U W' + noise`, and the paper's recursion is symmetric:

    evidence about U:   b = Y W - U sum_j cov(w_j),   P = W'W
    evidence about W:   b = Y'U - W sum_i cov(u_i),   P = U'U

The subtracted terms are Onsager's, and the precisions are state evolution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..runtime.threads import parallel_map
from .data.tall import fill, inner, times
from .mixture.evidence import Evidence, Sample, columns_by_name, quantise
from .mixture.loadings import fit_loading_prior
from .mixture.posterior import Mixture, Posterior, posterior
from .mixture.prior import fit_prior
from .mixture.states import CellStates
from .spectral.estimate import AmpInput, Estimate

# After a squared move of the factors that is only this share of their posterior variance, the next makes no difference.
SETTLED = 0.1
# A change that is still this share of the last one is no longer convergence, but a creep along what the model lacks.
STALLED = 0.9


@dataclass(frozen=True)
class Iterate:
    """One modality's loadings (W), and the evidence about its cells that they give."""

    loadings: ndarray
    evidence: Evidence


@dataclass(frozen=True)
class History:
    """By iteration: each factor's mean square, and the relative change of the factors. Then why AMP stopped."""

    mean_square: ndarray
    change: ndarray
    stop: str

    @classmethod
    def joined(cls, parts: list[History]) -> History:
        """Of clusters that have become one. The longest run tells the change."""
        last = max(parts, key=lambda part: len(part.change))
        steps = np.arange(len(last.change))
        return replace(last, mean_square=np.hstack([part.mean_square.take(steps, 0, mode="clip") for part in parts]))


@dataclass(frozen=True)
class _Denoised:
    """By modality, the sums of its posterior covariances.

    `mean_square` has an entry for every factor of the cluster. `change` is that of the factors, relative to their size;
    they `are_settled` if it is small beside their uncertainty.
    """

    covariance_sums: dict[str, ndarray]
    mean_square: ndarray
    change: float
    are_settled: bool


def cell_step(data: AmpInput, prior: Mixture, features: Evidence, factors: ndarray) -> Iterate:
    """Denoise the loadings, and pass them to the cells. `factors` are those that gave the `features` evidence."""
    denoised, scale = posterior(prior, features), data.loading_scale
    loadings = denoised.mean * scale.astype(np.float32)
    onsager = (denoised.covariance_sums[0].sum(0) * np.outer(scale, scale) * data.noise_share).astype(np.float32)
    amplitude = data.matrix.amplitude[:, None].astype(np.float32)
    b = data.matrix.dot(loadings)
    fill(b, lambda rows: (b[rows] - (amplitude[rows] * factors[rows]) @ onsager) * amplitude[rows])
    return Iterate(loadings, Evidence.scaled(b, np.matmul(loadings.T, loadings, dtype=float), data.row_precision))


def feature_step(data: AmpInput, loadings: ndarray, factors: ndarray, covariance_sums: ndarray | None) -> Evidence:
    """Pass the denoised `factors` to the features, as evidence about the paper's V.

    `covariance_sums` are the factors' posterior covariances, summed over the cells of each distinct precision.
    They leave out the borrowed factors, which are held.
    """
    seen, scale = factors * data.matrix.amplitude[:, None].astype(np.float32), data.loading_scale
    b = data.matrix.tdot(seen)
    if covariance_sums is not None:
        onsager = np.tensordot(np.unique(quantise(data.row_precision[data.row_precision > 0])), covariance_sums, 1)
        b[:, : len(onsager)] -= times(loadings[:, : len(onsager)], onsager)
    b *= scale
    return Evidence.scaled(b.astype(np.float32), inner(seen, seen) * np.outer(scale, scale))


def run(
    estimates: dict[str, Estimate], cells: dict[str, ndarray], n_cells: int, states: CellStates, kind: str, n_iter: int
) -> tuple[dict[str, Iterate], History]:
    """Refine one cluster from its SVDs, and return the last iterates. A small panel keeps its estimate throughout.

    Borrowed factors stay the partner's scores. Under the noise edge, feeding back their own evidence drifts.
    """
    inputs = {name: estimate.amp for name, estimate in estimates.items() if estimate.amp is not None}
    ranks = {name: estimate.evidence.dim for name, estimate in estimates.items() if estimate.evidence.dim}
    iterates = {name: Iterate(estimate.loadings, estimate.evidence) for name, estimate in estimates.items()}
    factors = {name: data.factors.copy() for name, data in inputs.items()}
    found = parallel_map(lambda data: fit_loading_prior(data.features, kind), list(inputs.values()) if n_iter else [])
    loading_priors = dict(zip(inputs, found, strict=False))

    def own_evidence() -> Sample:
        evidence = {name: iterates[name].evidence.leading(rank) for name, rank in ranks.items()}
        return Sample(evidence, {name: cells[name] for name in ranks}, n_cells)

    def step(name: str) -> Iterate:
        data, sums = inputs[name], denoised.covariance_sums.get(name)
        features = feature_step(data, iterates[name].loadings, factors[name], sums)
        return cell_step(data, loading_priors[name], features, factors[name])

    prior = states.mixture
    if kind != "auto":
        prior = fit_prior(states.evidence(own_evidence(), ranks), kind, prior)
    denoised = _denoise_cells(prior, own_evidence(), estimates, factors)
    if not inputs or not n_iter:
        # Borrowed factors have no evidence yet. A step with a Gaussian prior gives it, and leaves the SVD as it is.
        for name, data in inputs.items():
            if data.n_borrowed:
                iterates[name] = cell_step(data, Mixture.standard(data.features.dim), data.features, data.factors)
        return iterates, History(denoised.mean_square[None], np.array([np.nan]), "settled" if n_iter else "n_iter")

    mean_squares, changes, is_settled = [], [np.inf], False
    while not is_settled and len(changes) <= n_iter:
        iterates |= dict(zip(inputs, parallel_map(step, list(inputs)), strict=True))
        denoised = _denoise_cells(prior, own_evidence(), estimates, factors)
        is_settled = denoised.are_settled or denoised.change > STALLED * changes[-1]
        mean_squares.append(denoised.mean_square)
        changes.append(denoised.change)
    return iterates, History(np.array(mean_squares), np.array(changes[1:]), "settled" if is_settled else "n_iter")


def _posterior(prior: Mixture, ranks: dict[str, int], sample: Sample) -> Posterior:
    return posterior(prior, sample.joined(ranks))


def _denoise_cells(
    prior: Mixture, sample: Sample, estimates: dict[str, Estimate], factors: dict[str, ndarray]
) -> _Denoised:
    """Overwrites the first columns of the `factors` (rows, rank) of the modalities that have any there."""
    ranks = {name: part.dim for name, part in sample.evidence.items()}
    sums = {name: np.zeros(part.precisions[0].shape) for name, part in sample.evidence.items()}
    # Borrowed factors keep their mean square of 1.
    squares = {name: 1.0 * (np.arange(estimate.rank) >= ranks.get(name, 0)) for name, estimate in estimates.items()}
    moved = size = 0.0
    for run, denoised in sample.map(partial(_posterior, prior, ranks)):
        for m, (name, columns) in enumerate(columns_by_name(ranks).items()):
            rows, amplitude = sample.rows[name][run], estimates[name].matrix.amplitude
            means, rows = denoised.mean[rows >= 0, columns], rows[rows >= 0]
            # Weighted as the SVD weighted the cells, for that is the mean that the model sets to 1.
            weights = (amplitude[rows] ** 2).astype(np.float32)
            squares[name][: ranks[name]] += weights @ means**2 / (amplitude @ amplitude)
            sums[name] += denoised.covariance_sums[m]
            if name in factors:
                before, factors[name][rows, : ranks[name]] = factors[name][rows, : ranks[name]], means
                size += float(np.vdot(before, before))
                moved += float(np.vdot(before := before - means, before))
    doubt = sum(np.trace(total.sum(0)) for name, total in sums.items() if name in factors)
    change = moved / max(size, 1e-60)
    return _Denoised(sums, np.concatenate(list(squares.values())), change**0.5, moved <= SETTLED * doubt)
