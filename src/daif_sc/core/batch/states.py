"""A batch's cells, summed up as small groups. Distances are squared, and in units of the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.cluster.hierarchy import fcluster, linkage

from ..data.sampling import sampled
from ..mixture.seeding import bisect, weighted_means
from ..mixture.shares import NEGLIGIBLE, normalise

MAX_STATES = 48
MAX_CELLS = 2000
CELLS_PER_STATE = 8
MAX_TYPES = 30
# States closer than this share of the typical distance between two cells are one type.
TYPE_WIDTH = 0.12
# Shifts vary smoothly over this share of it, so that they tear no continuum.
SMOOTHNESS = 0.04


def distances(first: ndarray, second: ndarray) -> ndarray:
    return np.maximum(np.vecdot(first, first)[:, None] + np.vecdot(second, second) - 2 * first @ second.T, 0)


def weighted_quantile(values: ndarray, weight: ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weight, method="inverted_cdf"))


def partition(points: ndarray, size: int) -> ndarray:
    """The centres of at most `size` groups: a bisection, then a few steps of k-means."""
    labels = bisect(points, weight := np.ones(len(points)), size)
    for _ in range(3):
        nearest = distances(points, weighted_means(points, weight, labels)[1]).argmin(1)
        labels = np.unique(nearest, return_inverse=True)[1]
    return weighted_means(points, weight, labels)[1]


@dataclass(frozen=True)
class States:
    """The groups' `centres` and numbers of cells, and the mean distance of a cell from its centre."""

    centres: ndarray
    sizes: ndarray
    radius: float

    @classmethod
    def of(cls, points: ndarray, priorities: ndarray, most: int = MAX_STATES) -> States:
        points = points[sampled(priorities, MAX_CELLS * most // MAX_STATES)].astype(float)
        weight = np.ones(len(points))
        apart = distances(points, partition(points, int(np.clip(len(points) // CELLS_PER_STATE, 1, most))))
        sizes, centres = weighted_means(points, weight, np.unique(apart.argmin(1), return_inverse=True)[1])
        return cls(centres, sizes, max(float(apart.min(1).mean()), 1e-9))

    @classmethod
    def pooled(cls, parts: Sequence[States]) -> States:
        radius = float(np.mean([part.radius for part in parts]))
        return cls(np.vstack([part.centres for part in parts]), np.concatenate([part.sizes for part in parts]), radius)

    @property
    def mean(self) -> ndarray:
        return np.average(self.centres, 0, self.sizes)

    @property
    def diameter(self) -> float:
        """The mean distance between two cells' centres."""
        centred = self.centres - self.mean
        return 2 * float(np.average(np.vecdot(centred, centred), weights=self.sizes))

    def kernel(self, diameter: float = 0) -> ndarray:
        """As (states, states): how alike their shifts are, among cells of at least this `diameter`."""
        width = SMOOTHNESS * max(self.diameter, diameter) + self.radius / 4
        return np.exp(-distances(self.centres, self.centres) / (2 * width))

    def shares(self, values: ndarray) -> ndarray:
        """As (cells, states), judged by the columns that each cell has."""
        seen, centres = ~np.isnan(values), self.centres.T.astype(float) * (4 / self.radius)
        logits = np.where(seen, values, 0) @ centres
        squares = centres * self.centres.T / 2
        logits += np.log(self.sizes) - (squares.sum(0) if seen.all() else seen.astype(float) @ squares)
        normalise(logits, NEGLIGIBLE)
        return logits

    def types(self, diameter: float, radius: float) -> States:
        """Neighbouring states joined, without the strays."""
        if len(self.sizes) < 2:
            return self
        tree = linkage(self.centres, "average")
        labels = fcluster(tree, np.sqrt(TYPE_WIDTH * diameter + radius / 2), "distance")
        labels = labels if labels.max() <= MAX_TYPES else fcluster(tree, MAX_TYPES, "maxclust")
        sizes, centres = weighted_means(self.centres, self.sizes, labels - 1)
        is_kept = sizes >= min(CELLS_PER_STATE / 2, sizes.max())
        return States(centres[is_kept], sizes[is_kept], self.radius)
