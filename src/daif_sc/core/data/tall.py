"""Products of tall matrices, by blocks of rows that stay in the cache and share the cores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map, row_blocks

# Of a block of a wide matrix: enough to hide the work that each block costs, and few enough for cheap temporaries.
BLOCK_ENTRIES = 2_000_000


def table_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """The rows of a dense table that is too large to be formed at once."""
    return row_blocks(n_rows, max(BLOCK_ENTRIES // 2 // max(n_columns, 1), 1))


def summed(function: Callable[[slice], ndarray], n_rows: int) -> ndarray:
    return np.sum(list(parallel_map(function, row_blocks(n_rows))), axis=0, dtype=float)


def fill(out: ndarray, function: Callable[[slice], ndarray]) -> ndarray:
    """Set each block of rows of `out`. The `function` may read those rows, and no others."""

    def work(rows: slice) -> None:
        out[rows] = function(rows)

    list(parallel_map(work, row_blocks(len(out))))
    return out


def inner(left: ndarray, right: ndarray) -> ndarray:
    """`left.T @ right`."""
    return summed(lambda rows: left[rows].T @ right[rows], len(left))


def times(tall: ndarray, small: ndarray) -> ndarray:
    """`tall @ small`, in the precision of the first."""
    small = small.astype(tall.dtype)
    return fill(np.empty((len(tall), *small.shape[1:]), tall.dtype), lambda rows: tall[rows] @ small)


def without(basis: ndarray, values: ndarray) -> ndarray:
    """What the orthonormal columns of the `basis` leave of the `values`."""
    return values - times(basis, inner(basis, values))
