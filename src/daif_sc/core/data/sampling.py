"""Subsamples that do not depend on the order of the cells.

Each cell has a priority, a uniform number that follows from its name and the seed. A subsample is the cells with the
lowest, so a larger one holds every smaller one.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray


def sampled(priorities: ndarray, most: int | None = None, among: ndarray | None = None) -> ndarray:
    """At most so many rows, in the order of their priority. `among` limits them to some rows, or to a mask."""
    rows = np.arange(len(priorities)) if among is None else np.flatnonzero(among) if among.dtype == bool else among
    return rows[np.argsort(priorities[rows], kind="stable")[:most]]
