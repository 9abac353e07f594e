"""From samples, of which a donor can have several, to regressions in which each donor is one row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.special import betaincc

from ..core.data.tall import without
from .groups import indicator

# The column's own and two for the noise: two donors against two, or three that were each sampled twice.
MIN_FREEDOM = 3
ZERO = 1e-6
# The p-value under which a technical level counts as following the column.
SUSPECT = 0.1


def span(columns: ndarray) -> ndarray:
    """Orthonormal columns that span these, which are of about unit size or else zero."""
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > ZERO]


@dataclass(frozen=True)
class Contrast:
    """A regression of `mixing @ values` (donors, ...) on `x` and on the orthonormal `nuisance`.

    `share` is the part of the column's variance that it tests. The rows are the means of `donors`, or if it
    `is_within` their slopes.
    """

    mixing: sp.csr_array
    x: ndarray
    nuisance: ndarray
    share: float
    donors: ndarray
    is_within: bool

    @property
    def freedom(self) -> int:
        return len(self.x) - self.nuisance.shape[1]

    @property
    def fault(self) -> str | None:
        """Why it cannot be tested: it is "confounded" with covariates, rests on a "single" donor, or has "few"."""
        if np.linalg.norm(without(self.nuisance, self.x)) < ZERO:
            return "confounded"
        if not self.is_within and np.count_nonzero(np.abs(self.x - np.median(self.x)) > ZERO) == 1:
            return "single"
        return "few" if self.freedom < MIN_FREEDOM else None

    def follows(self, level: ndarray) -> float:
        """The p-value of a plain regression of the samples' `level` on the column."""
        rows, x = without(self.nuisance, self.mixing @ level), without(self.nuisance, self.x)
        explained = (x @ rows) ** 2 / ((x @ x) * (rows @ rows) + ZERO**4)
        return float(betaincc(0.5, (self.freedom - 1) / 2, min(explained, 1)))

    def adjusted_for(self, columns: ndarray) -> Contrast:
        """With these (donors, columns) among the nuisance."""
        return replace(self, nuisance=span(np.column_stack([self.nuisance, columns])))

    def beyond(self, level: ndarray) -> Contrast:
        """Also adjusted for the samples' `level`, if that follows the column. Otherwise it cannot mislead."""
        return self if self.follows(level) > SUSPECT else self.adjusted_for(self.mixing @ level)

    def weighted(self, weights: ndarray) -> tuple[ndarray, ndarray]:
        """For rows that are multiplied by `weights` (..., donors): the nuisance, and what it leaves of `x`."""
        nuisance, x = np.linalg.qr(self.nuisance * weights[..., None])[0], (self.x * weights)[..., None]
        return nuisance, (x - nuisance @ (nuisance.mT @ x))[..., 0]


@dataclass(frozen=True)
class Layout:
    """By sample: the code of its donor, the column's `score`, and the coded `covariates`, of about unit size.

    The score is 0 or 1 for the two sides of a comparison, or a number in units of its sd.
    """

    donors: ndarray
    score: ndarray
    covariates: ndarray

    def take(self, rows: ndarray) -> Layout:
        return Layout(self.donors[rows], self.score[rows], self.covariates[rows])

    def contrasts(self) -> Iterator[Contrast]:
        """Donors' slopes are compared as far as the column differs within them, and their means as far as between.

        If it differs mostly within them, a donor's mean only tells which visits it missed. Those who miss some may
        differ from the rest for other reasons, so then only donors with a single value are compared with each other.
        """
        if not len(self.donors):
            return
        names, donors = np.unique(self.donors, return_inverse=True)
        members = indicator(donors)
        means = sp.diags_array(1 / members.sum(1)) @ members
        within = self.score - (usual := means @ self.score)[donors]
        lengths, inside = np.sqrt(members @ within**2), float(np.mean(means @ within**2))
        compared = (lengths <= ZERO) | (inside <= usual.var())
        if compared.any() and (x := usual[compared]).std() > ZERO:
            nuisance = span(np.column_stack([np.ones(len(x)), means[compared] @ self.covariates]))
            yield Contrast(means[compared], x, nuisance, x.var() * compared.mean(), names[compared], False)
        if (varies := lengths > ZERO).any():
            # At unit length, a slope is as noisy as one sample, whatever the donor's spread of the column.
            slopes = sp.diags_array(1 / lengths[varies]) @ members[varies] @ sp.diags_array(within)
            yield Contrast(slopes, lengths[varies], span(slopes @ self.covariates), inside, names[varies], True)

    def testable(self) -> list[Contrast]:
        found = [contrast for contrast in self.contrasts() if contrast.fault is None]
        return [replace(contrast, share=contrast.share / sum(other.share for other in found)) for contrast in found]

    def n_donors(self, contrasts: list[Contrast]) -> int:
        """Those that take part in these contrasts; or all, if there is none."""
        return len(np.unique(np.concatenate([contrast.donors for contrast in contrasts] or [self.donors])))
