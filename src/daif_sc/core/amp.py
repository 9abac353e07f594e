"""Phase 4: approximate message passing within one fusion cluster.

With `W = V D / sqrt(n)` the model is `Y = amplitude * U W' + noise`, and the paper's recursion is symmetric:

    evidence about U:   b = Y W - U sum_j cov(w_j),   P = W'W
    evidence about W:   b = Y'U - W sum_i cov(u_i),   P = U'U

The subtracted terms are Onsager's, and the precisions are state evolution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from .mixture.evidence import Evidence, Sample, column_slices, join, quantise
from .mixture.posterior import Mixture, Posterior, posterior
from .mixture.prior import first_prior, fit_loading_prior
from .spectral.estimate import AmpInput, Estimate
from .spectral.tall import fill

# A squared move of the factors that is only this share of their posterior variance makes no difference.
SETTLED = 0.05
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
    """By position in the cluster, the sums of each modality's posterior covariances.

    `mean_square` has an entry for every factor of the cluster. `change` is that of the factors, relative to their size;
    they `are_settled` if it is small beside their uncertainty.
    """

    covariance_sums: list[ndarray]
    mean_square: ndarray
    change: float
    are_settled: bool


def cell_step(data: AmpInput, prior: Mixture, features: Evidence, factors: ndarray) -> Iterate:
    """Denoise the loadings, and pass them to the cells. `factors` are those that gave the `features` evidence."""
    denoised, scale = posterior(prior, features), data.loading_scale
    loadings = denoised.mean * scale
    onsager = (denoised.covariance_sums[0].sum(0) * np.outer(scale, scale) * data.noise_share).astype(np.float32)
    amplitude = data.matrix.amplitude[:, None].astype(np.float32)
    b = data.matrix.dot(loadings)
    fill(b, lambda rows: (b[rows] - (amplitude[rows] * factors[rows]) @ onsager) * amplitude[rows])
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
    prior, start = first_prior(join([own.evidence for own in iterates], cells, len(keys)), kind, keys)

    factors = {m: np.zeros(data.factors.shape, np.float32) for m, data in inputs.items()}
    denoised = _denoise_cells(prior, iterates, estimates, cells, len(keys), factors)
    mean_squares, changes = [denoised.mean_square], [np.nan]
    stop = "settled" if n_iter and not inputs else "n_iter"
    while stop == "n_iter" and len(changes) < n_iter:
        for m, data in inputs.items():
            held, covariance_sums = _hold_borrowed(data, factors[m], denoised.covariance_sums[m])
            features = feature_step(data, iterates[m].loadings, held, covariance_sums)
            iterates[m] = cell_step(data, loading_priors[m], features, held)
        denoised = _denoise_cells(prior, iterates, estimates, cells, len(keys), factors)
        mean_squares.append(denoised.mean_square)
        changes.append(denoised.change)
        stop = "settled" if denoised.are_settled or changes[-1] > STALLED * changes[-2] else "n_iter"
    return iterates, start, History(np.array(mean_squares), np.array(changes), stop)


def _first_iterates(
    estimates: Sequence[Estimate], inputs: dict[int, AmpInput], priors: dict[int, Mixture]
) -> list[Iterate]:
    """From the SVD's evidence about the loadings. A small panel keeps its estimate throughout."""
    iterates = [Iterate(estimate.loadings, estimate.evidence) for estimate in estimates]
    for m, data in inputs.items():
        iterates[m] = cell_step(data, priors[m], data.features, data.factors)
    return iterates


def _hold_borrowed(data: AmpInput, factors: ndarray, covariance_sums: ndarray) -> tuple[ndarray, ndarray]:
    """Borrowed factors stay the partner's scores. Under the noise edge, feeding back their own evidence drifts."""
    is_own = np.arange(factors.shape[1]) < factors.shape[1] - data.n_borrowed
    held = np.where(is_own, factors, data.factors) if data.n_borrowed else factors
    return held, covariance_sums * np.outer(is_own, is_own)


def _posterior(prior: Mixture, ranks: dict[str, int], sample: Sample) -> Posterior:
    return posterior(prior, sample.joined(ranks))


def _denoise_cells(
    prior: Mixture,
    iterates: Sequence[Iterate],
    estimates: Sequence[Estimate],
    cells: Sequence[ndarray],
    n_cells: int,
    factors: dict[int, ndarray],
) -> _Denoised:
    """Overwrites the `factors` (rows, rank) of the modalities that have any there."""
    sample = Sample(
        {str(m): own.evidence for m, own in enumerate(iterates)}, {str(m): own for m, own in enumerate(cells)}, n_cells
    )
    ranks = {name: own.dim for name, own in sample.evidence.items()}
    sums = [np.zeros(own.evidence.precisions[0].shape) for own in iterates]
    squares, moved, size = [np.zeros(rank) for rank in ranks.values()], 0.0, 0.0
    for run, denoised in sample.map(partial(_posterior, prior, ranks)):
        for m, (estimate, columns) in enumerate(zip(estimates, column_slices(list(ranks.values())), strict=True)):
            rows, amplitude = sample.rows[str(m)][run], estimate.matrix.amplitude
            own, rows = denoised.mean[rows >= 0, columns], rows[rows >= 0]
            # Weighted as the SVD weighted the cells, for that is the mean that the model sets to 1.
            squares[m] += amplitude[rows] ** 2 @ own**2 / (amplitude @ amplitude)
            sums[m] += denoised.covariance_sums[m]
            if m in factors:
                before, factors[m][rows] = factors[m][rows], own
                moved, size = moved + float(np.sum((own - before) ** 2)), size + float(np.sum(before**2))
    doubt = sum(np.trace(sums[m].sum(0)) for m in factors)
    return _Denoised(sums, np.concatenate(squares), _relative_change(moved, size), moved < SETTLED * doubt)


def _relative_change(moved: float, size: float) -> float:
    return (moved / max(size, 1e-60)) ** 0.5
