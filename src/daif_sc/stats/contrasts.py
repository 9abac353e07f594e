"""From samples, of which a donor can have several, to comparisons in which each donor is one row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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

    `share` is the part of the column's variance that it tests. It `is_single` if all donors but one have the same `x`.
    """

    mixing: sp.csr_array
    x: ndarray
    nuisance: ndarray
    share: float
    is_single: bool = False

    @property
    def freedom(self) -> int:
        return len(self.x) - self.nuisance.shape[1]

    @property
    def fault(self) -> str | None:
        """Why it cannot be tested: it is "confounded" with covariates, rests on a "single" donor, or has "few"."""
        if np.linalg.norm(without(self.nuisance, self.x)) < ZERO:
            return "confounded"
        if self.is_single:
            return "single"
        return "few" if self.freedom < MIN_FREEDOM else None

    def beyond(self, level: ndarray) -> Contrast | None:
        """Also adjusted for the samples' `level`. None if that does not follow the column, and so cannot mislead."""
        own, x = without(self.nuisance, self.mixing @ level), without(self.nuisance, self.x)
        if betaincc(0.5, (self.freedom - 1) / 2, (x @ own) ** 2 / ((x @ x) * (own @ own) + ZERO**4)) > SUSPECT:
            return None
        return replace(self, nuisance=span(np.column_stack([self.nuisance, own])))

    def weighted(self, weights: ndarray) -> tuple[ndarray, ndarray]:
        """For rows that are multiplied by `weights`: the nuisance, and what it leaves of `x`."""
        nuisance = np.linalg.qr(self.nuisance * weights[:, None])[0]
        return nuisance, without(nuisance, self.x * weights)


@dataclass(frozen=True)
class Layout:
    """By sample: the code of its donor, the `scores` of the column, and the coded `covariates`, of about unit size.

    `scores` has one column for a number or two labels. For more it has one for each, against all the others.
    """

    donors: ndarray
    scores: ndarray
    covariates: ndarray

    def take(self, rows: ndarray) -> Layout:
        return Layout(self.donors[rows], self.scores[rows], self.covariates[rows])

    @property
    def n_donors(self) -> int:
        return len(np.unique(self.donors))

    def contrasts(self) -> Iterator[Contrast]:
        """Donors' means are compared as far as the column differs between them, and their slopes as far as within."""
        if not len(self.donors):
            return
        donors = np.unique(self.donors, return_inverse=True)[1]
        members = indicator(donors)
        means = sp.diags_array(1 / members.sum(1)) @ members
        for score in self.scores.T:
            within = score - (usual := means @ score)[donors]
            if usual.std() > ZERO:
                nuisance = span(np.column_stack([np.ones(len(usual)), means @ self.covariates]))
                is_single = np.count_nonzero(np.abs(usual - np.median(usual)) > ZERO) == 1
                yield Contrast(means, usual, nuisance, usual.var(), is_single)
            if (varies := (lengths := np.sqrt(members @ within**2)) > ZERO).any():
                # At unit length, a slope is as noisy as one sample, whatever the donor's spread of the column.
                slopes = sp.diags_array(1 / lengths[varies]) @ members[varies] @ sp.diags_array(within)
                yield Contrast(slopes, lengths[varies], span(slopes @ self.covariates), np.mean(means @ within**2))

    def testable(self) -> list[Contrast]:
        found = [own for own in self.contrasts() if own.fault is None]
        return [replace(own, share=own.share / sum(other.share for other in found)) for own in found]


@dataclass(frozen=True)
class Result:
    effect: float
    p_value: float
    n_donors: int


def best(results: Sequence[Result], contrasts: Sequence[Contrast], n_donors: int) -> Result:
    """The clearest result, by a Bonferroni correction that gives each contrast its share of the level."""
    pairs = [(own.p_value / each.share, own) for own, each in zip(results, contrasts, strict=True) if own.p_value >= 0]
    if not pairs:
        return Result(np.nan, np.nan, n_donors)
    p_value, result = min(pairs, key=lambda pair: pair[0])
    return replace(result, p_value=min(p_value, 1))
