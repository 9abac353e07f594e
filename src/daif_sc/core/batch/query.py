"""A query's new batches under the same model. The cells that the reference kept are anchors, which never move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..data.chunks import Chunks
from ..data.design import Design
from ..data.matrix import design_sums
from ..data.modality import BatchEffects, FittedModality, Modality
from .alignment import MIN_CELLS, USUAL_SHIFTS, Part, fit, parts_of, place
from .features import calibrate, relative_sizes, with_rates
from .points import Points
from .shrinkage import proven_shares
import os
def A(n): return n in os.environ.get("AB","").split(",")

REFERENCE_STATES = 128


@dataclass(frozen=True)
class Matched:
    """Cells after their match, as (cells, factors): their `points`, their distance from their state's centre, and the
    `trust` in that state as one that the reference has too.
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

    def parts(self, points: Points, batch: ndarray, terms: ndarray, keys: ndarray) -> list[Part]:
        """The parts of these batches, cut so that the reference has cells with all of their columns."""
        parts = []
        for part in parts_of(points, batch, terms, keys):
            is_covered = len(self._rows(part.columns)) >= max(MIN_CELLS, len(self.points.values) / 20)
            split = (Part.of(points, part.term, part.rows, own, keys) for own in points.split(part.columns))
            parts += [part] if is_covered else split
        return [part for part in parts if len(self._rows(part.columns))]

    def match(self, points: Points, batch: ndarray, terms: ndarray, keys: ndarray) -> Matched:
        """For `points` in units of the noise."""
        known, parts = self.points.on_scale(is_even=False), self.parts(points, batch, terms, keys)
        pools = {
            view: [Part.of(known, -1, self._rows(np.array(view)), np.array(view), order, most=REFERENCE_STATES)]
            for order in [np.arange(len(known.values))]
            for view in {tuple(part.columns) for part in parts}
        }
        usual = {0, USUAL_SHIFTS * self.usual_shift}
        parts = [part for part in parts if any(place(points, part, pools[tuple(part.columns)], own) for own in usual)]
        fit(points, parts, keys, known.values)
        moved, (within, trust) = points.values.copy(), np.zeros((2, *points.values.shape), np.float32)
        for part in parts:
            own = np.ix_(part.rows, part.columns)
            shares = part.states.shares(moved[own])
            within[own], trust[own] = moved[own] - shares @ part.states.centres, shares @ part.shared[:, None]
            moved[own] -= shares @ part.shifts
        return Matched(replace(points, values=moved), within, trust, [part.term for part in parts])

    def effects(
        self, name: str, fitted: FittedModality, modality: Modality, features: ndarray, known: BatchEffects,
        key: int, matched: Matched,
    ) -> BatchEffects:
        """The `known` effects on one modality's `features`, joined by those of the batches of `key` that are matched.

        A batch's effect is how far its cells lie from what the reference expects of their matched factors.
        """
        design, own, loadings = modality.design, matched.points.slices[name], fitted.loadings[features]
        batch, trust = design.batches[key], matched.trust[modality.cells, own.start]
        sizes = np.bincount(batch, weight := trust * modality.row_precision, design.size)
        if not sizes.any():
            return known
        means = Design(batch[:, None], (weight / np.maximum(sizes, 1e-12)[batch])[:, None], design.size)
        factors = means.tdot(np.nan_to_num(matched.points.values[modality.cells, own])) / matched.points.lengths(name)
        expected = fitted.reconstruct(factors, features) + (means.sparse().T @ design.sparse()) @ known.shifts

        def measure(chunks: Chunks) -> tuple[ndarray, ndarray]:
            found = design_sums(chunks, means, expected)
            return found, (found - expected) * (sizes > 0)[:, None]

        modality = with_rates(modality, known.rates)
        found = measure(modality.chunks)[1] * fitted.scale[features]
        # What the reference expects has an error too, which grows away from its centre.
        sampling = np.bincount(batch, trust * weight, design.size) / np.maximum(sizes, 1e-12) ** 2
        sampling = sampling * (sizes > 0) + (1 + np.vecdot(factors, factors)) / len(self._rows(np.r_[own]))
        within = np.average(matched.within[modality.cells, own] ** 2, 0, weight)
        share = proven_shares(found, sampling, within, len(features))[:, None]
        if A("nogate"): share = 1.0 * (sizes > 0)[:, None]
        rates, shifts = calibrate(modality, measure, sizes * (share[:, 0] > 0) * (not A("norates")))
        return replace(
            known,
            rates=known.rates * rates**share,
            shifts=known.shifts + shifts * share,
            sizes=known.sizes + relative_sizes(found * share, loadings),
        )
