"""What a predictor sees of the cells: the posterior of their factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy import ndarray

from ..core.fitted import Model
from ..core.mixture.evidence import Evidence, Sample, column_slices, columns_by_name
from ..core.mixture.posterior import Conditional, Mixture, draw, map_rows, posterior
from ..stats.groups import group_means

# From some rows and their means (rows, factors) to a direction for each.
Directions = Callable[[ndarray, ndarray], ndarray]


def factor_columns(model: Model) -> dict[str, slice]:
    """Each modality's columns among a predictor's factors, which stand in the order of the fusion clusters."""
    ranks = {name: rank for cluster in range(len(model.priors)) for name, rank in model.ranks(cluster).items()}
    return columns_by_name(ranks)


@dataclass(frozen=True)
class Latents:
    """A prior and the cells' evidence for each fusion cluster. Factors and modalities stand in cluster order."""

    priors: tuple[Mixture, ...]
    evidence: tuple[Evidence, ...]

    @classmethod
    def of(cls, model: Model, sample: Sample, cells: ndarray | None = None) -> Latents:
        sample = sample if cells is None else sample.take(cells)
        return cls(model.priors, tuple(evidence for _, evidence in model.by_cluster(sample)))

    def __len__(self) -> int:
        return len(self.evidence[0])

    @property
    def clusters(self) -> list[slice]:
        return column_slices([evidence.dim for evidence in self.evidence])

    @property
    def measured(self) -> ndarray:
        """Which modalities each cell has."""
        return np.hstack([evidence.codes >= 0 for evidence in self.evidence])

    @cached_property
    def mean(self) -> ndarray:
        return np.hstack(
            [posterior(*pair, with_sums=False).mean for pair in zip(self.priors, self.evidence, strict=True)],
            dtype=float,
        )

    def moments(self, directions: Directions) -> tuple[ndarray, ndarray]:
        """The posterior mean, and each cell's variance along a direction that may depend on its mean.

        The widest cluster comes last, when the rest of the mean is known, so that it is solved only once.
        """
        *narrow, widest = sorted(zip(self.priors, self.evidence, self.clusters, strict=True), key=lambda c: c[1].dim)
        mean = np.zeros((len(self), self.clusters[-1].stop))
        for prior, evidence, columns in narrow:
            mean[:, columns] = posterior(prior, evidence, with_sums=False).mean

        def solve(columns: slice, conditional: Conditional, rows: ndarray, b: ndarray) -> ndarray:
            shares = conditional.responsibilities(b)[0]
            if columns == widest[2]:
                mean[rows, columns] = conditional.moments(b, shares, False, False)[0]
            return _variance_along(directions(rows, mean[rows])[:, columns], conditional, shares, b)

        variance = np.zeros(len(self))
        for prior, evidence, columns in widest, *narrow:
            for rows, part in map_rows(partial(solve, columns), prior, evidence):
                variance[rows] += part
        return mean, variance

    def take(self, rows: ndarray) -> Latents:
        return Latents(self.priors, tuple(evidence.take(rows) for evidence in self.evidence))

    def only(self, modalities: ndarray) -> Latents:
        """The same cells as if nothing but these modalities had been measured."""
        parts, places = [], column_slices([len(evidence.precisions) for evidence in self.evidence])
        for evidence, is_kept in zip(self.evidence, (modalities[place] for place in places), strict=True):
            columns = np.repeat(is_kept, [block.shape[1] for block in evidence.precisions])
            parts.append(replace(evidence, b=evidence.b * columns, codes=np.where(is_kept, evidence.codes, -1)))
        return Latents(self.priors, tuple(parts))

    def draws(self, count: int, seed: int, *, shared: bool) -> ndarray:
        """Stratified, antithetic draws as (cells, count, factors). `shared` gives all cells the same numbers."""
        rng, parts = np.random.default_rng(seed), []
        for prior, evidence in zip(self.priors, self.evidence, strict=True):
            rows = 1 if shared else len(self)
            strata = rng.permuted(np.tile(np.arange(count), (rows, 1)), axis=1)
            uniform = (strata + (0.5 if shared else rng.random((rows, 1)))) / count
            half = rng.standard_normal((rows, count // 2, evidence.dim), np.float32)
            parts.append(draw(prior, evidence, uniform, np.concatenate([half, -half], axis=1)))
        return np.concatenate(parts, axis=2)


def _variance_along(directions: ndarray, conditional: Conditional, shares: ndarray, b: ndarray) -> ndarray:
    """Within the components plus between them. `shares` are the responsibilities, as (rows, components)."""
    centres, within = directions @ conditional.shifts.T, np.zeros(len(b))
    if conditional.is_tied:
        within = np.vecdot(directions @ conditional.covariances[0], directions)
    else:
        for share, centre, covariance in zip(shares.T, centres.T, conditional.covariances, strict=True):
            near = np.flatnonzero(share)
            spread = directions[near] @ covariance
            within[near] += share[near] * np.vecdot(spread, directions[near])
            centre[near] += np.vecdot(spread, b[near])
    return np.maximum(within, 0) + np.vecdot(shares, (centres - np.vecdot(shares, centres)[:, None]) ** 2)


@dataclass(frozen=True)
class Pooled:
    """Groups in the place of cells, each seen through the mean of its cells' factors.

    `groups` holds each cell's code, from 0. `scatter` is the covariance of cells about their group's mean.
    """

    cells: Latents
    groups: ndarray
    scatter: ndarray

    def __len__(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def measured(self) -> ndarray:
        """The modalities that most of a group's cells have."""
        return group_means(self.cells.measured, self.groups) > 0.5

    @cached_property
    def mean(self) -> ndarray:
        return group_means(self.cells.mean, self.groups)

    def moments(self, directions: Directions) -> tuple[ndarray, ndarray]:
        """Each group's mean, and its sampling variance along a direction that may depend on it."""
        along = directions(np.arange(len(self)), self.mean)
        return self.mean, np.maximum(np.vecdot(along @ self.scatter, along), 0) / np.bincount(self.groups)

    def take(self, rows: ndarray) -> Pooled:
        place = np.full(len(self), -1)
        place[rows] = np.arange(len(rows))
        kept = np.flatnonzero(place[self.groups] >= 0)
        return Pooled(self.cells.take(kept), place[self.groups[kept]], self.scatter)

    def only(self, modalities: ndarray) -> Pooled:
        return replace(self, cells=self.cells.only(modalities))
