"""The posterior under a Gaussian mixture prior: EM's E step, both AMP denoisers and the map of new cells."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from ...runtime.threads import BLOCK_ROWS, memo, parallel_map
from .evidence import Evidence, split
from .shares import NEGLIGIBLE, mixed, normalise, totals

T = TypeVar("T")

# What one call keeps: conditionals of the last two priors, up to this many numbers for each.
KEPT_PRIORS, KEPT_ENTRIES = 2, 8_000_000


@dataclass(frozen=True)
class Mixture:
    """Weights (K,), means (K, d) and covariances (K, d, d), or (1, d, d) if the components share one.

    Where modalities were measured in different cells, the weights differ between those: `presence` (K, d) multiplies
    them for a cell that has a factor.
    """

    weights: ndarray
    means: ndarray
    covariances: ndarray
    presence: ndarray | None = None

    @classmethod
    def standard(cls, dim: int) -> Mixture:
        """The standard normal, which has the factors' second moments."""
        return cls(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])

    @property
    def is_tied(self) -> bool:
        return len(self.covariances) == 1

    @property
    def within(self) -> ndarray:
        """The components' mean covariance."""
        return self.covariances[0] if self.is_tied else np.tensordot(self.weights, self.covariances, 1)

    def is_heavy_on(self, evidence: Evidence) -> bool:
        """Whether the work on these rows repays the threads."""
        solves = len(evidence.groups) * self.covariances.size
        return (len(evidence) * max(len(self.weights), evidence.dim) + solves) * evidence.dim > 1e6

    def untied(self) -> Mixture:
        return replace(self, covariances=self.covariances * np.ones((len(self.weights), 1, 1)))

    def gaussian(self) -> Mixture:
        """The one component with the same mean and covariance."""
        mean = self.weights @ self.means
        between = ((self.means - mean).T * self.weights) @ (self.means - mean)
        return Mixture(np.ones(1), mean[None], (between + self.within)[None])

    def marginal(self, columns: slice) -> Mixture:
        return Mixture(self.weights_given(columns), self.means[:, columns], self.covariances[:, columns, columns])

    def weights_given(self, measured: ndarray | slice) -> ndarray:
        if self.presence is None or not (presence := self.presence[:, measured]).size:
            return self.weights
        return (weights := self.weights * presence.mean(1)) / weights.sum()


def applied(matrices: ndarray, vectors: ndarray) -> ndarray:
    """Each component's matrix times its vector. One matrix serves all, in a single product."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Conditional:
    """A mixture after evidence of one precision: given `b`, component `k` is `N(shifts[k] + S[k] b, S[k])`.

    Neither the precision nor a covariance is inverted, so point masses and absent modalities are ordinary cases.
    """

    precision: ndarray
    covariances: ndarray
    shifts: ndarray
    constants: ndarray

    @classmethod
    def of(cls, prior: Mixture, precision: ndarray) -> Conditional:
        spread = np.eye(len(precision)) + prior.covariances @ precision
        covariances = np.linalg.solve(spread, prior.covariances)
        covariances = (covariances + covariances.mT) / 2
        pulled = prior.means @ precision
        shifts = prior.means - applied(covariances, pulled)
        log_weights = np.log(np.maximum(prior.weights_given(np.diag(precision) > 0), 1e-300))
        constants = log_weights - (np.linalg.slogdet(spread)[1] + np.sum(pulled * shifts, axis=1)) / 2
        return cls(precision, covariances, shifts, constants)

    @property
    def is_tied(self) -> bool:
        return len(self.covariances) == 1

    def responsibilities(self, b: ndarray, negligible: float = NEGLIGIBLE) -> tuple[ndarray, ndarray]:
        """Component probabilities as (rows, K), and each row's log-likelihood up to a term free of the prior.

        If the components share one covariance `S`, that lacks `b' S b / 2`, which is cheaper to sum over the rows.
        """
        logits = b @ self.shifts.T.astype(b.dtype)
        logits += self.constants.astype(b.dtype)
        if not self.is_tied:
            logits += np.transpose([np.vecdot(b @ cov, b) / 2 for cov in self.covariances.astype(b.dtype)])
        return logits, normalise(logits, negligible)

    def moments(self, b: ndarray, shares: ndarray, with_sd: bool, with_sums: bool) -> tuple[ndarray, Any, ndarray]:
        """Each row's posterior mean; and if wanted its variances, and the sum of the rows' posterior covariances."""
        diagonals, counts = np.diagonal(self.covariances, axis1=1, axis2=2), shares.sum(0, dtype=float)
        if self.is_tied:
            between, used, total = mixed(shares, self.shifts), np.flatnonzero(counts), np.zeros(())
            variance = mixed(shares, self.shifts**2 + diagonals) - between**2 if with_sd else None
            if with_sums:
                doubt = (np.diag(counts) - totals(shares, shares))[np.ix_(used, used)]
                total = len(b) * self.covariances[0] + self.shifts[used].T @ doubt @ self.shifts[used]
            between += b @ self.covariances[0].astype(b.dtype)
            return between, variance, total
        mean, square = np.zeros_like(b), shares @ diagonals[:, : None if with_sd else 0]
        total, parts = np.tensordot(counts, self.covariances, 1), []
        for k in np.flatnonzero(counts):
            rows = np.flatnonzero(shares[:, k])
            centre = b[rows] @ self.covariances[k].astype(b.dtype) + self.shifts[k].astype(b.dtype)
            mean[rows] += shares[rows, k, None] * centre
            parts.append((k, rows, centre))
        for k, rows, centre in parts if with_sd or with_sums else ():
            apart = (centre - mean[rows]) * np.sqrt(shares[rows, k, None])
            if with_sd:
                square[rows] += apart**2
            total += apart.T @ apart if with_sums else 0
        return mean, square, total


def _digest(*arrays: ndarray) -> int:
    return hash(tuple(array.tobytes() for array in arrays))


def _conditionals(prior: Mixture) -> dict[int, Conditional]:
    """Those that the running call has worked out for earlier blocks, folds and steps."""
    kept, name = memo(), _digest(*(part for part in vars(prior).values() if part is not None))
    found = kept[name] = kept.pop(name, {})
    for other in list(kept)[:-KEPT_PRIORS]:
        kept.pop(other, None)  # Another thread may have been first.
    return found


def map_rows(
    function: Callable[[Conditional, ndarray, ndarray], T], prior: Mixture, evidence: Evidence
) -> Iterator[tuple[ndarray, T]]:
    """Yield `rows, function(conditional, rows, b)` over blocks of rows that share a precision."""
    kept = _conditionals(prior)

    def together(rows: ndarray) -> list[tuple[ndarray, T]]:
        precision = evidence.precision(evidence.codes[rows[0]])
        if (found := kept.get(key := _digest(precision))) is None:
            found = Conditional.of(prior, precision)
            if len(kept) * (found.covariances.size + found.shifts.size + precision.size) < KEPT_ENTRIES:
                kept[key] = found
        return [(block, function(found, block, evidence.b[block])) for block in split(rows, BLOCK_ROWS)]

    size = BLOCK_ROWS * int(np.clip(len(evidence) / (4 * BLOCK_ROWS), 1, 8))
    tasks = [rows for group in evidence.groups if len(group) for rows in split(group, size)]
    for results in parallel_map(together, tasks) if prior.is_heavy_on(evidence) else map(together, tasks):
        yield from results


@dataclass(frozen=True)
class Posterior:
    """Means, and standard deviations if asked for. `covariance_sums[m][code]` is modality `m`'s block of the
    covariance, summed over the rows with that code.

    The covariance is the derivative of the mean in `b`, so these sums make AMP's Onsager matrices.
    """

    mean: ndarray
    sd: ndarray
    covariance_sums: list[ndarray]


def posterior(prior: Mixture, evidence: Evidence, *, with_sd: bool = False, with_sums: bool = True) -> Posterior:
    """Denoise every row."""
    mean, sd = np.empty_like(evidence.b), np.empty_like(evidence.b if with_sd else evidence.b[:0])
    sums = [np.zeros(block.shape) for block in evidence.precisions if with_sums]

    def denoise(conditional: Conditional, rows: ndarray, b: ndarray) -> ndarray:
        mean[rows], variance, total = conditional.moments(b, conditional.responsibilities(b)[0], with_sd, with_sums)
        if with_sd:
            sd[rows] = np.sqrt(np.maximum(variance, 0))
        return total

    slices = evidence.slices
    for rows, total in map_rows(denoise, prior, evidence):
        for by_code, columns, code in zip(sums, slices, evidence.codes[rows[0]], strict=False):
            if code >= 0:
                by_code[code] += total[columns, columns]
    return Posterior(mean, sd, sums)


def plain_factors(evidence: Evidence) -> ndarray:
    """The posterior mean under a standard normal prior, which no other row and no other modality has shaped."""
    return posterior(Mixture.standard(evidence.dim), evidence, with_sums=False).mean


def responsibilities(prior: Mixture, evidence: Evidence) -> ndarray:
    """Each row's component probabilities, as (rows, K). Tiny ones are kept, since their odds are read too."""
    out = np.empty((len(evidence), len(prior.weights)), np.float32)
    for rows, shares in map_rows(lambda given, _, b: given.responsibilities(b, 1e-30)[0], prior, evidence):
        out[rows] = shares
    return out


def draw(prior: Mixture, evidence: Evidence, uniform: ndarray, normal: ndarray) -> ndarray:
    """Posterior draws as (rows, S, d), from `uniform` (rows, S) and standard `normal` (rows, S, d) numbers.

    Given one row of numbers, all rows share it, so that a row's draws depend on its own evidence alone.
    """
    out = np.empty((len(evidence), *normal.shape[1:]), np.float32)

    def sample(conditional: Conditional, rows: ndarray, b: ndarray) -> None:
        is_shared = len(uniform) == 1
        cumulative = np.cumsum(conditional.responsibilities(b)[0], axis=1).T[:-1]
        component = np.array([np.sum(cumulative < u, axis=0) for u in (uniform if is_shared else uniform[rows]).T]).T
        values, vectors = np.linalg.eigh(conditional.covariances)
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        for k in np.unique(component):
            row, slot = np.nonzero(component == k)
            distinct, index = np.unique(row, return_inverse=True)
            at = 0 if prior.is_tied else k
            centres = b[distinct] @ conditional.covariances[at] + conditional.shifts[k]
            noise = (normal[0] @ roots[at])[slot] if is_shared else normal[rows[row], slot] @ roots[at]
            out[rows[row], slot] = centres[index] + noise

    for _ in map_rows(sample, prior, evidence):
        pass
    return out
