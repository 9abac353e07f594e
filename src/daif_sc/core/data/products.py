"""The two products of a CSR block with a thin dense matrix, which are most of a large fit's work.

50,000 features by 32 columns outgrow the cache. So a band of rows is taken through the features one tile at a time,
and each row remembers how far it has come. Unsorted indices only make that slower.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from ...runtime.compiling import compiled
from .lanes import LANES, add_multiple, load, prefetch, store

# The columns that one sweep takes: two vectors.
PANEL = 2 * LANES
TILE_FEATURES = 1024
# Sparser rows get wider tiles, so that a visit is worth its start.
ENTRIES_PER_VISIT = 32
BAND_ROWS = 4096
ROWS_AHEAD = UNROLLED = 4

_u = np.uint64


@compiled
def _visit(
    entries: tuple[ndarray, ndarray, bool, _u],
    i: _u,
    at: _u,
    end: _u,
    limit: _u,
    step: _u,
    features: ndarray,
    rows: ndarray,
    is_transposed: bool,
) -> _u:
    """Take the entries of row `i` from `at` on, `step` at a time, up to the feature `limit`. Returns where it stopped.

    Each adds a multiple of its feature's vector to the row's, or if `is_transposed` the other way round.
    """
    (indices, data, by_row, column), stride = entries, _u(rows.shape[1])
    start, half = i * stride + column, _u(LANES)
    first, second = load(rows, start), load(rows, start + half)
    while at + step <= end and indices[at + step - _u(1)] < limit:
        for entry in range(step):
            x, other = data[i if by_row else at + entry], _u(indices[at + entry]) * stride + column
            first = _exchange(first, x, features, other, is_transposed)
            second = _exchange(second, x, features, other + half, is_transposed)
        at += step
    if not is_transposed:
        store(rows, start, first)
        store(rows, start + half, second)
    return at


@compiled
def _exchange(vector: Any, x: float, features: ndarray, position: _u, is_transposed: bool) -> Any:
    if not is_transposed:
        return add_multiple(vector, x, load(features, position))
    store(features, position, add_multiple(load(features, position), x, vector))
    return vector


@compiled
def _sweep(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    by_row: bool,
    reached: ndarray,
    features: ndarray,
    rows: ndarray,
    column: int,
    is_transposed: bool,
) -> None:
    n_rows, n_features, entries = len(rows), len(features), (indices, data, by_row, _u(column))
    tile = max(TILE_FEATURES, ENTRIES_PER_VISIT * n_features * n_rows // (len(indices) + 1))
    for band in range(0, n_rows, BAND_ROWS):
        for limit in range(tile, n_features + tile, tile):
            for i in range(_u(band), _u(min(band + BAND_ROWS, n_rows))):
                soon = reached[min(i + _u(ROWS_AHEAD), _u(n_rows - 1))]
                for step in range(0, 128, 32):
                    prefetch(indices, soon + _u(step))
                for step in range(0, 0 if by_row else 128, 16):
                    prefetch(data, soon + _u(step))
                at, end = reached[i], _u(indptr[i + _u(1)])
                # Constant arguments give each case a loop of its own, written out.
                if is_transposed:
                    reached[i] = _visit(entries, _u(i), at, end, _u(limit), _u(UNROLLED), features, rows, True)
                else:
                    reached[i] = _visit(entries, _u(i), at, end, _u(limit), _u(UNROLLED), features, rows, False)
                if limit >= n_features:
                    _visit(entries, _u(i), reached[i], end, _u(limit), _u(1), features, rows, is_transposed)


def aligned_zeros(rows: int, width: int) -> ndarray:
    """Float32 zeros whose rows are whole panels and start on a cache line."""
    width = -(-width // PANEL) * PANEL
    buffer = np.zeros(rows * width + LANES, np.float32)
    start = -buffer.ctypes.data % 64 // 4
    return buffer[start : start + rows * width].reshape(rows, width)


def product(
    arrays: tuple[ndarray, ndarray, ndarray, bool],
    n_features: int,
    columns: ndarray | slice,
    dense: ndarray,
    *,
    is_transposed: bool,
) -> ndarray:
    """`X[:, columns] @ dense`, or `X[:, columns].T @ dense`, as float32. `arrays` are as the kernels take them."""
    sides = [(n_features, columns), (len(arrays[0]) - 1, np.s_[:])]
    (n_in, rows_in), (n_out, rows_out) = sides[::-1] if is_transposed else sides
    width, indptr = dense.shape[1], arrays[0]
    padded, out = dense, aligned_zeros(n_out, width)
    if not (isinstance(rows_in, slice) and dense.dtype == out.dtype and dense.flags.c_contiguous) or width % PANEL:
        padded = aligned_zeros(n_in, width)
        padded[rows_in, :width] = dense
    # Rows that add nothing, as those outside a subsample, start at their end.
    starts = np.where(dense.any(1) if is_transposed else True, indptr[:-1], indptr[1:])
    for column in range(0, width, PANEL):
        _sweep(*arrays, starts.astype(_u), *((out, padded) if is_transposed else (padded, out)), column, is_transposed)
    return out[rows_out, :width]
