"""The noise of a small panel, which has too few features for the spiked model.

What a feature does not share with others may be noise, or a marker that no other repeats. Covariances cannot tell. But
in a real panel that rest still follows the cell states or another modality, or has two modes, and noise does neither.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.special import chdtrc

from ..data.tall import without
from ..mixture.seeding import bisect
from ..mixture.states import ROWS_PER_COMPONENT
from .svd import orthonormal, threshold

PANEL_NOISE_SHARES = (0.05, 0.6)
# The share of the rest that must be structure. The logarithm of counts alone bends less.
LEAST_STRUCTURE = 0.01
# The p-value of that structure; and what suffices where skewed features beside factors already suggest markers.
CHANCE, SUSPECTED = 1e-3, 0.05


def unique_variance(covariance: ndarray, n: int) -> tuple[ndarray, float]:
    """The noise of each standardised feature in a panel whose rest holds signal, and its share of that rest.

    With many features to a factor, the others predict a feature's signal and what is left is mostly noise. With few,
    it is mostly a marker. A ridge lets exact relations pass.
    """
    p = len(covariance)
    unique = np.minimum(n / max(n - p, 1) / np.diag(np.linalg.inv(covariance + 0.01 * np.eye(p))), 1)
    factors = np.sum(np.linalg.eigvalsh(covariance / np.sqrt(np.outer(unique, unique))) > threshold(n, p) ** 2)
    share = float(np.clip((p - 2 * factors) / (p + 10), *PANEL_NOISE_SHARES))
    return unique * share, share


def factor_analysis(
    correlation: ndarray, n: int, is_relative: bool, rank: int | None = None
) -> tuple[ndarray, ndarray, ndarray, int]:
    """Each feature's noise, and at that the eigenvalues, the axes and the `rank`: by default those clear of the edge.

    Shares of a total hardly vary along one axis, which is no structure and is left out.
    """
    noise, p = np.ones(len(correlation)), len(correlation)
    free = p - (is_relative and p > 1)
    for _ in range(30):
        values, axes = np.linalg.eigh(correlation / np.sqrt(np.outer(noise, noise)))
        values, axes = values[::-1], axes[:, ::-1]
        found = int(np.sum(values > threshold(n, p) ** 2)) if rank is None else rank
        shared = np.r_[:found, free:p]
        noise = np.clip((1 - noise * (axes[:, shared] ** 2 @ (values[shared] - 1))) * n / (n - found), 0.01, 2)
    return noise, values[:free], axes[:, :free], found


def _chance(statistic: float, freedom: float, entries: float) -> float:
    """The p-value of a chi-squared sum that was found in so many `entries` of unit variance, or 1 if it is slight."""
    return chdtrc(freedom, statistic) if freedom > 0 and statistic - freedom > LEAST_STRUCTURE * entries else 1


def _following(rest: ndarray, factors: ndarray, others: ndarray) -> float:
    """That of the `rest` being linear in `others`, beyond the orthonormal `factors` that it was freed of."""
    basis = orthonormal(without(factors, others)) if others.any() else others[:, :0]
    return _chance(float(np.sum((basis.T @ rest) ** 2)), basis.shape[1] * rest.shape[1], rest.size)


def _has_two_modes(rest: ndarray, values: ndarray) -> bool:
    """Whether the `rest` of a feature falls into two distinct groups, other than its zeros against all else."""
    order, below = np.argsort(rest), np.arange(1, len(rest))
    low, high = np.split(order, [1 + np.argmax(np.cumsum(rest[order])[:-1] ** 2 / (below * below[::-1]))])
    if min(len(low), len(high)) < ROWS_PER_COMPONENT or np.median(values[low]) == values.min():
        return False
    return bool(rest[high].mean() - rest[low].mean() > 4 * max(rest[low].std(), rest[high].std()))


def plain_rank(values: ndarray, partners: ndarray, log_depth: ndarray | None) -> int | None:
    """The number of factors beyond which all is plain noise, or None if the rest holds signal.

    `values` may hold NaN. `partners` are the same cells' scores in other modalities. Counts that were divided by their
    total have a `log_depth`, which ties even pure noise together.
    """
    (n, p), values = values.shape, np.ma.masked_invalid(values)
    if p > 1 and np.ptp(values.sum(1)) < 1e-5 * values.std():  # Each is what the others leave, as shares of types are.
        return None
    x = values = ((values - values.mean(0)) / values.std(0)).filled(0)
    if is_relative := log_depth is not None:
        x = without(orthonormal(np.vander(log_depth - np.mean(log_depth), 3)), values)
        x /= x.std(0) + 1e-6
    # Clipped so that no cell moves a correlation by more than its sampling error, as two rare counts would.
    x = np.clip(x, -(n**0.25), n**0.25)
    x -= x.mean(0)
    correlation = x.T @ x / n
    np.fill_diagonal(correlation, 1)
    noise, sizes, axes, rank = factor_analysis(correlation, n, is_relative)
    freedom = ((len(sizes) - rank) ** 2 - p - rank) / 2
    if rank and freedom <= 0:  # Too few features are left to tell.
        return None
    scores = x / np.sqrt(noise) @ axes / np.sqrt(np.maximum(sizes, 1e-9))
    factors, rest = orthonormal(np.column_stack([np.ones(n), scores[:, :rank]])), scores[:, rank:]
    states = bisect(scores[:, :rank], np.ones(n), min(4 * (rank + 1), n // ROWS_PER_COMPONENT) if rank else 1)
    chance = min(
        _chance(n / 2 * np.sum((sizes[rank:] / sizes[rank:].mean() - 1) ** 2), freedom, rest.size / 2),
        _following(rest, factors, np.eye(states.max() + 1)[states, 1:]),
        _following(rest, factors, partners.astype(float)),
    )
    unique = without(factors, values)
    skews = np.mean(unique**3, axis=0) / (unique.std(0) ** 3 + 1e-30)
    level = SUSPECTED if rank and chdtrc(p, n / 6 * skews @ skews) < CHANCE else CHANCE
    if chance < level or any(map(_has_two_modes, unique.T, values.T)):
        return None
    return min(rank + is_relative, p - 1) if rank else 0
