"""Batches that are noisier than the others, or in which a modality shows nothing at all."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..data.design import Design
from ..mixture.evidence import quantise
from .points import Points

MIN_CELLS = 30
# A modality has failed where it explains this much less of the others than it usually does, if that is enough to tell.
FAILED = 0.2
MIN_TOLD = 0.2
# The others must vary this much in the batch, relative to the rest, or its cells may just be of one type.
MIN_VARIETY = 0.6
# They must also vary this many times as much as their noise, which is as varied in one type as in many.
WITNESS = 3


def relative_noise(squares: ndarray, design: Design, typical: float) -> ndarray:
    """By term, the power of two by which a batch's `squares` outside the factors exceed what is `typical`."""
    noise, squares = np.ones(design.size), squares.copy()
    for batch in design.batches:
        for term in np.flatnonzero(np.bincount(batch[squares > 0]) >= MIN_CELLS):
            rows = (batch == term) & (squares > 0)
            noise[term] = np.clip(quantise(np.median(squares[rows]) / typical), 1 / 4, 4)
            squares[rows] /= noise[term]
    return noise


def with_noise(row_precision: ndarray, design: Design, noise: ndarray) -> ndarray:
    return quantise(row_precision / noise[design.batches].prod(0))


def _told(covariance: ndarray, columns: slice, n_cells: int) -> tuple[float, float, float]:
    """In one batch: how much of the others' variance a modality explains beyond chance; that variance; and its own."""
    others, inside = np.delete(np.arange(len(covariance)), columns), covariance[columns, columns]
    explained = np.sum(covariance[columns, others] * np.linalg.lstsq(inside, covariance[columns, others], 1e-6)[0])
    total, chance = np.trace(covariance[np.ix_(others, others)]), min(len(inside) / (n_cells - 1), 0.9)
    return (explained / max(total, 1e-12) - chance) / (1 - chance), total, np.trace(inside)


def failed_batches(points: Points, design: Design) -> tuple[dict[str, list[int]], list[int]]:
    """By modality, the batches in which it has lost its relation to the other modalities; and the batches in which
    that relation is lost, while nothing says which side is at fault.
    """
    failed, doubtful, complete = dict[str, list[int]](), [], points.measured.all(1)
    precisions = (np.sum(matrix**2, axis=0) for matrix in points.loadings.values())
    noises = np.array([np.sum(precision / (1 + precision)) for precision in precisions])
    for batch in design.batches if len(points.loadings) > 1 else ():
        sizes = np.bincount(batch[complete], minlength=design.size)
        if len(terms := np.flatnonzero(sizes >= max(MIN_CELLS, 2 * points.values.shape[1]))) < 2:
            continue
        covariances = [(np.cov(points.values[complete & (batch == term)].T), sizes[term]) for term in terms]
        found = np.array([[_told(c, columns, size) for columns in points.slices.values()] for c, size in covariances])
        usual = np.quantile(found, 0.75, axis=0, method="higher")
        told, variety, spread = (found / np.maximum(usual, 1e-9)).T
        accused = (usual[:, :1] > MIN_TOLD) & (told < FAILED) & (variety > MIN_VARIETY)
        accused &= WITNESS * (noises.sum() - noises)[:, None] < found[:, :, 1].T
        # A lost relation accuses both sides. One has failed if it has lost its variance, or if two others still agree.
        blamed = accused & ((spread < MIN_VARIETY * variety) | (np.sum(told >= FAILED, axis=0) > 1))
        for name, has in zip(points.slices, blamed, strict=True):
            failed[name] = failed.get(name, []) + terms[has].tolist()
        doubtful += terms[accused.any(0) & ~blamed.any(0)].tolist()
    return {name: lost for name, lost in failed.items() if lost}, doubtful
