"""A block of rows as an array."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .design import Design
from .kernels import count_kinds


@dataclass(frozen=True)
class DenseBlock:
    """The matrix `data + origin`. Only a compacted block has an origin."""

    data: ndarray
    origin: ndarray | None = None

    @property
    def n_rows(self) -> int:
        return len(self.data)

    @property
    def values(self) -> ndarray:
        return self.toarray()

    def with_data(self, data: ndarray) -> DenseBlock:
        return DenseBlock(data)

    def map(self, function: Callable[[ndarray], ndarray]) -> DenseBlock:
        """Apply an elementwise function that sends zero to zero."""
        return DenseBlock(function(values := self.values).astype(values.dtype, copy=False))

    def signs(self) -> DenseBlock:
        return self.map(np.sign)

    def scale_rows(self, factor: ndarray) -> DenseBlock:
        return DenseBlock(self.values * factor[:, None])

    def scale_entries(self, table: ndarray, rows: ndarray) -> DenseBlock:
        """Multiply entry `(i, j)` by `table[rows[i], j]`."""
        return DenseBlock(self.values * table[rows])

    def select(self, columns: ndarray) -> DenseBlock:
        return DenseBlock(self.values[:, columns])

    def take(self, mask: ndarray) -> DenseBlock:
        return DenseBlock(self.data[mask], self.origin)

    def compact(self) -> DenseBlock:
        """Go to float32, moved to zero first so that a large mean does not swallow the digits of a small spread."""
        values = self.values
        lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        origin = np.nan_to_num(np.clip(0, lowest, highest)).astype(float)
        return DenseBlock((values - origin).astype(np.float32), origin)

    def toarray(self) -> ndarray:
        return self.data if self.origin is None else self.data + self.origin

    def tocsr(self) -> sp.csr_array:
        return sp.csr_array(self.values)

    def combined(self, weights: sp.csr_array) -> sp.csr_array:
        """`weights @ x`."""
        used = np.flatnonzero(np.diff(weights.indptr))
        sums, sizes = sp.csr_array(weights[used] @ self.values), np.zeros(weights.shape[0] + 1, int)
        sizes[used + 1] = np.diff(sums.indptr)
        return sp.csr_array((sums.data, sums.indices, np.cumsum(sizes)), (weights.shape[0], sums.shape[1]))

    def dot(self, right: ndarray) -> ndarray:
        product = self.data @ right.astype(self.data.dtype, copy=False)
        return product if self.origin is None else product + self.origin @ right

    def tdot(self, left: ndarray) -> ndarray:
        product = self.data.T @ left.astype(self.data.dtype, copy=False)
        return product if self.origin is None else product + np.outer(self.origin, left.sum(0, dtype=float))

    def row_sums(self) -> ndarray:
        return self.values.sum(1)

    def totals(self) -> tuple[ndarray, ndarray]:
        """The sum and the number of non-zeros, for rows and for columns."""
        values = self.values
        rows, columns = (np.column_stack([values.sum(axis), np.count_nonzero(values, axis)]) for axis in (1, 0))
        return rows, columns

    def kinds(self) -> ndarray:
        values = self.values
        return count_kinds(np.arange(len(values) + 1) * values.shape[1], values.ravel())

    def row_squares(self, offsets: ndarray, design: Design, scale: ndarray, products: ndarray) -> ndarray:
        """Each row's sum of squares of `(x - design @ offsets) * scale`."""
        whitened = (self.values - design @ offsets) * scale
        return np.vecdot(whitened, whitened)

    def design_sums(self, design: Design) -> ndarray:
        return design.tdot(self.values)

    def powers(self, weight: ndarray, centre: ndarray) -> ndarray:
        """Weighted column sums of the first four powers of `x - centre`, as (columns, 4)."""
        x = self.toarray() - centre
        square = x * x
        return np.column_stack([weight @ x, weight @ square, weight @ (square * x), weight @ (square * square)])
