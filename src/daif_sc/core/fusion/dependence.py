"""Phase 2: measures of dependence between two modalities, each with its permutation distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import perm

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map

Pairs = Sequence[tuple[int, int]]
# Takes some modalities' scores on the same cells, pairs of them, and a seed. Returns for each pair its dependence, and
# then the standardised statistic of its test followed by `PERMUTATIONS` values from its null.
Measure = Callable[[dict[int, ndarray], Pairs, int], list[tuple[float, ndarray]]]

PERMUTATIONS = 199
NEIGHBOURS = 5
CRITIC_RIDGE = 0.05
CRITIC_BATCH = 64


def _squared_distances(x: ndarray) -> ndarray:
    x = (x - x.mean(0)).astype(np.float32)
    norms = np.vecdot(x, x)
    distances = x @ (-2 * x.T)
    distances += norms
    distances += norms[:, None]
    np.fill_diagonal(distances, 0)
    return np.maximum(distances, 0, out=distances)


def _median_kernel(x: ndarray) -> ndarray:
    """The Gaussian kernel whose bandwidth is the median distance between distinct points."""
    distances = _squared_distances(x)
    apart = distances[distances > 1e-5 * distances.mean()]
    distances *= -0.5 / (np.median(apart) if apart.size else 1)
    return np.exp(distances, out=distances)


def _u_centred(matrix: ndarray) -> ndarray:
    """Szekely and Rizzo's centring, whose inner products are the unbiased HSIC and distance covariance."""
    n = len(matrix)
    np.fill_diagonal(matrix, 0)
    sums = matrix.sum(1, dtype=float)
    margin = (sums / (n - 2) - sums.sum() / (2 * (n - 1) * (n - 2))).astype(np.float32)
    matrix -= margin
    matrix -= margin[:, None]
    np.fill_diagonal(matrix, 0)
    return matrix


def _centred(matrix: ndarray) -> ndarray:
    means = matrix.mean(0)
    return matrix - means - means[:, None] + means.mean()


def _unit(matrix: ndarray) -> ndarray:
    return matrix / np.float32(max(np.sqrt(np.vecdot(matrix, matrix).sum(dtype=float)), 1e-30))


def _with_cubes(kernel: Callable[[ndarray], ndarray], x: ndarray) -> tuple[ndarray, ndarray]:
    """The U-centred kernel at unit length, and its sums over each shape that three pairs of cells can have."""
    matrix = _unit(_u_centred(kernel(x)))
    same, ring = (float(np.vecdot(square, matrix).sum(dtype=float)) for square in (matrix * matrix, matrix @ matrix.T))
    return matrix, np.array([same, -same, ring, 2 * same, same - ring, 2 * ring - 4 * same, 16 * same - 8 * ring])


def _alignment(
    kernel: Callable[[ndarray], ndarray], scores: dict[int, ndarray], pairs: Pairs, seed: int
) -> list[tuple[float, ndarray]]:
    """The first three moments over all shuffles have a closed form (Mielke 1979), so no cells need shuffling.

    The null is drawn from the shifted gamma distribution that has them.
    """
    kernels = dict(zip(scores, parallel_map(partial(_with_cubes, kernel), list(scores.values())), strict=True))
    n, found = len(next(iter(scores.values()))), []
    # How many orders of three pairs give each shape, over the ways to choose its cells.
    shapes = np.array([4, 24, 8, 14, 24, 12, 1]) / [float(perm(n, cells)) for cells in (2, 3, 3, 4, 4, 5, 6)]
    for pair in pairs:
        (first, first_cubes), (second, second_cubes) = (kernels[m] for m in pair)
        value, sd = float(np.vecdot(first, second).sum(dtype=float)), np.sqrt(2 / (n * (n - 3)))
        shape = 4 / max(shapes @ (first_cubes * second_cubes) / sd**3, 1e-3) ** 2
        null = (np.random.default_rng([seed, *pair]).gamma(shape, size=PERMUTATIONS) - shape) / np.sqrt(shape)
        found.append((value, np.r_[value / sd, null]))
    return found


def _papers_alignment(scores: dict[int, ndarray], pairs: Pairs, seed: int) -> list[tuple[float, ndarray]]:
    """Bandwidth 1 and the biased HSIC. Beyond a few dimensions it reads near 1 even for independent data."""

    def kernel(x: ndarray) -> ndarray:
        return np.exp(_squared_distances(x) / -2)

    biased = {m: _unit(_centred(kernel(x))) for m, x in scores.items()}
    tests = zip(pairs, _alignment(kernel, scores, pairs, seed), strict=True)
    return [(float(np.sum(biased[i] * biased[j], dtype=float)), statistics) for (i, j), (_, statistics) in tests]


def _nearest_neighbour_association(x: ndarray, y: ndarray, orders: ndarray) -> ndarray:
    """Deb, Ghosal and Sen's measure, both ways: how much more alike neighbours in one space are in the other."""
    n, total = len(x), np.zeros(len(orders))
    inverse = np.argsort(orders, axis=1)
    for source, target, permutations in (x, y, orders), (y, x, inverse):
        distances, kernel = _squared_distances(source), _median_kernel(target)
        np.fill_diagonal(distances, np.inf)
        neighbours = np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
        baseline = (kernel.sum(dtype=float) - n) / (n * (n - 1))
        near = np.array([kernel[order[:, None], order[neighbours]].mean() for order in permutations])
        total += (near - baseline) / max(1 - baseline, 1e-12) / 2
    return total


def _infonce(x: ndarray, y: ndarray) -> float:
    """InfoNCE's bound on the mutual information `I`, as the correlation `1 - exp(-2 I)`.

    The critic is the likelihood ratio of a Gaussian fitted to one half of the cells, scored on the other half.
    """
    half = len(x) // 2
    whitened = []
    for z in x - x.mean(0), y - y.mean(0):
        values, vectors = np.linalg.eigh(z.T @ z / len(z))
        whitened.append(z @ (vectors / np.sqrt(np.maximum(values, 0) + CRITIC_RIDGE * values.mean() + 1e-30)))
    left, correlation, right = np.linalg.svd(whitened[0][:half].T @ whitened[1][:half] / half, full_matrices=False)
    # Remove what chance alone gives the largest canonical correlation.
    chance = (np.sqrt(x.shape[1]) + np.sqrt(y.shape[1])) ** 2 / half
    correlation = np.sqrt(np.clip(correlation**2 - chance, 1e-4 * correlation**2, 0.95))
    size = min(CRITIC_BATCH, half)
    held_out = np.s_[half : half + half // size * size]
    a = (whitened[0][held_out] @ left).reshape(-1, size, len(correlation))
    b = (whitened[1][held_out] @ right.T).reshape(a.shape)
    gain = correlation / (1 - correlation**2)
    logits = (a * gain) @ b.mT - (b**2 @ (gain * correlation))[:, None] / 2
    logits -= logits.max(2, keepdims=True)
    information = np.mean(np.diagonal(logits, axis1=1, axis2=2) - np.log(np.exp(logits).mean(2)))
    return float(-np.expm1(-2 * information))


def _by_shuffling(
    in_orders: Callable[[ndarray, ndarray, ndarray], ndarray], scores: dict[int, ndarray], pairs: Pairs, seed: int
) -> list[tuple[float, ndarray]]:
    """From a function of two score matrices and orders of the second's rows, as (orders, rows)."""
    orders = np.tile(np.arange(len(scores[pairs[0][0]])), (PERMUTATIONS + 1, 1))
    orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
    found = parallel_map(lambda pair: in_orders(scores[pair[0]], scores[pair[1]], orders), pairs)
    return [(draws[0], (draws - draws[1:].mean()) / (draws[1:].std() + 1e-12)) for draws in found]


def by_repetition(function: Callable[[ndarray, ndarray], float]) -> Measure:
    """A measure from any function of two arrays."""
    return partial(_by_shuffling, lambda x, y, orders: np.array([float(function(x, y[order])) for order in orders]))


MEASURES: dict[str, Measure] = {
    "cka": partial(_alignment, _median_kernel),
    "cka_paper": _papers_alignment,
    "dcor": partial(_alignment, lambda x: np.sqrt(_squared_distances(x))),
    "knn": partial(_by_shuffling, _nearest_neighbour_association),
    "infonce": by_repetition(_infonce),
}
