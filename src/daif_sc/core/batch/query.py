"""A query's new batches under the same model. The cells that the reference kept are anchors, which never move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..data.design import Design
from ..data.matrix import Matrix, design_sums
from .alignment import MIN_CELLS, USUAL_SHIFTS, Part, fit, parts_of, place
from .points import Points, Position
from .shrinkage import proven_shares

REFERENCE_STATES = 128


def _means(design: Design, key: int, weight: ndarray) -> Design:
    """The design whose sums are the weighted means of one key's batches."""
    batch = design.batches[key]
    return Design(batch[:, None], (weight / np.maximum(np.bincount(batch, weight), 1e-12)[batch])[:, None], design.size)


def _unexplained(matrix: Matrix, means: Design, signal: ndarray | float) -> ndarray:
    """Those means of the whitened values, less the `signal` that is expected of them."""
    expected = (means.sparse().T @ matrix.design.sparse()) @ matrix.offsets + signal / matrix.scale
    return (design_sums(matrix.chunks, means, expected) - expected) * matrix.scale


def beyond(matrix: Matrix, loadings: ndarray, key: int, terms: ndarray) -> dict[int, Position]:
    """Each batch's mean outside the loadings."""
    found = _unexplained(matrix, _means(matrix.design, key, matrix.amplitude**2), 0)[terms]
    found -= (loadings @ np.linalg.lstsq(loadings, found.T)[0]).T
    sizes = np.bincount(matrix.design.batches[key], matrix.amplitude**2, matrix.design.size)
    return {int(t): (mean, len(loadings) / sizes[t]) for t, mean in zip(terms, found, strict=True) if sizes[t]}


@dataclass(frozen=True)
class Matched:
    """Cells after their match, as (cells, factors): their `points`, their offsets `within` their states, and the
    `trust` that the reference has those states too. `terms` are the batches that found a match.
    """

    points: Points
    within: ndarray
    trust: ndarray
    terms: list[int]


@dataclass(frozen=True)
class Atlas:
    """The reference's kept cells, and the usual squared length of its batches' shifts."""

    points: Points
    usual_shift: float

    def _rows(self, columns: ndarray) -> ndarray:
        return np.flatnonzero(~np.isnan(self.points.values[:, columns]).any(1))

    def parts(self, points: Points, batch: ndarray, terms: ndarray, priorities: ndarray) -> list[Part]:
        """The parts of these batches, cut so that the reference has cells with all of their columns."""
        parts: list[Part] = []
        for part in parts_of(points, batch, terms, priorities):
            is_covered = len(self._rows(part.columns)) >= max(MIN_CELLS, len(self.points.values) / 20)
            split = (Part.of(points, part.term, part.rows, view, priorities) for view in points.split(part.columns))
            parts += [part] if is_covered else split
        return [part for part in parts if len(self._rows(part.columns))]

    def match(self, points: Points, batch: ndarray, terms: ndarray, priorities: ndarray) -> Matched:
        """For `points` in units of the noise."""
        known, parts = self.points.on_scale(is_even=False), self.parts(points, batch, terms, priorities)
        pools, order = {}, np.arange(len(known.values))
        for view in {tuple(part.columns) for part in parts}:
            columns = np.array(view)
            pools[view] = [Part.of(known, -1, self._rows(columns), columns, order, most=REFERENCE_STATES)]
        usual = sorted({0, USUAL_SHIFTS * self.usual_shift})
        parts = [part for part in parts if any(place(points, part, pools[tuple(part.columns)], u, True) for u in usual)]
        fit(points, parts, priorities, known.values)
        moved, (within, trust) = points.values.copy(), np.zeros((2, *points.values.shape), np.float32)
        for part in parts:
            own = np.ix_(part.rows, part.columns)
            shares = part.states.shares(moved[own])
            within[own], trust[own] = moved[own] - shares @ part.states.centres, shares @ part.shared[:, None]
            moved[own] -= shares @ part.shifts
        return Matched(replace(points, values=moved), within, trust, [part.term for part in parts])

    def effects(
        self, name: str, matrix: Matrix, loadings: ndarray, cells: ndarray, key: int, matched: Matched
    ) -> ndarray:
        """The whitened effects of the batches of `key` on one modality, as (terms, features).

        A batch's effect is how far its matched `cells` lie from what the reference expects of their factors.
        """
        design, span = matrix.design, matched.points.slices[name]
        batch, trust = design.batches[key], matched.trust[cells, span.start]
        sizes = np.bincount(batch, weight := trust * matrix.amplitude**2, design.size)
        if not sizes.any():
            return np.zeros(matrix.offsets.shape)
        means = _means(design, key, weight)
        factors = means.tdot(np.nan_to_num(matched.points.values[cells, span])) / matched.points.lengths(name)
        shifts = _unexplained(matrix, means, factors @ loadings.T) * (sizes > 0)[:, None]
        # What the reference expects has an error too, which grows away from its centre.
        sampling = np.bincount(batch, trust * weight, design.size) / np.maximum(sizes, 1e-12) ** 2
        sampling = sampling * (sizes > 0) + (1 + np.vecdot(factors, factors)) / len(self._rows(np.r_[span]))
        within = np.average(matched.within[cells, span] ** 2, 0, weight)
        return shifts * proven_shares(shifts, sampling, within, len(loadings))[:, None]
