"""NaN inside a matrix. A block with NaN is dense while it is worked on; the matrix never is."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..data.block import Block
from ..data.chunks import Chunks
from ..data.dense import DenseBlock
from ..data.design import Design
from ..data.matrix import Matrix, column_moments
from ..mixture.evidence import Evidence, quantise
from .svd import Subspace, threshold

EXACT_PATTERNS = 16
EM_STEPS = 3
MAX_GAUSSIAN_STEPS = 20
# A weaker direction may only be the shadow that a block of NaN casts of a stronger one, so it waits its turn.
ADMITTED_SHARE = 0.6
# The fit costs the square of its rank for every feature, and what it leaves out stays in the residuals.
MAX_FILL_RANK = 30


def _whitened(offsets: ndarray, scale: ndarray, block: Block, design: Design) -> tuple[ndarray, ndarray]:
    """Whitened values with zero for NaN, and the indicator of the observed."""
    values = (block.toarray() - design @ offsets) * scale
    seen = ~np.isnan(values)
    return np.where(seen, values, 0), seen


def _moved(matrix: Matrix, by: ndarray) -> ndarray:
    """The offsets with the mean moved by a whitened amount."""
    return np.vstack([matrix.offsets[0] + by / matrix.scale, matrix.offsets[1:]])


def _expected_products(
    offsets: ndarray, scale: ndarray, precision: ndarray, block: Block, design: Design, row_precision: ndarray
) -> tuple[None, ndarray]:
    """The sum of `x x'` for rows `(x, 1)`, expected under a centred Gaussian given each row's observed entries."""
    values, seen = _whitened(offsets, scale, block, design)
    values, missing = values[row_precision > 0], ~seen[row_precision > 0]
    patterns, first, which, counts = np.unique(np.packbits(missing, 1), True, True, True, axis=0)
    spread = np.zeros((len(scale) + 1, len(scale) + 1))
    for index in np.flatnonzero(patterns.any(1)):
        absent, rows = np.flatnonzero(missing[first[index]]), np.flatnonzero(which == index)
        covariance = np.linalg.inv(precision[np.ix_(absent, absent)])
        values[np.ix_(rows, absent)] = -values[rows] @ precision[:, absent] @ covariance
        spread[np.ix_(absent, absent)] += counts[index] * covariance
    regressors = np.column_stack([values, np.ones(len(values))])
    return None, regressors.T @ regressors + spread


def gaussian_fit(matrix: Matrix) -> tuple[Matrix, ndarray]:
    """A few standardised columns with their offsets corrected, and their covariance, by EM through the NaN."""
    covariance = np.eye(len(matrix.scale))
    for _ in range(MAX_GAUSSIAN_STEPS):
        precision = np.linalg.inv(covariance + 0.01 * np.eye(len(covariance)))
        step = partial(_expected_products, matrix.offsets, matrix.scale, precision)
        sums = matrix.chunks.run(step, matrix.design, matrix.amplitude)[1]
        mean, previous = sums[-1, :-1] / sums[-1, -1], covariance
        covariance = sums[:-1, :-1] / sums[-1, -1] - np.outer(mean, mean)
        matrix = replace(matrix, offsets=_moved(matrix, mean))
        if np.abs(covariance - previous).max() < 2e-3:
            break
    return matrix, covariance


def _project(offsets: ndarray, scale: ndarray, loadings: ndarray, block: Block, design: Design) -> tuple[ndarray, None]:
    values, seen = _whitened(offsets, scale, block, design)
    return np.hstack([(values @ loadings).astype(np.float32).view(np.uint8), np.packbits(seen, axis=1)]), None


def exact_evidence(matrix: Matrix, loadings: ndarray) -> Evidence:
    """Each row's evidence from the features that it has, with one precision for each pattern of NaN."""
    packed = matrix.chunks.run(partial(_project, matrix.offsets, matrix.scale, loadings), matrix.design)[0]
    p, rank = loadings.shape
    row_precision = matrix.amplitude**2
    b = packed[:, : 4 * rank].copy().view(np.float32) * row_precision[:, None].astype(np.float32)
    keys = np.hstack([packed[:, 4 * rank :], row_precision[:, None].copy().view(np.uint8)])
    _, first, codes = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    precisions, loadings = np.empty((len(first), rank, rank)), loadings.astype(float)
    whole = loadings.T @ loadings

    def of_pattern(row: int) -> ndarray:
        seen = np.unpackbits(keys[row], count=p).view(bool)
        fewer = loadings[~seen if (is_most := 2 * np.count_nonzero(seen) > p) else seen]
        return row_precision[row] * (whole - fewer.T @ fewer if is_most else fewer.T @ fewer)

    for code, row in enumerate(first):
        precisions[code] = of_pattern(row)
    return Evidence(b, (precisions,), np.where(np.trace(precisions, axis1=1, axis2=2)[codes] > 0, codes, -1)[:, None])


def _observed_sums(
    offsets: ndarray, scale: ndarray, table: ndarray, block: Block, design: Design
) -> tuple[ndarray, None]:
    values, seen = _whitened(offsets, scale, block, design)
    return np.column_stack([np.vecdot(values, values), seen @ table]), None


def observed_sums(matrix: Matrix, table: ndarray) -> tuple[ndarray, ndarray]:
    """Over the features that each row has: its sum of squares, and the sums of the `table` (features, columns)."""
    sums = matrix.chunks.run(partial(_observed_sums, matrix.offsets, matrix.scale, table), matrix.design)[0]
    return sums[:, 0], sums[:, 1:]


def coarsen(evidence: Evidence, full: ndarray) -> Evidence:
    """Keep the commonest patterns, and give the other rows a multiple of the `full` precision, so that EM is fast.

    Those rows keep their posterior mean under a standard normal prior.
    """
    (precisions,), codes = evidence.precisions, evidence.codes[:, 0]
    counts = np.bincount(codes[codes >= 0], minlength=len(precisions))
    is_rare = counts <= (np.sort(counts)[-EXACT_PATTERNS - 1] if len(counts) > EXACT_PATTERNS else 0)
    share = quantise(np.trace(precisions, axis1=1, axis2=2) / np.trace(full))
    coarse = np.where(is_rare[:, None, None], share[:, None, None] * full, precisions)
    rows, b, identity = (codes >= 0) & is_rare[codes], evidence.b.copy(), np.eye(len(full))
    mean = np.linalg.solve(identity + precisions[codes[rows]], b[rows, :, None])
    b[rows] = ((identity + coarse[codes[rows]]) @ mean)[:, :, 0]
    distinct, index = np.unique(np.concatenate([coarse, full[None]]), axis=0, return_inverse=True)
    return Evidence(b, (distinct,), np.where(codes >= 0, index.ravel()[codes], -1)[:, None])


def _fill(
    offsets: ndarray, right: ndarray, column_share: ndarray, block: Block, design: Design, left: ndarray, share: ndarray
) -> Block:
    fitted = design @ offsets + left @ right.T
    return DenseBlock(fitted + np.nan_to_num(block.toarray() - fitted) / np.outer(share, column_share)).compact()


def filled(matrix: Matrix, factors: ndarray, loadings: ndarray) -> Chunks:
    """The data with each NaN set to the value that the factors predict."""
    ones = np.ones(len(matrix.scale))
    fill = partial(_fill, matrix.offsets, loadings / matrix.scale[:, None], ones)
    return matrix.chunks.then(fill, matrix.design, factors, np.ones(len(factors)))


def at_mean(matrix: Matrix) -> Matrix:
    """With each NaN set to its feature's mean in its batch."""
    return replace(matrix, chunks=filled(matrix, np.zeros((len(matrix.amplitude), 1)), matrix.scale[:, None]))


def _residual(offsets: ndarray, right: ndarray, block: Block, design: Design, left: ndarray, share: ndarray) -> Block:
    return DenseBlock(np.nan_to_num(block.toarray() - design @ offsets - left @ right.T) / share[:, None]).compact()


def _em_sums(
    offsets: ndarray, scale: ndarray, loadings: ndarray, block: Block, design: Design, row_precision: ndarray
) -> tuple[ndarray, ndarray]:
    """Posterior factors for each row, and each column's normal equations for its loadings and its intercept."""
    values, seen = _whitened(offsets, scale, block, design)
    weights, rank = seen * row_precision[:, None], loadings.shape[1]
    outer = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    covariance = np.linalg.inv(np.eye(rank) + (weights @ outer).reshape(-1, rank, rank))
    factors = (covariance @ ((weights * values) @ loadings)[:, :, None])[:, :, 0]
    regressors = np.column_stack([factors, np.ones(len(factors))])
    second = regressors[:, :, None] * regressors[:, None]
    second[:, :rank, :rank] += covariance
    return factors, np.hstack([(weights * values).T @ regressors, weights.T @ second.reshape(len(factors), -1)])


def _refit(matrix: Matrix, loadings: ndarray) -> tuple[Matrix, ndarray, ndarray]:
    """Probabilistic PCA by EM on the observed entries. Returns new offsets, factors and loadings."""
    size = loadings.shape[1] + 1
    for _ in range(EM_STEPS):
        step = partial(_em_sums, matrix.offsets, matrix.scale, loadings)
        factors, sums = matrix.chunks.run(step, matrix.design, matrix.amplitude**2)
        ridge = np.diag(np.r_[1 / np.maximum(np.mean(loadings**2, axis=0), 1e-9), 1e-6])
        solved = np.linalg.solve(sums[:, size:].reshape(-1, size, size) + ridge, sums[:, :size, None])[:, :, 0]
        matrix, loadings = replace(matrix, offsets=_moved(matrix, solved[:, -1])), solved[:, :-1]
    return matrix, factors, loadings


def completed(matrix: Matrix, row_share: ndarray, column_share: ndarray, seed: int) -> Chunks:
    """A matrix without NaN that is unbiased for the signal: a low-rank fit plus its reweighted residuals.

    Entry `(i, j)` has its noise variance divided by `row_share[i] * column_share[j]`, the chance that it is seen.
    The fit grows from the strongest direction down, until its residuals look like noise.
    """
    n, p = matrix.shape
    factors, loadings = np.zeros((len(row_share), 0)), np.zeros((p, 0))
    row_precision, limit = matrix.amplitude**2 * row_share, min(MAX_FILL_RANK, n // 2, p // 2)
    while loadings.shape[1] < limit:
        right = loadings / matrix.scale[:, None]
        chunks = matrix.chunks.then(partial(_residual, matrix.offsets, right), matrix.design, factors, row_share)
        moments = column_moments(chunks, row_precision, np.zeros(p))
        variance = np.maximum(moments.variance * row_precision.sum() / n, 0.02 * column_share / matrix.scale**2)
        residual = Matrix(
            chunks, np.sqrt(row_precision), Design.intercept(len(row_share)), moments.mean[None], variance**-0.5
        )
        subspace = Subspace(residual, 16, seed)
        for _ in range(4):
            subspace.extend(np.ones(p))
            values, vectors, _ = subspace.solve(np.ones(p))
        singular = np.sqrt(values / n)
        new = min(np.sum(singular > max(threshold(n, p), ADMITTED_SHARE * singular[0])), limit - loadings.shape[1])
        if not new:
            break
        matrix = replace(matrix, scale=residual.scale * np.sqrt(column_share))
        fresh = vectors[:, :new] * np.sqrt(singular[:new] ** 2 - 1) / np.sqrt(column_share)[:, None]
        matrix, factors, loadings = _refit(matrix, np.hstack([right * matrix.scale[:, None], fresh]))
    fill = partial(_fill, matrix.offsets, loadings / matrix.scale[:, None], column_share)
    return matrix.chunks.then(fill, matrix.design, factors, row_share)
