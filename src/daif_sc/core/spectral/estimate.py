"""Phase 1: whiten a modality, choose its rank, and read the first evidence off its SVD."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..data.matrix import Matrix
from ..data.modality import Modality, Options, Spectrum
from ..mixture.evidence import Evidence
from . import missing
from .panel import factor_analysis, unique_variance
from .standardising import standardise
from .svd import CONVERGED, Spikes, edge
from .whitening import FIRST_WIDTH, MAX_STEPS, Decomposition, decompose

MAX_RANK = 256
# With fewer features than this, the rank is not small beside their number, and the spiked model does not hold.
LOW_DIM_FEATURES = 60
# A panel keeps the directions whose variance is at least this many times the noise.
PANEL_CLEARANCE = 1.5


@dataclass(frozen=True)
class AmpInput:
    """What AMP needs of a high-dimensional modality.

    `features` is the SVD's evidence about V, and `factors` are those that would have given it. `loading_scale` times V
    gives the loadings. `noise_share` is the mean noise variance of the whitened features, and `residual_squares` are
    the rows' sums of squares outside the SVD's factors. The last `n_borrowed` factors come from a partner.
    """

    matrix: Matrix
    row_precision: ndarray
    loading_scale: ndarray
    features: Evidence
    factors: ndarray
    noise_share: float
    residual_squares: ndarray
    n_borrowed: int = 0


@dataclass(frozen=True)
class Estimate:
    """A whitened modality with its first loadings. One without factors has zero columns in all of them.

    `scores` are what dependence is measured on. They and the `evidence` leave out borrowed factors, unless there are no
    others to give scores. `coverage` is the share of each feature that was observed, by which `matrix.scale` and the
    loadings are lowered. One that has gained factors through pairs of features is final: it has no `amp`, and its
    `evidence` includes the `n_held` borrowed factors.
    """

    matrix: Matrix
    spectrum: Spectrum
    scores: ndarray
    loadings: ndarray
    loading_scale: ndarray
    strength: ndarray
    evidence: Evidence
    coverage: ndarray
    amp: AmpInput | None
    decomposition: Decomposition | None = None
    n_held: int = 0

    @property
    def n_borrowed(self) -> int:
        return self.n_held if self.amp is None else self.amp.n_borrowed

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def noise_squares(self) -> ndarray | None:
        """In a small panel without NaN, each row's sum of squares outside the strong factors."""
        if self.amp is not None:  # Each cell's own noise is measured, whatever its batch.
            return None
        strong = self.loadings[:, self.strength > 1]
        if 2 * strong.shape[1] > len(strong):
            return None
        inside = self.matrix.dot(strong / np.linalg.norm(strong, axis=0))
        squares = self.matrix.row_squares() - np.vecdot(inside, inside)
        return squares if np.isfinite(squares).all() else None


def is_low_dim(modality: Modality, options: Options) -> bool:
    n, p = modality.shape
    if options.low_dim is not None:
        return options.low_dim
    return p <= LOW_DIM_FEATURES and (2 * p <= n or p < 10)


def orientation(scores: ndarray) -> ndarray:
    """Signs that give each factor its long tail on the positive side."""
    return np.where(np.einsum("ij,ij,ij->j", scores, scores, scores) < 0, -1, 1).astype(np.float32)


def panel_estimate(modality: Modality, options: Options, shifts: ndarray, plain_rank: int | None = None) -> Estimate:
    """The paper's low-dimensional model, on the principal axes and without the directions at the noise.

    Given a `plain_rank`, all that lies beyond so many factors is noise.
    """
    n, p = modality.shape
    matrix = standardise(modality, shifts)[0]
    complete = modality.observed is None
    matrix, covariance = (matrix, matrix.gram(np.eye(p)) / n) if complete else missing.gaussian_fit(matrix)
    noise, share = unique_variance(covariance, n)
    if plain_rank is not None:
        noise, share = factor_analysis(covariance, n, modality.is_relative, plain_rank)[0], 1
    if options.noise == "global":
        noise = np.mean(noise / matrix.scale**2) * matrix.scale**2
    values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    spectrum = Spectrum(np.sqrt(values), 1.0, np.sqrt(PANEL_CLEARANCE))
    if plain_rank is not None:
        spectrum = Spectrum(np.sqrt(values), edge(n, p), max(edge(n, p), np.sqrt(values[plain_rank])))
    rank = min(int(np.sum(spectrum.singular > spectrum.clear)), options.rank or p)
    matrix = replace(matrix, scale=matrix.scale / np.sqrt(noise))
    signal = values[:rank] - 1
    loadings = vectors[:, :rank] * np.sqrt(signal)
    if complete:
        b = matrix.dot(loadings) * matrix.amplitude[:, None].astype(np.float32)
        evidence = Evidence.scaled(b, np.diag(signal), modality.row_precision)
    else:
        evidence = missing.coarsen(
            missing.exact_evidence(matrix, loadings), np.diag(signal) * modality.row_precision.max()
        )
    sign = orientation(evidence.b)
    evidence = Evidence(evidence.b * sign, (evidence.precisions[0] * np.outer(sign, sign),), evidence.codes)
    scores = evidence.b / np.sqrt(signal, dtype=np.float32)
    strength = np.maximum(values[:rank] * share - 1, 0)
    return Estimate(matrix, spectrum, scores, loadings * sign, np.ones(rank), strength, evidence, np.ones(p), None)


def _without_missing(modality: Modality, shifts: ndarray, seed: int) -> tuple[Modality, ndarray]:
    """A modality with the same signal and no NaN, in which rows that had many are noisier; and its coverage."""
    if modality.observed is None:
        return modality, np.ones(modality.shape[1])
    (matrix, moments), counted = standardise(modality, shifts), modality.row_precision > 0
    share = np.where(counted, modality.observed / modality.observed[counted].mean(), 1)
    chunks = missing.completed(matrix, share, moments.observed, seed)
    modality = replace(modality, chunks=chunks, observed=None, row_precision=modality.row_precision * share)
    return modality, moments.observed


def _read_off(found: Decomposition, rank: int, coverage: ndarray) -> Estimate:
    """The spiked model: the first `rank` singular vectors are noisy copies of the factors and of the loadings."""
    (n, p), row_precision = found.matrix.shape, found.matrix.amplitude**2
    (projected, dropped), singular = np.split(found.projected, [rank], axis=1), found.singular[:rank]
    # Both have entries of about unit size.
    sign = orientation(projected)
    left = projected * (sign / singular).astype(np.float32)
    right = found.right[:, :rank] * sign * np.sqrt(found.n_features)
    spikes, total = Spikes.of(singular, found.n_features / (n - 1)), row_precision.sum()
    left_signal, right_signal = np.sqrt(1 - spikes.left_noise), np.sqrt(1 - spikes.right_noise)

    amplitude = np.sqrt(row_precision / total * n, dtype=np.float32)[:, None]
    scores = np.divide(left, amplitude, out=np.zeros_like(left), where=amplitude > 0)
    b = left * (amplitude * (left_signal / spikes.left_noise).astype(np.float32))
    cells = Evidence.scaled(b, np.diag(left_signal**2 / spikes.left_noise) * n / total, row_precision)

    scale = spikes.strength / np.sqrt(total)
    loadings = right * right_signal * scale
    pull = (right * (right_signal / spikes.right_noise)).astype(np.float32)
    features = Evidence.scaled(pull, np.diag(right_signal**2 / spikes.right_noise))
    memory = (right_signal / np.sqrt(spikes.right_noise) / spikes.strength).astype(np.float32)
    squares = found.residual_squares + np.vecdot(dropped, dropped)
    amp = AmpInput(found.matrix, row_precision, scale, features, scores * memory, found.n_features / p, squares)
    spectrum = Spectrum(found.singular, edge(n - 1, found.n_features), found.clear)
    strength, found = np.sum(loadings**2, axis=0), replace(found, projected=found.projected[:0].copy())
    return Estimate(found.matrix, spectrum, scores, loadings, scale, strength, cells, coverage, amp, found)


def first_estimate(
    modality: Modality,
    options: Options,
    shifts: ndarray,
    priorities: ndarray,
    seed: int,
    earlier: Decomposition | None = None,
    max_steps: int = MAX_STEPS,
) -> Estimate:
    """Phase 1 for one modality, from which the design's `shifts` (terms, features) are removed."""
    if is_low_dim(modality, options):
        return panel_estimate(modality, options, shifts)
    modality, coverage = _without_missing(modality, shifts, seed)
    # Factors beyond a low rank that was asked for are still no noise.
    max_rank = MAX_RANK if options.rank is None else max(options.rank, FIRST_WIDTH - CONVERGED)
    found = decompose(modality, shifts, options.noise == "feature", max_rank, priorities, seed, earlier, max_steps)
    return _read_off(found, min(found.rank, options.rank or MAX_RANK), coverage)
