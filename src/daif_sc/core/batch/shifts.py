"""A batch's effect on the factors, as it varies between cell states. It is applied to each cell on its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..data.design import Design
from .points import Points
from .states import States


@dataclass(frozen=True)
class StateShifts:
    """For the cells of one `term`, in some `columns` of their points: states, and what is subtracted in each."""

    term: int
    columns: ndarray
    centres: ndarray
    sizes: ndarray
    radius: float
    shifts: ndarray

    def apply(self, points: Points, rows: ndarray) -> None:
        place = np.ix_(rows, self.columns)
        points.values[place] -= States(self.centres, self.sizes, self.radius).shares(points.values[place]) @ self.shifts


def apply_all(shifts: Iterable[StateShifts], points: Points, design: Design) -> None:
    """Move the points in place, in the order in which the shifts were found."""
    members = design.sparse().tocsc()
    for shift in shifts:
        if len(rows := members.indices[members.indptr[shift.term] : members.indptr[shift.term + 1]]):
            shift.apply(points, rows)
