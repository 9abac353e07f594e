"""What the factors leave of a modality's whitened features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy import ndarray

from ..core.data.block import Block
from ..core.data.design import Design
from ..core.whitened import Whitened
from .head import Offset


@dataclass(frozen=True)
class Features:
    """One modality of some cells: its whitened values, the cells' posterior `factors`, and the model's `loadings`.

    Results are for the `rows` of `whitened`, in that order.
    """

    whitened: Whitened
    factors: ndarray
    loadings: ndarray
    rows: ndarray

    @classmethod
    def of(cls, whitened: Whitened, loadings: ndarray, cells: ndarray, factors: ndarray) -> Features:
        """For these of the cells that `whitened` has. `factors` has a row for each of them."""
        rows = pd.Index(whitened.cells).get_indexer(cells)
        spread = np.zeros((len(whitened.cells), factors.shape[1]), factors.dtype)
        spread[rows] = factors
        return cls(whitened, spread, loadings, rows)

    @cached_property
    def _explained(self) -> ndarray:
        """What the loadings account for: the cells' factors, and their batches' shifts of them."""
        shifts = self.whitened.state_shifts
        return self.factors if shifts is None else self.factors + shifts

    def values(self, columns: ndarray) -> ndarray:
        """Some of the features that the cells have, with what the factors imply in the place of an unknown value."""
        implied = self.factors[self.rows] @ self.loadings[self.whitened.features[columns]].T
        distinct, places = np.unique(columns, return_inverse=True)  # A block selects each column once.
        return np.nan_to_num(self._run(distinct, None))[:, places] + implied.astype(np.float32)

    def product(self, coefficients: ndarray) -> ndarray:
        """The values of all the model's features, filled in likewise, times `coefficients`."""
        return self.term(coefficients).mean + self.factors[self.rows] @ (self.loadings.T @ coefficients)

    def beyond_loadings(self) -> ndarray:
        """The residuals as (cells, all the model's features), without their part along the loadings.

        The loadings were fitted to the training cells' own noise, so that part is not distributed as in new cells.
        """
        residuals = np.zeros((len(self.rows), len(self.loadings)), np.float32)
        residuals[:, self.whitened.features] = np.nan_to_num(self._run(np.s_[:], None), copy=False)
        basis = np.linalg.qr(self.loadings)[0].astype(np.float32)
        residuals -= residuals @ basis @ basis.T
        return residuals

    def term(self, coefficients: ndarray) -> Offset:
        """`residuals @ coefficients`, without densifying. Each unknown feature adds its unit noise to the variance."""
        matrix, present = self.whitened.matrix, coefficients[self.whitened.features].astype(float)
        if self.whitened.has_missing:
            mean, known = np.split(self._run(np.s_[:], present), 2, axis=1)
        else:
            values = replace(matrix, amplitude=np.sign(matrix.amplitude)).dot(present)[self.rows]
            mean = values - self._explained[self.rows] @ (self.loadings[self.whitened.features].T @ present)
            known = np.broadcast_to(np.sum(present**2, axis=0), mean.shape)
        return Offset(mean, np.maximum(np.sum(coefficients.astype(float) ** 2, axis=0) - known, 0))

    def _run(self, columns: ndarray | slice, coefficients: ndarray | None) -> ndarray:
        matrix, chosen = self.whitened.matrix, np.arange(len(self.whitened.features))[columns]
        parts = chosen, matrix.offsets[:, chosen], matrix.scale[chosen], self.loadings[self.whitened.features[chosen]]
        function = partial(_residual_block, *parts, coefficients)
        return matrix.chunks.run(function, matrix.design, self._explained)[0][self.rows]


@dataclass(frozen=True)
class TuningFeatures:
    """The `features` of a modality in the tuning cells `rows`, and its `columns` among a predictor's factors."""

    name: str
    rows: ndarray
    features: Features
    columns: slice


def _residual_block(
    columns: ndarray,
    offsets: ndarray,
    scale: ndarray,
    loadings: ndarray,
    coefficients: ndarray | None,
    block: Block,
    design: Design,
    factors: ndarray,
) -> tuple[ndarray, None]:
    """A block's residuals; or, given `coefficients`, their term beside the squared coefficients that it used."""
    residuals = (block.select(columns).toarray() - design @ offsets) * scale - factors @ loadings.T
    if coefficients is None:
        return residuals.astype(np.float32), None
    return np.hstack([np.nan_to_num(residuals) @ coefficients, ~np.isnan(residuals) @ coefficients**2]), None
