"""The correlation that the factors imply between features of two modalities, and the strongest such pairs."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..core.data.tall import table_blocks
from .signal import Signal, covariance


def _standardised(signal: Signal, cells: ndarray) -> ndarray:
    """The basis, with each feature divided by its sd. Noise counts, or a feature that is all noise could lead."""
    values, weight, noise = signal.values[cells], signal.weight[cells], signal.noise(cells)
    squares = np.vecdot(signal.basis @ (covariance(values, values, weight) - noise), signal.basis)
    return signal.basis / np.sqrt(np.maximum(squares, 0) + np.trace(noise) / len(noise))[:, None]


def correlation_factors(first: Signal, second: Signal, cells: ndarray) -> tuple[ndarray, ndarray]:
    """Two thin arrays, of which `left @ right.T` holds the correlations over these paired cells."""
    between = covariance(first.values[cells], second.values[cells], np.sqrt(first.weight * second.weight)[cells])
    return _standardised(first, cells) @ between, _standardised(second, cells)


def strongest(left: ndarray, right: ndarray, count: int) -> tuple[ndarray, ndarray, ndarray]:
    """The rows, columns and values of the largest entries of `left @ right.T` in size, a block of rows at a time."""
    places, values, least = np.zeros(0, np.int64), np.zeros(0), -1.0
    for rows in table_blocks(len(left), len(right)):
        block = (left[rows] @ right.T).ravel()
        new = np.flatnonzero(np.abs(block) > least)
        places, values = np.r_[places, new + rows.start * len(right)], np.r_[values, block[new]]
        if len(values) > count:
            kept = np.argpartition(-np.abs(values), count - 1)[:count]
            places, values, least = places[kept], values[kept], abs(values[kept[-1]])
    order = np.lexsort((places, -np.abs(values)))
    return places[order] // len(right), places[order] % len(right), values[order]
