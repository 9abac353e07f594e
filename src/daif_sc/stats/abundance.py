"""Whether a cell type's abundance follows a donor's column.

Shares have one sum, so only ratios can be tested. Each type is held against the types that show no change, which must
be most of them.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.special import stdtr

from ..core.data.tall import without
from .contrasts import Contrast, Result

# A type leaves the reference if it differs at this level, after a Bonferroni correction.
LEVEL = 0.05


def _t_test(ratio: ndarray, weights: ndarray, least: float, contrast: Contrast) -> Result:
    """By weighted least squares. The weighted noise has a variance of at `least` this much."""
    nuisance, x = contrast.weighted(weights)
    y, freedom = without(nuisance, ratio * weights), contrast.freedom - 1
    slope = x @ y / (x @ x)
    variance = max(np.sum((y - slope * x) ** 2) / freedom, least)
    return Result(slope / np.log(2), 2 * stdtr(freedom, -abs(slope) * np.sqrt(x @ x / variance)), len(x))


def abundance(counts: ndarray, contrast: Contrast) -> list[Result]:
    """For `counts` of cells as (samples, types), of which each type has some. Effects are log2 ratios."""
    totals, n_types = counts.sum(1), counts.shape[1]
    if n_types < 2:
        return [Result(np.nan, np.nan, len(contrast.x))] * n_types
    # Half a cell, in proportion to the sample, so that a type which is absent has the same share in a small one.
    logs = contrast.mixing @ np.log(counts / totals[:, None] + 0.5 / totals.mean())
    expected = np.outer(totals, counts.sum(0) / totals.sum())
    counting = contrast.mixing**2 @ (1 / (expected + 0.5))
    centred = without(contrast.nuisance, logs)
    spread = np.sum((centred - np.median(centred, axis=1)[:, None]) ** 2, axis=0) / contrast.freedom
    # Donors are never taken to be so alike that the largest alone would count.
    weights = 1 / np.sqrt(np.maximum(spread - counting.mean(0), spread / 10) + counting)
    least = np.mean(weights**2 * (contrast.mixing**2 @ (expected / (expected + 0.5) ** 2)), axis=0)
    # Steady and common types make the better reference, but none may have it to itself.
    reference = 1 / (spread + np.median(spread) + counting.mean(0))
    while True:
        others = reference * (1 - np.eye(n_types))
        ratios = logs - logs @ (others / others.sum(1, keepdims=True)).T
        results = [_t_test(*own, contrast) for own in zip(ratios.T, weights.T, least, strict=True)]
        p_values, count = np.where(reference > 0, [own.p_value for own in results], 1), np.count_nonzero(reference)
        if p_values.min() > LEVEL / count or count - 1 <= n_types / 2:
            return results
        reference[p_values.argmin()] = 0
