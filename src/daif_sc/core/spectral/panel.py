"""The noise of a small panel, which has too few features for the spiked model."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .svd import threshold

PANEL_NOISE_SHARES = (0.05, 0.6)


def unique_variance(covariance: ndarray, n: int) -> ndarray:
    """What regression on the other standardised features leaves of each. A ridge lets exact relations pass."""
    p = len(covariance)
    residual = 1 / np.diag(np.linalg.inv(covariance + 0.01 * np.eye(p)))
    return np.minimum(residual * n / max(n - p, 1), 1)


def panel_noise_share(values: ndarray, n: int) -> float:
    """The share of a small panel's unique variance to count as noise, from its eigenvalues in units of that variance.

    With many features to a factor, the others predict a feature's signal and what is left is mostly noise. With few,
    what is left is mostly a marker that no other repeats, and counting it as noise would throw it away.
    """
    p = len(values)
    factors = np.sum(values > threshold(n, p) ** 2)
    return float(np.clip((p - 2 * factors) / (p + 10), *PANEL_NOISE_SHARES))
