"""Starting points for a mixture. They use no random numbers, so the order and names of rows do not matter."""

from __future__ import annotations

import heapq

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ...runtime.compiling import compiled
from .posterior import Mixture

SMALLEST_SPLIT = 4
CUTS = 24


@compiled
def _cut(position: ndarray, weight: ndarray) -> ndarray:
    """The best of a few evenly spaced cuts. Among all possible cuts, rounding would decide between near ties."""
    lowest, total = position.min(), weight.sum()
    per_unit = CUTS / (position.max() - lowest + 1e-100)
    bins, mass, pull = np.empty(len(position), np.int64), np.zeros(CUTS), np.zeros(CUTS)
    for i in range(len(position)):
        bins[i] = at = min(int((position[i] - lowest) * per_unit), CUTS - 1)
        mass[at] += weight[i]
        pull[at] += weight[i] * position[i]
    best, most, left, moment = 0, -1.0, 0.0, 0.0
    for cut in range(CUTS - 1):
        left, moment = left + mass[cut], moment + pull[cut]
        gain = moment**2 / max(left * (total - left), 1e-12)
        if gain > most:
            best, most = cut, gain
    return bins > best


def _halve(points: ndarray, weight: ndarray) -> tuple[float, ndarray]:
    """The best cut across the main axis or towards the farthest point, and the sum of squares that it removes."""
    if len(points) < SMALLEST_SPLIT:
        return 0.0, np.zeros(len(points), bool)
    centred = points - weight @ points / weight.sum()
    farthest = axis = centred[np.vecdot(centred, centred).argmax()]
    for _ in range(6):
        axis = (weight * (centred @ axis)) @ centred
        axis /= (axis @ axis) ** 0.5 + 1e-300
    best = 0.0, np.zeros(len(points), bool)
    for direction in axis, farthest:
        for _ in range(2):
            side = _cut(centred @ direction, weight)
            direction = (weight * side) @ centred
        mass = weight @ side
        if side.any() and (gain := direction @ direction * weight.sum() / (mass * (weight.sum() - mass))) > best[0]:
            best = gain, side
    return best


def bisect(points: ndarray, weight: ndarray, size: int) -> ndarray:
    """Label at most `size` groups by always making the cut that gains most, which finds a small, distant group."""
    labels = np.zeros(len(points), int)
    queue: list[tuple[float, int, ndarray, ndarray]] = []

    def offer(label: int, rows: ndarray) -> None:
        gain, side = _halve(points[rows], weight[rows])
        if gain > 1e-9:
            heapq.heappush(queue, (-gain, label, rows[~side], rows[side]))

    offer(0, np.arange(len(points)))
    for new in range(1, size):
        if not queue:
            break
        _, old, stay, leave = heapq.heappop(queue)
        labels[leave] = new
        offer(old, stay)
        offer(new, leave)
    return labels


def weighted_means(points: ndarray, weight: ndarray, labels: ndarray) -> tuple[ndarray, ndarray]:
    """The total weight and the mean of each label."""
    sizes = np.bincount(labels, weight)
    members = sp.csc_array((weight, labels, np.arange(len(labels) + 1)), (len(sizes), len(labels)))
    return sizes, members @ points / np.maximum(sizes, 1e-300)[:, None]


def merge(prior: Mixture, noise: ndarray, size: int) -> Mixture:
    """Join the components of a tied mixture down to `size`, cheapest pair first by Ward's cost through `noise`."""
    weights, means, covariance = prior.weights.copy(), prior.means.copy(), prior.covariances[0].copy()
    products = means @ np.linalg.pinv(covariance + noise, hermitian=True) @ means.T
    while len(weights) > size:
        distances = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
        reduced = np.outer(weights, weights) / np.add.outer(weights, weights)
        cost = np.where(np.tri(len(weights), dtype=bool), np.inf, reduced * distances)
        i, j = np.unravel_index(cost.argmin(), cost.shape)
        covariance += reduced[i, j] * np.outer(means[i] - means[j], means[i] - means[j])
        for table in means, products, products.T:
            table[i] = (weights[i] * table[i] + weights[j] * table[j]) / (weights[i] + weights[j])
        weights[i] += weights[j]
        weights, means = np.delete(weights, j), np.delete(means, j, axis=0)
        products = np.delete(np.delete(products, j, axis=0), j, axis=1)
    return Mixture(weights, means, covariance[None])
