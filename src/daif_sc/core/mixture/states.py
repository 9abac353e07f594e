"""The cell states of a fusion cluster: more groups of similar cells than its prior may need.

They are found once, on the first evidence. Borrowing, AMP's prior and the final prior all start from them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..data.tall import inner
from . import em
from .evidence import Evidence, Sample
from .posterior import Mixture, posterior, responsibilities
from .search import STEPS_PER_SIZE
from .seeding import bisect, weighted_means
from .subsample import SAMPLED_CELLS, sampled_rows

OFFERED_COMPONENTS = 48, 256
ROWS_PER_COMPONENT = 10


def affordable(evidence: Evidence, components: int) -> int:
    return max(1, min(components, len(evidence) // ROWS_PER_COMPONENT))


def occam(evidence: Evidence, size: int) -> float:
    """BIC for a tied mixture, in which each mean is learnt from its own component's rows and not from all."""
    return size * (evidence.dim + 1) * np.log(len(evidence) / size + 1) / 2


def _points(evidence: Evidence) -> ndarray:
    """The rows' factors, with their absent modalities filled in by a Gaussian prior."""
    single = em.fit(Mixture.standard(evidence.dim), evidence, em.free, max_steps=20)[0]
    return posterior(single, evidence, with_sums=False).mean


def _on_groups(points: ndarray, weight: ndarray, labels: ndarray) -> Mixture:
    sizes, means = weighted_means(points, weight, labels)
    residual = (points - means[labels]).astype(points.dtype) * np.sqrt(weight, dtype=points.dtype)[:, None]
    return Mixture(sizes / sizes.sum(), means, inner(residual, residual)[None] / weight.sum())


def seed_mixture(evidence: Evidence, size: int) -> Mixture:
    """A tied mixture on a bisection of the rows, into as many of `size` groups as they afford."""
    points, weight = _points(evidence), evidence.row_weights
    # Halfway between units of the factors and units of the noise: weak factors count, and strong ones count more.
    labels = bisect(points * np.diag(evidence.ceiling) ** 0.25, weight, affordable(evidence, size))
    return _on_groups(points, weight, labels)


@dataclass(frozen=True)
class CellStates:
    """A bounded sample of the `cells`, with each one's `weight` and state; and a `mixture` on the first evidence."""

    cells: ndarray
    weight: ndarray | None
    labels: ndarray
    mixture: Mixture

    @classmethod
    def of(cls, evidence: Evidence, priorities: ndarray) -> CellStates:
        """From the `evidence` of all cells."""
        cells, weight = sampled_rows(evidence, priorities, SAMPLED_CELLS)
        rough = evidence.take(cells, weight).rough
        # A modality needs a factor for every type that is no blend of others, and many of those lie under the edge.
        widest = max(columns.stop - columns.start for columns in evidence.slices)
        start = seed_mixture(rough, int(np.clip(3 * widest, *OFFERED_COMPONENTS)))
        tolerance = occam(rough, size := len(start.weights)) / size / len(rough)
        mixture = em.fit(start, rough, em.free, max_steps=STEPS_PER_SIZE, tolerance=tolerance)[0]
        labels = np.unique(responsibilities(mixture, rough).argmax(1), return_inverse=True)[1]
        return cls(cells, weight, labels, mixture)

    def shares(self, evidence: Evidence) -> ndarray:
        """As (rows, states), from the first evidence of any cells. States of a few rows are left out."""
        shares = responsibilities(self.mixture, evidence.rough)
        return shares[:, shares.sum(0) >= ROWS_PER_COMPONENT]

    def evidence(self, sample: Sample, ranks: dict[str, int]) -> Evidence:
        """That of the sampled cells."""
        return replace(sample.take(self.cells).joined(ranks), weight=self.weight)

    def on(self, evidence: Evidence) -> Mixture:
        """A tied mixture of the states on those cells' later `evidence`, which may have more factors."""
        return _on_groups(_points(evidence.rough), evidence.row_weights, self.labels)
