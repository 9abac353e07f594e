"""A modality as a matrix whose columns have mean zero and unit variance."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy import ndarray

from ..data.block import Block
from ..data.dense import DenseBlock
from ..data.design import Design
from ..data.matrix import Matrix, Moments, column_moments, design_sums
from ..data.modality import Modality
from ..data.tall import fill


def _less_shifts(shifts: ndarray, block: Block, design: Design) -> Block:
    return DenseBlock(block.toarray() - design @ shifts)


def _moments_without(modality: Modality, shifts: ndarray, moments: Moments) -> tuple[ndarray, ndarray]:
    """The features' means and variances once `design @ shifts` is gone."""
    design, weight = modality.design, modality.row_precision / modality.row_precision.sum()
    if modality.observed is not None:
        within = column_moments(modality.chunks.then(partial(_less_shifts, shifts), design), weight, modality.centre)
        return within.mean, within.variance
    share = design.tdot(weight)
    sums, gram = design_sums(modality.chunks, design.weighted(weight)), design.gram(weight) - np.outer(share, share)

    def of_features(at: slice) -> ndarray:
        covariances = sums[:, at] - np.outer(share, moments.mean[at])
        return np.sum(shifts[:, at] * (2 * covariances - gram @ shifts[:, at]), axis=0)

    explained = fill(np.empty(len(moments.mean)), of_features)
    return moments.mean - share @ shifts, moments.variance - explained


def standardise(modality: Modality, shifts: ndarray) -> tuple[Matrix, Moments]:
    """The matrix at unit variance once the design's `shifts` are gone, and its columns' moments before that."""
    moments = column_moments(modality.chunks, modality.row_precision, modality.centre)
    mean, variance = _moments_without(modality, shifts, moments) if shifts.any() else (moments.mean, moments.variance)
    # A feature that only tells batches apart has nothing left but rounding, which must not be blown up.
    variance = np.maximum(variance, 1e-4 * moments.variance)
    scale = np.divide(1, np.sqrt(variance), out=np.ones_like(variance), where=variance > 0)
    offsets = np.vstack([mean, shifts[1:]])
    return Matrix(modality.chunks, np.sqrt(modality.row_precision), modality.design, offsets, scale), moments
