"""The two products of a CSR block with a thin dense matrix, which are most of a large fit's work.

50,000 features by 48 columns outgrow the cache. So a band of rows is taken through the features one tile at a time,
and each row remembers how far it has come. Unsorted indices only make that slower.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from ...runtime.compiling import compiled
from .lanes import LANES, add_multiple, load, prefetch, store

# The columns that one sweep takes: three vectors.
PANEL = 3 * LANES
TILE_FEATURES = 1024
# Sparser rows get wider tiles, so that a visit is worth its start.
ENTRIES_PER_VISIT = 32
BAND_ROWS = 4096
ROWS_AHEAD = UNROLLED = 4

_u = np.uint64


@compiled
def _visit(
    entries: tuple[ndarray, ndarray, bool],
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
    (indices, data, by_row), width, one, two = entries, _u(rows.shape[1]), _u(LANES), _u(2 * LANES)
    own = i * width
    first = load(rows, own)
    second, third = load(rows, own + one) if width > one else first, load(rows, own + two) if width > two else first
    while at + step <= end and indices[at + step - _u(1)] < limit:
        for entry in range(step):
            x, other = data[i if by_row else at + entry], _u(indices[at + entry]) * width
            first = _exchange(first, x, features, other, is_transposed)
            if width > one:
                second = _exchange(second, x, features, other + one, is_transposed)
            if width > two:
                third = _exchange(third, x, features, other + two, is_transposed)
        at += step
    if not is_transposed:
        store(rows, own, first)
        if width > one:
            store(rows, own + one, second)
        if width > two:
            store(rows, own + two, third)
    return at


@compiled
def _exchange(own: Any, x: float, features: ndarray, position: _u, is_transposed: bool) -> Any:
    if not is_transposed:
        return add_multiple(own, x, load(features, position))
    store(features, position, add_multiple(load(features, position), x, own))
    return own


@compiled
def _sweep(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    by_row: bool,
    features: ndarray,
    rows: ndarray,
    is_transposed: bool,
) -> None:
    n_rows, n_features, entries = len(rows), len(features), (indices, data, by_row)
    tile = max(TILE_FEATURES, ENTRIES_PER_VISIT * n_features * n_rows // (len(indices) + 1))
    reached = indptr[:-1].astype(_u)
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


def _aligned_zeros(rows: int, width: int) -> ndarray:
    """Float32 zeros whose rows are whole vectors and start on a cache line."""
    width = -(-width // LANES) * LANES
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
    panels = []
    for panel in np.split(dense, range(PANEL, dense.shape[1], PANEL), axis=1):
        width = panel.shape[1]
        padded, out = _aligned_zeros(n_in, width), _aligned_zeros(n_out, width)
        padded[rows_in, :width] = panel
        if width:
            _sweep(*arrays, *((out, padded) if is_transposed else (padded, out)), is_transposed)
        panels.append(out[rows_out, :width])
    return panels[0] if len(panels) == 1 else np.hstack(panels)
