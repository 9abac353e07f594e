"""A bounded sample of the rows to fit a prior on, which keeps rare states."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..data.sampling import sampled
from .evidence import Evidence, Sample
from .posterior import Conditional, Mixture, map_rows

# Enough to learn how the factors are distributed, whatever the number of cells.
SAMPLED_CELLS = 10_000
KEPT_CELLS = 5000


def _distances(evidence: Evidence) -> ndarray:
    """The squared length of each row's posterior mean under a standard normal prior."""

    def squares(conditional: Conditional, _: ndarray, b: ndarray) -> ndarray:
        return np.sum((b @ conditional.covariances[0]) ** 2, axis=1)

    out = np.empty(len(evidence))
    for rows, lengths in map_rows(squares, Mixture.standard(evidence.dim), evidence):
        out[rows] = lengths
    return out


def sampled_rows(evidence: Evidence, priorities: ndarray, size: int) -> tuple[ndarray, ndarray | None]:
    """At most `size` informative rows, and weights by which they stand for all.

    Half of the chance goes by squared distance from the centre, where rare states lie. (This is priority sampling.)
    """
    rows = np.flatnonzero((evidence.codes >= 0).any(1))
    if len(rows) <= size:
        return rows, None
    distance = _distances(evidence)[rows]
    chance = 1 + distance / distance.mean()
    order = np.argsort(priority := priorities[rows] / chance, kind="stable")
    weight = 1 / np.minimum(1, chance[order[:size]] * priority[order[size]])
    return rows[order[:size]], weight / weight.mean()


def kept_cells(sample: Sample, priorities: ndarray) -> Sample:
    """The cells that a model keeps, drawn likewise, and in the order of their priority."""
    distance, is_measured = np.zeros(sample.n_cells), sample.measured(*sample.evidence)
    for name, evidence in sample.evidence.items():
        distance[sample.cells[name]] += _distances(evidence) if len(evidence) else 0
    chance = 1 + distance / distance.mean() * (is_measured.sum() > KEPT_CELLS)
    return sample.take(sampled(priorities / chance, KEPT_CELLS, is_measured))
