"""Products of matrices with a row for each feature, by blocks of rows that stay in the cache and share the cores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map

BLOCK_ROWS = 2048


def _blocks(n_rows: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, n_rows, BLOCK_ROWS)]


def summed(function: Callable[[slice], ndarray], n_rows: int) -> ndarray:
    return np.sum(list(parallel_map(function, _blocks(n_rows))), axis=0, dtype=float)


def fill(out: ndarray, function: Callable[[slice], ndarray]) -> ndarray:
    """Set each block of rows of `out`. The `function` may read those rows, and no others."""

    def work(rows: slice) -> None:
        out[rows] = function(rows)

    list(parallel_map(work, _blocks(len(out))))
    return out
