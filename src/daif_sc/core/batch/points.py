"""Cells as points to be aligned: all modalities' factors side by side, in units of their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from ..data.tall import fill, inner
from ..mixture.evidence import Evidence, Sample, columns_by_name

# Of a typical cell's precision: keeps a cell with few features in range, and hardly shrinks a shallow one.
RIDGE = 0.05


def unbiased(evidence: Evidence, loadings: ndarray) -> ndarray:
    """Each row's factors by least squares, or NaN for a row without data."""
    factors, ridge = np.full(evidence.b.shape, np.nan, np.float32), RIDGE * np.diag(np.sum(loadings**2, axis=0))
    for rows in evidence.runs:
        if (code := evidence.codes[rows[0], 0]) >= 0:
            factors[rows] = evidence.b[rows] @ np.linalg.inv(evidence.precisions[0][code] + ridge) * (1 + RIDGE)
    return factors


# A batch's mean in what the factors do not show, and the squared length of its sampling error.
Position = tuple[ndarray, float]


@dataclass(frozen=True)
class Points:
    """`values` (cells, factors) are NaN where a cell lacks a modality. `loadings` give the modalities and their order.

    Batches are first matched in units of the noise, in which no direction is favoured. What is left is aligned where
    the scale `is_even`, as in the joint embedding. `beyond` gives a term's position in what the factors do not show.
    """

    values: ndarray
    loadings: dict[str, ndarray]
    is_even: bool = False
    beyond: dict[str, dict[int, Position]] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, loadings: dict[str, ndarray], *, is_even: bool = False) -> Points:
        values = np.full((sample.n_cells, sum(matrix.shape[1] for matrix in loadings.values())), np.nan, np.float32)
        for name, columns in (points := cls(values, loadings, is_even)).slices.items():
            if name in sample.evidence:
                factors = unbiased(sample.evidence[name], loadings[name])
                values[sample.cells[name], columns] = factors * points.lengths(name)
        return points

    @property
    def slices(self) -> dict[str, slice]:
        return columns_by_name({name: matrix.shape[1] for name, matrix in self.loadings.items()})

    @property
    def measured(self) -> ndarray:
        """As (cells, modalities)."""
        return ~np.isnan(self.values[:, [columns.start for columns in self.slices.values()]])

    def lengths(self, name: str) -> ndarray:
        """Each factor's length: in units of the noise, or their root if `is_even`; less if it is mostly noise."""
        precision = np.sum(self.loadings[name] ** 2, axis=0)
        return precision ** (0.25 if self.is_even else 0.5) * np.sqrt(precision / (1 + precision))

    def on_scale(self, *, is_even: bool) -> Points:
        other = replace(self, is_even=is_even, beyond={})
        ratio = np.concatenate([other.lengths(name) / self.lengths(name) for name in self.loadings])
        return replace(other, values=self.values * ratio.astype(np.float32))

    def explained_by(self, other: Points) -> ndarray:
        """The values as far as they are linear in `other` points of the same cells, modality by modality."""
        told = self.values.copy()
        for name in self.loadings.keys() & other.loadings.keys():
            x, y = other.values[:, other.slices[name]], told[:, self.slices[name]]
            rows = ~np.isnan(x[:, 0] + y[:, 0])
            x = np.column_stack([x[rows], np.ones(rows.sum(), x.dtype)])
            y[rows] = x @ np.linalg.lstsq(inner(x, x), inner(x, y[rows]))[0].astype(x.dtype)
        return told

    def columns_of(self, modalities: Sequence[int] | ndarray) -> ndarray:
        slices = list(self.slices.values())
        return np.r_[*(slices[m] for m in modalities)]

    def names_of(self, columns: ndarray) -> list[str]:
        return [name for name, span in self.slices.items() if span.start in columns]

    def split(self, columns: ndarray) -> list[ndarray]:
        return [np.r_[self.slices[name]] for name in self.names_of(columns)]

    def chance(self, columns: ndarray) -> float:
        """The squared correlation that a search finds between unrelated cell types: more, the fewer the features."""
        return min(0.02 + 4 / sum(len(self.loadings[name]) for name in self.names_of(columns)), 0.8)

    def outside(self, first: int, second: int, columns: ndarray) -> float:
        """The squared distance of two terms beyond the factors of these columns' modalities, less sampling error."""
        total = 0.0
        for positions in (self.beyond.get(name, {}) for name in self.names_of(columns)):
            (a, error_a), (b, error_b) = (positions.get(term, (np.zeros(1), 0.0)) for term in (first, second))
            total += max(np.sum((a - b) ** 2) - error_a - error_b, 0) * (first in positions)
        return total

    def shifts(self, sample: Sample, before: ndarray) -> dict[str, ndarray]:
        """By modality, what the factors of its rows lost as these points were moved from the values `before`."""

        def of(cells: ndarray, span: slice, lengths: ndarray) -> ndarray:
            out = np.empty((len(cells), len(lengths)), np.float32)
            return fill(out, lambda at: np.nan_to_num(before[cells[at], span] - self.values[cells[at], span]) / lengths)

        slices = {name: columns for name, columns in self.slices.items() if name in sample.evidence}
        return {name: of(sample.cells[name], columns, self.lengths(name)) for name, columns in slices.items()}


def unshifted(sample: Sample, shifts: dict[str, ndarray]) -> Sample:
    """The evidence of the same cells, less these shifts of their factors."""
    evidence = dict(sample.evidence)
    for name, shift in shifts.items():
        b = evidence[name].b.copy()
        for rows in evidence[name].runs:
            b[rows] -= shift[rows] @ evidence[name].precision(evidence[name].codes[rows[0]])
        evidence[name] = replace(evidence[name], b=b)
    return replace(sample, evidence=evidence)
