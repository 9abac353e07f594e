"""The effects of a query's new batches, from their match with the cells that the reference kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..data.chunks import Chunks
from ..data.design import Design
from ..data.matrix import design_sums
from ..data.modality import BatchEffects, FittedModality
from ..mixture.evidence import Sample
from .alignment import MIN_CELLS, USUAL_SHIFTS, Part, draw_near, fit, parts_of, place
from .features import ShiftMeasure
from .points import Points

REFERENCE_STATES = 128


@dataclass(frozen=True)
class Atlas:
    """The reference's kept cells as points, their keys, and the usual squared length of its batches' shifts."""

    points: Points
    keys: ndarray
    usual_shift: float

    @classmethod
    def of(cls, kept: Sample, loadings: dict[str, ndarray], usual_shift: float) -> Atlas:
        return cls(Points.of(kept, loadings, is_even=True), np.arange(kept.n_cells), usual_shift)

    def _rows(self, columns: ndarray) -> ndarray:
        return np.flatnonzero(~np.isnan(self.points.values[:, columns]).any(1))

    def _parts(self, points: Points, batch: ndarray, terms: ndarray, keys: ndarray) -> list[tuple[Part, list[Part]]]:
        """Each part of these batches, with the reference as one part in the same columns."""
        parts, pools = [], {}
        for part in parts_of(points, batch, terms, keys):
            is_covered = len(self._rows(part.columns)) >= max(MIN_CELLS, len(self.keys) / 20)
            split = (Part.of(points, part.term, part.rows, own, keys) for own in points.split(part.columns))
            parts += [part] if is_covered else split
        for name, columns in {part.columns.tobytes(): part.columns for part in parts}.items():
            if len(rows := self._rows(columns)):
                pools[name] = Part.of(self.points, -1, rows, columns, self.keys, most=REFERENCE_STATES)
        return [(part, [pools[name]]) for part in parts if (name := part.columns.tobytes()) in pools]

    def align(self, points: Points, batch: ndarray, terms: ndarray, keys: ndarray) -> list[Part]:
        """The parts of these batches that can be matched, with their shifts."""
        usual, pairs = USUAL_SHIFTS * self.usual_shift, self._parts(points, batch, terms, keys)
        parts = [part for part, pool in pairs if any(place(points, part, pool, own) for own in {0, usual})]
        fit(points, parts, keys, self.points.values)
        return parts

    def settle(self, points: Points, batch: ndarray, terms: ndarray, keys: ndarray) -> list[Part]:
        """The parts of batches that have lost their effects on the features, with the shifts that are left."""
        pairs = self._parts(points, batch, terms, keys)
        for part, pool in pairs:
            draw_near(part, pool)
        fit(points, parts := [part for part, _ in pairs], keys, self.points.values)
        return parts


def means_of(chunks: Chunks, batch: ndarray, weight: ndarray, size: int, fallback: ndarray) -> ndarray:
    """Each batch's weighted mean as (size, features), with the `fallback` for what it never shows."""
    totals = np.maximum(np.bincount(batch, weight, size), 1e-12)
    design = Design(batch[:, None], (weight / totals[batch])[:, None], size)
    return design_sums(chunks, design, fallback)


def expected_means(
    fitted: FittedModality,
    design: Design,
    features: ndarray,
    effects: BatchEffects,
    batch: ndarray,
    factors: ndarray,
    weight: ndarray,
) -> ndarray:
    """As (terms, features): what the reference expects of each batch's rows, given their matched `factors`."""
    totals = np.maximum(np.bincount(batch, weight, design.size), 1e-12)
    shares = Design(batch[:, None], (weight / totals[batch])[:, None], design.size).sparse().T
    return fitted.reconstruct(shares @ np.nan_to_num(factors), features) + (shares @ design.sparse()) @ effects.shifts


def shift_measure(batch: ndarray, weight: ndarray, expected: ndarray) -> ShiftMeasure:
    """Each batch's mean against the `expected` one. `weight` is zero for rows that take no part."""
    has_rows = np.bincount(batch, weight, len(expected)) > 0

    def measure(chunks: Chunks) -> tuple[ndarray, ndarray]:
        means = means_of(chunks, batch, weight, len(expected), expected)
        return means, (means - expected) * has_rows[:, None]

    return measure
