"""The joint embedding, which exists for neighbour graphs and must show no gap that the data lacks.

The mixture prior pulls cells toward its components, and so cuts a continuum into beads. Here it only supplies second
moments, and the states within which depth is measured. Each step is linear or keeps a factor's order, so none can tear:

1. the posterior mean under the Gaussian with the prior's mean and covariance;
2. each factor's thinly populated stretches shortened;
3. a weight for each factor and for each modality, by how much of it is reproduced in withheld features;
4. in counts, the direction which follows sequencing depth shortened, and cells drawn toward a common radius.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from ..runtime.threads import parallel_map
from .data.kernels import hinges
from .data.modality import Modality
from .data.sampling import sampled
from .data.tall import fill
from .mixture.evidence import Evidence
from .mixture.posterior import Mixture, posterior, responsibilities
from .mixture.shares import NEGLIGIBLE, mixed, totals
from .mixture.subsample import SAMPLED_CELLS

# No factor is taken for all noise or for all structure, so that a few crisp ones cannot drown all others.
DOUBT = 0.05
# A modality in which this share of the features' variance is reproduced counts in full, however much more it holds.
AMPLE = 0.04
KNOTS = 33
# No stretch of a factor is lengthened, which would amplify its noise, and a true gap keeps 40% of its width.
SLOPES = (0.4, 1)


@dataclass(frozen=True)
class Placement:
    """From one modality's factors to its columns of the joint embedding.

    Factor `j` goes through the line that joins the points `(knots[:, j], heights[:, j])`, and the results through
    `mixing` (rank, rank), which holds the weights. Depth scales all of a cell's signal, so with a `radius` each cell is
    moved about halfway to it, along its own direction. `variance` is the columns' total in the reference.
    """

    knots: ndarray
    heights: ndarray
    mixing: ndarray
    radius: float | None
    variance: float | None = None

    def __call__(self, factors: ndarray) -> ndarray:
        points = _through(self.knots, self.heights, factors) @ self.mixing.astype(np.float32)
        if self.radius is not None:
            points *= np.sqrt(2 / (1 + np.vecdot(points, points) / self.radius**2))[:, None]
        return points

    def scaled(self, by: float) -> Placement:
        assert self.variance is not None
        radius = self.radius * by if self.radius and by else None
        return replace(self, mixing=self.mixing * by, radius=radius, variance=self.variance * by**2)


def _through(knots: ndarray, heights: ndarray, factors: ndarray) -> ndarray:
    """Piecewise linear. Beyond the last knots, where rare types lie, nothing is shortened."""
    slopes = np.diff(heights, axis=0) / np.diff(knots, axis=0)
    bends = np.diff(np.vstack([slopes.max(0), slopes, slopes.max(0)]), axis=0)
    out = np.empty(factors.shape, np.float32)
    line = [np.array(part, float, order="C") for part in (knots, bends, heights[0], slopes.max(0))]
    return fill(out, lambda rows: hinges(np.array(factors[rows], float, order="C"), *line))


def _evened(factors: ndarray) -> tuple[ndarray, ndarray]:
    """Knots and heights that move each factor toward normal scores, within `SLOPES`, and keep its variance.

    Cells hurry through some states of a trajectory. Where they are few, a neighbour graph is about to break.
    """
    levels, spread = (np.arange(KNOTS) + 0.5) / KNOTS, factors.std(0) + 1e-12
    knots = np.quantile(factors, levels, axis=0) + 1e-6 * levels[:, None] * (spread + 1e-3)  # Ties must not coincide.
    steps = np.diff(knots, axis=0)
    slopes = np.clip(np.diff(ndtri(levels))[:, None] * spread / steps, *SLOPES)
    heights = np.vstack([np.zeros_like(spread), np.cumsum(slopes * steps, axis=0)])
    evened = _through(knots, heights, factors).astype(float)
    return knots, (heights - evened.mean(0)) * spread / (evened.std(0) + 1e-12)


def _factor_weights(signal_to_noise: ndarray, share: ndarray) -> ndarray:
    """A factor counts by the share of it that is reproduced, and only a little by its strength.

    Strength would reward a block of redundant features, and drown the weak factors that tell fine types apart.
    """
    return np.sqrt(np.sqrt(np.log1p(signal_to_noise)) * (share + DOUBT) / (1 - share + DOUBT) ** 0.25)


def _deviations(points: ndarray, log_depth: ndarray, states: ndarray) -> tuple[ndarray, ndarray]:
    """The points with depth as their last column: about their mean, and about those of their `states` (cells, K)."""
    overall = np.column_stack([points, log_depth])
    overall -= overall.mean(0)
    return overall, overall - mixed(states, totals(states, overall) / (states.sum(0)[:, None] + 1e-9))


def _are_technical(factors: ndarray, log_depth: ndarray, states: ndarray) -> ndarray:
    """Whether depth explains most of a factor, with no more of its slope than holds within states."""
    overall, within = _deviations(factors, log_depth, states)
    products, slopes = overall[:, -1] @ overall, within[:, -1] @ within / (within[:, -1] @ within[:, -1] + 1e-12)
    explained = np.minimum(slopes * products, products**2 / (products[-1] + 1e-12))
    return (explained > np.sum(overall**2, axis=0) / 2)[:-1]


def _depth_direction(points: ndarray, log_depth: ndarray, states: ndarray) -> tuple[ndarray, float]:
    """The direction which follows depth within `states`, and the share of it that does."""
    overall, within = _deviations(points, log_depth, states)
    direction = within[:, -1] @ within[:, :-1]
    if (length := np.linalg.norm(direction)) < 1e-9 * len(points):
        return np.zeros(len(direction)), 0.0
    direction /= length
    along, depth = overall[:, :-1] @ direction, overall[:, -1]
    # Types that differ in depth correlate with it too. So the slope counts only as far as it holds within states.
    slope = np.clip(along @ depth / (along @ along), 0, length / np.sum((within[:, :-1] @ direction) ** 2))
    return direction, float(slope * (along @ depth) / (depth @ depth))


def _explained_by_depth(points: ndarray, log_depth: ndarray) -> ndarray:
    """The share of each column that is a cubic in depth."""
    centred, powers = points - points.mean(0), np.vander(log_depth - log_depth.mean(), 4)
    return np.var(powers @ np.linalg.lstsq(powers, centred)[0], axis=0) / (centred.var(0) + 1e-12)


def _place(
    factors: ndarray,
    signal_to_noise: ndarray,
    share: ndarray,
    n_features: int,
    log_depth: ndarray | None,
    states: ndarray,
) -> tuple[ndarray, Placement]:
    """The weights and the placement of one modality, from cells that have it and each factor's reproduced `share`.

    It counts by how clean it is, not by how much it holds: a few antibodies can be worth as much as all genes. Only
    a modality whose features are nearly all noise, as sparse peaks are, counts less for that. So does a round cloud
    without any states, which would blur the neighbourhoods of the others.
    """
    # The withheld half has half of the precision, which attenuates the share of a weak factor. Those part fine types.
    weights = _factor_weights(signal_to_noise, np.minimum(share * np.sqrt(1 + 2 / signal_to_noise), 1))
    knots, heights = _evened(factors)
    points, mixing = _through(knots, heights, factors) * weights, np.eye(len(weights))
    by_depth, technical = np.zeros(len(weights)), 0.0
    if log_depth is not None:
        direction, technical = _depth_direction(points, log_depth, states)
        mixing -= technical * np.outer(direction, direction)
        by_depth = _explained_by_depth(points, log_depth)
    variances = factors.var(0) * _factor_weights(signal_to_noise, share) ** 2 + 1e-12
    quality = np.average(np.maximum(share - technical * by_depth, 0), weights=variances)
    amount = np.maximum(share - by_depth, 0) @ (1 + signal_to_noise) / (n_features + signal_to_noise.sum())
    overall, within = (np.sum(part[:, :-1] ** 2) for part in _deviations(points, points[:, 0], states))
    earned = min(amount / AMPLE, 1) * quality * min(quality, 1.01 - within / (overall + 1e-12))
    radius = None if log_depth is None else float(np.sqrt(points.var(0).sum() + 1e-12))
    placement = Placement(knots, heights, weights[:, None] * mixing, radius)
    variance = float(placement(factors).var(0).sum()) + 1e-12
    by = np.sqrt((earned + 1e-6) / variance)
    return weights * by, replace(placement, variance=variance).scaled(by)


def fit_placements(
    prior: Mixture, evidence: Evidence, modalities: list[tuple[Modality, ndarray, ndarray]], priorities: ndarray
) -> list[tuple[ndarray, Placement, ndarray | None]]:
    """For each modality of one fusion cluster: its weights, its placement, and which factors are technical.

    Each comes with every cell's row in it, and with the share of each factor that is reproduced.
    """
    rows = sampled(priorities, SAMPLED_CELLS)
    evidence, gaussian = evidence.take(rows), prior.gaussian()
    factors = posterior(gaussian, evidence, with_sums=False).mean.astype(float)
    states = responsibilities(prior, evidence)
    signal_to_noise = np.diag(evidence.typical_precision()) * np.diag(gaussian.covariances[0]) + 1e-6
    states = np.where(states < NEGLIGIBLE, 0, states).astype(float)

    def of_modality(m: int) -> tuple[ndarray, Placement, ndarray | None]:
        span, has, (modality, places, share) = evidence.slices[m], evidence.codes[:, m] >= 0, modalities[m]
        measured = has | (has.sum() < KNOTS)
        values, places = factors[measured, span], places[rows][measured]
        depth = None if modality.log_depth is None else modality.log_depth[places]
        level = depth if modality.background is None else modality.background[places]
        is_technical = None if level is None else _are_technical(values, level, states[measured])
        return *_place(values, signal_to_noise[span], share, modality.shape[1], depth, states[measured]), is_technical

    return list(parallel_map(of_modality, range(len(modalities))))
