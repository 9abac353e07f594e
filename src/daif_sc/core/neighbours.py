"""Exact nearest neighbours among a few thousand points."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..runtime.threads import parallel_map
from .data.kernels import smallest
from .data.tall import table_blocks

NEIGHBOURS = 15
# So many cells can all be compared with each other in a moment.
SEARCHED_CELLS = 3000


def squared_distances(points: ndarray, others: ndarray) -> ndarray:
    """In one product, since a pass over the result costs as much."""
    left = np.column_stack([points, np.vecdot(points, points), np.ones(len(points), points.dtype)])
    return left @ others


def far_side(points: ndarray) -> ndarray:
    """Points as `squared_distances` takes the `others`."""
    return np.vstack([-2 * points.T, np.ones(len(points), points.dtype), np.vecdot(points, points)])


def nearest_of(points: ndarray, known: ndarray, *, are_known: bool) -> tuple[ndarray, ndarray]:
    """Each point's nearest `known` ones, and the squared distance to the last. A known point skips itself."""
    count, others = min(NEIGHBOURS, len(known) - 1), far_side(known)

    def search(rows: slice) -> tuple[ndarray, ndarray]:
        distances = squared_distances(points[rows], others)
        if are_known:
            distances[np.arange(len(distances)), distances.argmin(1)] = np.inf
        return smallest(distances, count)

    nearest, reach = zip(*parallel_map(search, table_blocks(len(points), len(known))), strict=True)
    return np.vstack(nearest), np.concatenate(reach)


def mean_of(table: ndarray, nearest: ndarray) -> ndarray:
    n_rows, count = nearest.shape
    shares, starts = np.full(nearest.size, 1 / count, np.float32), np.arange(n_rows + 1) * count
    return sp.csr_array((shares, nearest.ravel(), starts), (n_rows, len(table))) @ table
