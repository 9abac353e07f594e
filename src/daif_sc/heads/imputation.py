"""What ridges on other modalities' features add to the values that the posterior imputes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..core.mixture.evidence import column_slices
from .features import Features
from .residual import MIN_EVIDENCE, PENALTIES, Ridge

# The posterior has seen every cell, so none can say whether it or a ridge on the factors is better. They count alike.
RIDGE_SHARE = 0.5


@dataclass(frozen=True)
class Transfer:
    """A ridge onto any features of the target. What `basis` spans takes part without a penalty, and gets no credit."""

    basis: ndarray
    ridge: Ridge
    penalty: float

    @classmethod
    def fit(cls, x: ndarray, free: ndarray, y: ndarray) -> Transfer | None:
        """With the penalty that predicts `y` (cells, some features) best, or None unless that beats having no term."""
        from scipy.linalg import orth

        basis = orth(np.column_stack([free, np.ones(len(x))]), 1e-6).astype(np.float32)
        if len(x) < 2 * basis.shape[1] or not x.any():
            return None
        ridge, penalties = Ridge(x - basis @ (basis.T @ x)), PENALTIES * np.mean(np.vecdot(x, x))
        candidates = [cls(basis, ridge, penalty) for penalty in (np.inf, *penalties)]
        errors = np.array([np.sum(each.left_out_errors(y) ** 2, axis=1) for each in candidates])  # (penalties, cells)
        best = int(errors.sum(1).argmin())
        gain = errors[0] - errors[best]
        return candidates[best] if gain.mean() > MIN_EVIDENCE * gain.std() / np.sqrt(len(gain)) else None

    def fitted(self, y: ndarray) -> ndarray:
        left = self.ridge.left
        return self.basis @ (self.basis.T @ y) + left / (self.ridge.squares + float(self.penalty)) @ (left.T @ y)

    def left_out_errors(self, y: ndarray) -> ndarray:
        """Each cell's error in a fit without it."""
        shrinkage = 1 / (self.ridge.squares + float(self.penalty))
        leverage = np.vecdot(self.basis, self.basis) + self.ridge.left**2 @ shrinkage
        return (y - self.fitted(y)) / np.maximum(1 - leverage, 1e-3)[:, None]

    def coefficients(self, y: ndarray) -> ndarray:
        """(the source's features, the columns of `y`)."""
        return self.ridge.coefficients(y, self.penalty)


@dataclass(frozen=True)
class Imputer:
    """Imputes `(1 - share) * posterior + intercept + sum(source @ coefficients)`, all in whitened values.

    The posterior carries over only what lies in the target's own factors. So a ridge on the sources' coordinates along
    their loadings (`axes`) takes a `share` of its place, and one on each source's residual features is added.
    """

    axes: list[ndarray]
    centre: ndarray
    on_factors: Transfer | None
    share: float
    on_residuals: list[Transfer | None]

    @classmethod
    def fit(cls, sources: Sequence[Features], y: ndarray, posterior: ndarray | None) -> Imputer | None:
        """`y` (cells, some features) is the target. None if no ridge predicts it.

        Given the `posterior`'s imputation of `y`, the ridge's share is fitted to these cells.
        """
        axes = [np.linalg.qr(source.loadings)[0] for source in sources]
        along = [source.product(basis) for source, basis in zip(sources, axes, strict=True)]
        coordinates, share = np.hstack(along, dtype=np.float32), 0.0
        if (on_factors := Transfer.fit(coordinates, coordinates[:, :0], y)) is not None:
            share = RIDGE_SHARE
        if on_factors is not None and posterior is not None:
            step = on_factors.fitted(y) - posterior
            share = float(np.clip(np.sum(step * (y - posterior)) / np.sum(step**2), 0, RIDGE_SHARE))
        on_residuals = []
        for source in sources:
            has_rest = source.loadings.shape[1] < len(source.loadings)
            on_residuals.append(ridge := Transfer.fit(source.beyond_loadings(), coordinates, y) if has_rest else None)
            # Signal that two sources share is then added once.
            y = y if ridge is None else ridge.left_out_errors(y)
        return cls(axes, coordinates.mean(0), on_factors, share, on_residuals) if share or any(on_residuals) else None

    def coefficients(self, y: ndarray) -> tuple[ndarray, list[ndarray]]:
        """For the columns of `y`: the intercept, and each source's coefficients as (features, columns)."""
        along = np.zeros((len(self.centre), y.shape[1])) if self.on_factors is None else self.on_factors.coefficients(y)
        intercept, by_source = self.share * (y.mean(0) - self.centre @ along), []
        columns = column_slices([axes.shape[1] for axes in self.axes])
        for axes, place, transfer in zip(self.axes, columns, self.on_residuals, strict=True):
            by_source.append(self.share * axes @ along[place])
            if transfer is not None:
                by_source[-1] += transfer.coefficients(y)
                y = transfer.left_out_errors(y)
        return intercept, by_source
