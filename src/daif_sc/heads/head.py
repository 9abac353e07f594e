"""A trained head, and its outputs for new cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..runtime.threads import row_blocks
from .latents import Latents, Pooled
from .linear import Linear
from .network import Network

PREDICTION_DRAWS = 32


@dataclass(frozen=True)
class Offset:
    """A part of the outputs that does not come from the factors, and its variance from inputs that are unknown.

    Both are (cells, width).
    """

    mean: ndarray
    variance: ndarray


@dataclass(frozen=True)
class Head:
    """`covariates` holds the coefficients of the coded covariates, as (columns, width)."""

    linear: Linear
    network: Network | None
    covariates: ndarray | None

    def no_offset(self, count: int) -> Offset:
        return Offset(*np.zeros((2, count, len(self.linear.intercept))))

    def outputs(
        self, latents: Latents | Pooled, coded: ndarray, offset: Offset, seed: int | None, *, with_variance: bool
    ) -> tuple[ndarray, ndarray]:
        """The posterior mean of the outputs, and the variance of the only one or of the likeliest class's lead.

        With a `seed` the posterior is sampled, as a network needs. Without one the variance is exact.
        """
        if self.covariates is not None:
            # An unknown value stands at the training mean, about which each coded column has a variance of 1.
            known, doubt = np.nan_to_num(coded) @ self.covariates, np.isnan(coded) @ self.covariates**2
            offset = Offset(offset.mean + known, offset.variance + doubt)
        if seed is None and with_variance:
            factors, variance = latents.moments(lambda rows, x: self._lead(self.linear(x) + offset.mean[rows]))
        else:
            factors, variance = latents.mean, np.zeros(len(latents))
        mean = self.linear(factors) + offset.mean
        if seed is not None and isinstance(latents, Latents) and (with_variance or self.network):
            for block in row_blocks(len(latents)):
                rows = np.arange(block.start, block.stop)
                mean[rows], variance[rows] = self._sample(latents.take(rows), mean[rows], seed)
        # What raises one of two rival classes lowers the other, so their standard deviations add.
        return mean, variance + np.sqrt(np.take_along_axis(offset.variance, _leaders(mean), axis=1)).sum(1) ** 2

    def _lead(self, outputs: ndarray) -> ndarray:
        """For each cell the coefficients of the only output, or of the likeliest class's lead over the next."""
        leading = self.linear.coefficients.T[_leaders(outputs)]  # (cells, 1 or 2, factors)
        return leading[:, 0] - leading[:, 1:].sum(1)

    def _sample(self, latents: Latents, mean: ndarray, seed: int) -> tuple[ndarray, ndarray]:
        draws = latents.draws(PREDICTION_DRAWS, seed, shared=True)
        bent = np.zeros((1, 1, 1)) if self.network is None else self.network(draws)
        mean = mean + bent.mean(1, dtype=float)
        leading = np.take_along_axis(self.linear(draws) + bent, _leaders(mean)[:, None], axis=2)
        return mean, np.var(leading[:, :, 0] - leading[:, :, 1:].sum(2), axis=1)


def _leaders(outputs: ndarray) -> ndarray:
    """The columns of each row's two largest outputs, or of its only one."""
    return np.argsort(-outputs, axis=1)[:, :2]
