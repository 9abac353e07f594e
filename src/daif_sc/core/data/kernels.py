"""Compiled loops. Each is single-threaded and releases the GIL; `runtime` spreads blocks over the cores.

Indices are unsigned so that numba emits no wrap-around test, which would keep the inner loops from vectorising.
A CSR block comes as the `indptr`, `indices`, `data` and `by_row` of a `SparseBlock`.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ...runtime.compiling import compiled

_u = np.uint64


@compiled
def csr_powers(indptr: ndarray, indices: ndarray, data: ndarray, by_row: bool, weight: ndarray, out: ndarray) -> None:
    """Add each column's weighted sums of `x`, ..., `x**4` to its row of `out`."""
    for i in range(_u(len(indptr) - 1)):
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            x, j = np.float64(data[i if by_row else at]), indices[at]
            term = weight[i]
            for power in range(4):
                term *= x
                out[j, power] += term


@compiled
def csr_row_squares(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    by_row: bool,
    scale: ndarray,
    centres: ndarray,
    terms: ndarray,
    values: ndarray,
) -> ndarray:
    """What the non-zeros add to each row's sum of squares of `X * scale - design @ centres`."""
    out = np.zeros(len(indptr) - 1)
    for i in range(_u(len(indptr) - 1)):
        for k in range(terms.shape[1]):
            centre, twice, square, total = centres[terms[i, k]], np.float32(2 * values[i, k]), np.float32(k == 0), 0.0
            for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
                x = data[i if by_row else at] * scale[indices[at]]
                total += x * (x * square - twice * centre[indices[at]])
            out[i] += total
    return out


@compiled
def csr_design_sums(
    indptr: ndarray, indices: ndarray, data: ndarray, by_row: bool, terms: ndarray, values: ndarray, out: ndarray
) -> None:
    """Add `design.T @ X` to `out`. A term's rows go together, so that its sums stay in the cache."""
    for k in range(terms.shape[1]):
        for i in np.argsort(terms[:, k], kind="mergesort").astype(_u):
            sums, value = out[terms[i, k]], values[i, k]
            for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
                sums[indices[at]] += value * data[i if by_row else at]


@compiled
def csr_add(indptr: ndarray, indices: ndarray, data: ndarray, out: ndarray) -> None:
    """Add the matrix to `out`."""
    for i in range(_u(len(indptr) - 1)):
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            out[i, _u(indices[at])] += data[at]


@compiled
def csr_totals(indptr: ndarray, indices: ndarray, data: ndarray, by_row: bool, rows: ndarray, columns: ndarray) -> None:
    """Add the sum and the number of the non-zeros to `rows` and `columns`."""
    for i in range(_u(len(indptr) - 1)):
        total, count = 0.0, 0.0
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            x, j = np.float64(data[i if by_row else at]), indices[at]
            total += x
            count += x != 0
            columns[j, 0] += x
            columns[j, 1] += x != 0
        rows[i, 0] += total
        rows[i, 1] += count


@compiled
def csr_scale_entries(
    indptr: ndarray, indices: ndarray, data: ndarray, by_row: bool, table: ndarray, rows: ndarray, out: ndarray
) -> None:
    for i in range(_u(len(indptr) - 1)):
        factors = table[rows[i]]
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            out[at] = data[i if by_row else at] * factors[indices[at]]


@compiled
def csr_select(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    by_row: bool,
    position: ndarray,
    new_indices: ndarray,
    new_data: ndarray,
) -> ndarray:
    """Move column `j` to `position[j]`, and drop it where that is negative. Returns the new `indptr`."""
    new_indptr, kept = np.zeros_like(indptr), _u(0)
    for i in range(_u(len(indptr) - 1)):
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            new_indices[kept] = j = position[indices[at]]
            if not by_row:
                new_data[kept] = data[at]
            kept += _u(j >= 0)
        new_indptr[i + _u(1)] = kept
    return new_indptr


@compiled
def count_kinds(indptr: ndarray, values: ndarray) -> ndarray:
    """How many of each row's values are negative, fractional, above 1, above 4, above 50, and as good as infinite."""
    out = np.zeros((len(indptr) - 1, 6), np.int64)
    for i in range(_u(len(out))):
        negative = fractional = above_one = above_four = above_fifty = huge = 0
        for at in range(_u(indptr[i]), _u(indptr[i + _u(1)])):
            x = values[at]
            negative += x < 0
            fractional += x != np.rint(x)
            above_one += x > 1
            above_four += x > 4
            above_fifty += x > 50
            huge += abs(x) > 1e18
        out[i] = negative, fractional, above_one, above_four, above_fifty, huge
    return out


@compiled
def hinges(x: ndarray, knots: ndarray, bends: ndarray, start: ndarray, slope: ndarray) -> ndarray:
    """By column, the line through `start` at the first knot, whose `slope` changes by `bends` at the `knots`."""
    out = np.empty(x.shape)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            out[i, j] = start[j] + slope[j] * (x[i, j] - knots[0, j])
        for k in range(len(knots)):
            for j in range(x.shape[1]):
                out[i, j] += bends[k, j] * max(x[i, j] - knots[k, j], 0.0)
    return out


@compiled
def smallest(table: ndarray, count: int) -> tuple[ndarray, ndarray]:
    """The columns of each row's `count` smallest values, and the largest of those values."""
    columns, values = np.zeros((len(table), count), np.int64), np.full((len(table), count), np.inf, table.dtype)
    for i in range(len(table)):
        row, bound = table[i], values[i, -1]
        for j in range(_u(len(row))):
            if row[j] < bound:
                at = count - 1
                while at and values[i, at - 1] > row[j]:
                    columns[i, at], values[i, at] = columns[i, at - 1], values[i, at - 1]
                    at -= 1
                columns[i, at], values[i, at] = j, row[j]
                bound = values[i, -1]
    return columns, values[:, -1]
