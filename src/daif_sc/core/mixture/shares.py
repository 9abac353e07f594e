"""Rows' shares in components. In many dimensions a row belongs to one or two, and the products skip the rest."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ...runtime.compiling import compiled

# A component with less responsibility than this for a row is skipped in the sums.
NEGLIGIBLE = 1e-10


@compiled
def normalise(logits: ndarray, negligible: float) -> ndarray:
    """Turn (rows, components) into shares in place. Returns the logarithms of the rows' sums of exponentials.

    A share that is `negligible` beside its row's largest becomes zero.
    """
    totals, least, near = np.empty(len(logits)), np.log(negligible), np.empty(logits.shape[1], np.int64)
    values = np.empty(len(near))
    for i in range(len(logits)):
        top, count, total = logits[i, 0], 0, 0.0
        for k in range(len(near)):
            top = max(top, logits[i, k])
        # Listed first, since the compiler would otherwise take the exponential of every entry.
        for k in range(len(near)):
            near[count], values[count] = k, logits[i, k] - top
            count += not values[count] < least
            logits[i, k] = 0
        for at in range(count):
            values[at] = np.exp(values[at])
            total += values[at]
        for at in range(count):
            logits[i, near[at]] = values[at] / total
        totals[i] = top + np.log(total)
    return totals


@compiled
def _product(shares: ndarray, table: ndarray, out: ndarray, is_transposed: bool) -> ndarray:
    for i in range(len(shares)):
        for k in range(shares.shape[1]):
            share = shares[i, k]
            if share != 0:
                source, target = (i, k) if is_transposed else (k, i)
                for j in range(table.shape[1]):
                    out[target, j] += share * table[source, j]
    return out


def _is_sparse(shares: ndarray) -> bool:
    return 4 * int(np.count_nonzero(shares[::64])) < shares[::64].size


def mixed(shares: ndarray, table: ndarray) -> ndarray:
    """`shares @ table`, for a table with a row for each component."""
    if not _is_sparse(shares):
        return shares @ table
    return _product(shares, np.ascontiguousarray(table), np.zeros((len(shares), table.shape[1])), False)


def totals(shares: ndarray, values: ndarray) -> ndarray:
    """`shares.T @ values`."""
    if not _is_sparse(shares):
        return np.matmul(shares.T, values, dtype=float)
    return _product(shares, np.ascontiguousarray(values), np.zeros((shares.shape[1], values.shape[1])), True)
