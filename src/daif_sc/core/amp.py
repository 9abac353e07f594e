"""Phase 4: approximate message passing within one fusion cluster.

With `W = V D / sqrt(n)` the model is `Y = amplitude * U W' + noise`, and the paper's recursion is symmetric:

    evidence about U:   b = Y W - U sum_j cov(w_j),   P = W'W
    evidence about W:   b = Y'U - W sum_i cov(u_i),   P = U'U

The subtracted terms are Onsager's, and the precisions are state evolution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .mixture.evidence import Evidence, join, quantise
from .mixture.posterior import Mixture, posterior
from .mixture.prior import first_prior, fit_loading_prior
from .spectral.estimate import AmpInput, Estimate

# The relative change of the factors below which further iterations make no difference.
SETTLED = 0.02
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


@dataclass(frozen=True)
class _Denoised:
    """By position in the cluster, each modality's factors (rows, rank) and the sums of their covariances.

    `mean_square` has an entry for every factor of the cluster.
    """

    factors: dict[int, ndarray]
    covariance_sums: list[ndarray]
    mean_square: ndarray


def cell_step(data: AmpInput, prior: Mixture, features: Evidence, factors: ndarray) -> Iterate:
    """Denoise the loadings, and pass them to the cells. `factors` are those that gave the `features` evidence."""
    denoised, scale = posterior(prior, features), data.loading_scale
    loadings = denoised.mean * scale
    onsager = denoised.covariance_sums[0].sum(0) * np.outer(scale, scale) * data.noise_share
    amplitude = data.matrix.amplitude[:, None].astype(np.float32)
    b = data.matrix.dot(loadings)
    b -= (amplitude * factors) @ onsager.astype(np.float32)
    b *= amplitude
    return Iterate(loadings, Evidence.scaled(b, loadings.T @ loadings, data.row_precision))


def feature_step(data: AmpInput, loadings: ndarray, factors: ndarray, covariance_sums: ndarray) -> Evidence:
    """Pass the denoised `factors` to the features, as evidence about the paper's V.

    `covariance_sums` are the factors' posterior covariances, summed over the cells of each distinct precision.
    """
    onsager = np.tensordot(np.unique(quantise(data.row_precision[data.row_precision > 0])), covariance_sums, 1)
    seen, scale = factors * data.matrix.amplitude[:, None].astype(np.float32), data.loading_scale
    b = data.matrix.tdot(seen) - loadings @ onsager
    return Evidence.scaled(b * scale, (seen.T @ seen) * np.outer(scale, scale))


def run(
    estimates: Sequence[Estimate], cells: Sequence[ndarray], keys: ndarray, kind: str, n_iter: int
) -> tuple[list[Iterate], Mixture, History]:
    """Refine one cluster. Returns its last iterates, the start for `final_prior`, and the history.

    The cells' prior is fitted once the loadings have been denoised, which gives it sharper evidence than the SVD.
    """
    inputs = {m: estimate.amp for m, estimate in enumerate(estimates) if estimate.amp is not None and n_iter}
    loading_priors = {m: fit_loading_prior(data.features, kind) for m, data in inputs.items()}
    iterates = _first_iterates(estimates, inputs, loading_priors)
    prior, start = first_prior(_joined(iterates, cells, len(keys)), kind, keys)

    denoised = _denoise_cells(prior, _joined(iterates, cells, len(keys)), estimates, cells)
    mean_squares, changes = [denoised.mean_square], [np.nan]
    stop = "settled" if n_iter and not inputs else "n_iter"
    while stop == "n_iter" and len(changes) < n_iter:
        iterates, previous = _next_iterates(iterates, inputs, loading_priors, denoised), denoised.factors
        denoised = _denoise_cells(prior, _joined(iterates, cells, len(keys)), estimates, cells)
        mean_squares.append(denoised.mean_square)
        changes.append(_relative_change(denoised.factors, previous))
        stop = "settled" if changes[-1] < SETTLED or changes[-1] > STALLED * changes[-2] else "n_iter"
    return iterates, start, History(np.array(mean_squares), np.array(changes), stop)


def _first_iterates(
    estimates: Sequence[Estimate], inputs: dict[int, AmpInput], priors: dict[int, Mixture]
) -> list[Iterate]:
    """From the SVD's evidence about the loadings. A small panel keeps its estimate throughout."""
    iterates = [Iterate(estimate.loadings, estimate.evidence) for estimate in estimates]
    for m, data in inputs.items():
        iterates[m] = cell_step(data, priors[m], data.features, data.factors)
    return iterates


def _next_iterates(
    iterates: list[Iterate], inputs: dict[int, AmpInput], priors: dict[int, Mixture], denoised: _Denoised
) -> list[Iterate]:
    following = list(iterates)
    for m, data in inputs.items():
        factors, covariance_sums = _hold_borrowed(data, denoised.factors[m], denoised.covariance_sums[m])
        features = feature_step(data, iterates[m].loadings, factors, covariance_sums)
        following[m] = cell_step(data, priors[m], features, factors)
    return following


def _hold_borrowed(data: AmpInput, factors: ndarray, covariance_sums: ndarray) -> tuple[ndarray, ndarray]:
    """Borrowed factors stay the partner's scores. Under the noise edge, feeding back their own evidence drifts."""
    is_own = np.arange(factors.shape[1]) < factors.shape[1] - data.n_borrowed
    return np.where(is_own, factors, data.factors), covariance_sums * np.outer(is_own, is_own)


def _joined(iterates: Sequence[Iterate], cells: Sequence[ndarray], n_cells: int) -> Evidence:
    return join([iterate.evidence for iterate in iterates], cells, n_cells)


def _denoise_cells(
    prior: Mixture, evidence: Evidence, estimates: Sequence[Estimate], cells: Sequence[ndarray]
) -> _Denoised:
    denoised, factors, squares = posterior(prior, evidence), {}, []
    for m, (estimate, rows, columns) in enumerate(zip(estimates, cells, evidence.slices, strict=True)):
        # Weighted as the SVD weighted the cells, for that is the mean that the model sets to 1.
        weight = np.zeros(len(evidence), np.float32)
        weight[rows] = estimate.matrix.amplitude**2
        own = denoised.mean[:, columns]
        squares.append(np.einsum("i,ij,ij->j", weight, own, own) / weight.sum())
        if estimate.amp is not None:
            factors[m] = own[rows]
    return _Denoised(factors, denoised.covariance_sums, np.concatenate(squares))


def _relative_change(factors: dict[int, ndarray], previous: dict[int, ndarray]) -> float:
    moved, size = np.linalg.norm(
        [[np.linalg.norm(factors[m] - u), np.linalg.norm(u)] for m, u in previous.items()], axis=0
    )
    return float(moved / max(size, 1e-30))
