"""Counts on a scale like the logarithm's, whose mean does not depend on how large a sample is.

The logarithm of a count plus a half is too low in small samples, so a side with fewer cells or reads seems to have
less of all that is rare. Here each count is thinned to one common size, which makes all samples alike, and its harmonic
number is averaged over all ways to thin it. That loses no count. For Poisson counts of mean `m` at the common size,
the mean is `Ein(m)`: about `m` for small ones, and `log(m)` plus a constant for large ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import digamma, exp1

from .slopes import Slopes

# The smallest samples would take all others down to where the scale is linear. So this share is stretched instead.
STRETCHED = 0.1
# Larger counts take a formula that is exact to five digits.
TABULATED = 64


# The exponential integral is slow, so it is read off a table.
_LOGS = np.linspace(np.log(1e-8), np.log(40), 4096)
_EIN_OVER_LOG = (exp1(np.exp(_LOGS)) + _LOGS + np.euler_gamma) / np.log1p(np.exp(_LOGS))


def _ein(mean: ndarray) -> ndarray:
    logs = np.log(np.maximum(mean, 1e-8))
    return np.where(logs < _LOGS[-1], np.interp(logs, _LOGS, _EIN_OVER_LOG) * np.log1p(mean), logs + np.euler_gamma)


def _thinned_harmonic(counts: ndarray, kept: ndarray) -> ndarray:
    """The mean harmonic number of (samples, features), if each sample keeps each count with the chance `kept`."""
    steps = np.arange(1, TABULATED + 2)
    added = (1 - (1 - kept[:, None]) ** steps) / steps
    whole = np.minimum(counts, TABULATED).astype(np.intp)
    values = np.take_along_axis(np.cumsum(added, axis=1) - added, whole, axis=1)
    values += (counts - whole) * np.take_along_axis(added, whole, axis=1)
    rows, columns = np.nonzero(counts > TABULATED)
    large, rate = counts[rows, columns], -np.log1p(-np.minimum(kept, 1 - 1e-9))[rows]
    values[rows, columns] = digamma(large + 1) + np.euler_gamma + np.log(kept)[rows] + exp1((large + 0.5) * rate)
    return values


@dataclass(frozen=True)
class Evened:
    """The `values` (samples, features); each feature's `mean` count at the common size, and the `least` to be seen."""

    values: ndarray
    mean: ndarray
    least: float

    @classmethod
    def of(cls, counts: ndarray, sizes: ndarray) -> Evened:
        common = np.quantile(sizes, STRETCHED, method="lower")
        mean = np.maximum(counts.sum(0) * common / sizes.sum(), 1e-8)
        values, is_small = _thinned_harmonic(counts, np.minimum(common / sizes, 1)), sizes < common
        at_own_size = np.outer(sizes[is_small] / common, mean)
        stretch = np.expm1(-mean) / np.expm1(-at_own_size)
        values[is_small] = _ein(mean) + (values[is_small] - _ein(at_own_size)) * stretch
        return cls(values, mean, common / sizes.sum())

    @property
    def gain(self) -> ndarray:
        """How much a feature's value moves with the logarithm of its rate."""
        return -np.expm1(-self.mean)

    def in_log2(self, found: Slopes, score: ndarray) -> Slopes:
        """Slopes on the samples' `score` as log2 fold changes. A side without a count is given half of one."""
        place = score.mean() if np.isin(score, (0, 1)).all() else 0.5
        logs = np.linspace(np.log(self.least), np.log(self.mean.max() + 1) + 20, 4000)
        low = self.values.mean(0) - place * found.effect
        before, after = np.interp([low, low + found.effect], _ein(np.exp(logs)), logs)
        ratio = np.divide(after - before, found.effect, out=1 / self.gain, where=np.abs(after - before) > 1e-6)
        return replace(found, effect=found.effect * ratio / np.log(2), se=found.se * ratio / np.log(2))
