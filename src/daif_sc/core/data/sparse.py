"""A block of rows in CSR form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from . import kernels
from .design import Design
from .products import product


@dataclass(frozen=True)
class SparseBlock:
    """The `columns` of a CSR matrix that has `width` of them, and only zeros in the others.

    It may share the user's arrays, and never writes. If `by_row`, a row's entries are all alike, as in binarised
    peaks, and `data` has one value for each row.
    """

    indptr: ndarray
    indices: ndarray
    data: ndarray
    width: int
    columns: ndarray | slice
    by_row: bool = False

    @classmethod
    def stacked(cls, blocks: Sequence[SparseBlock]) -> SparseBlock:
        """Blocks with the same columns, one below the other."""
        by_row = all(block.by_row for block in blocks)
        indptr = np.r_[0, np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks]))]
        data = np.concatenate([block.data if by_row else block.values for block in blocks])
        indices = np.concatenate([block.indices for block in blocks])
        return replace(blocks[0], indptr=indptr, indices=indices, data=data, by_row=by_row)

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def values(self) -> ndarray:
        """One for each entry."""
        return np.repeat(self.data, np.diff(self.indptr)) if self.by_row else self.data

    def with_data(self, data: ndarray) -> SparseBlock:
        return replace(self, data=data.astype(np.float32, copy=False), by_row=False)

    def map(self, function: Callable[[ndarray], ndarray]) -> SparseBlock:
        """Apply an elementwise function that sends zero to zero."""
        return replace(self, data=function(self.data).astype(np.float32, copy=False))

    def signs(self) -> SparseBlock:
        if self.data.min(initial=1) > 0:
            return replace(self, data=np.ones(self.n_rows, np.float32), by_row=True)
        return self.map(np.sign)

    def scale_rows(self, factor: ndarray) -> SparseBlock:
        if self.by_row:
            return replace(self, data=self.data * factor.astype(np.float32))
        return self.with_data(self.data * np.repeat(factor.astype(np.float32), np.diff(self.indptr)))

    def scale_entries(self, table: ndarray, rows: ndarray) -> SparseBlock:
        """Multiply entry `(i, j)` by `table[rows[i], j]`."""
        used, rows = np.unique(rows, return_inverse=True)
        padded, out = np.ones((len(used), self.width), np.float32), np.empty(len(self.indices), np.float32)
        padded[:, self.columns] = table[used]
        kernels.csr_scale_entries(*self._arrays, padded, rows, out)
        return self.with_data(out)

    def select(self, columns: ndarray) -> SparseBlock:
        """Copy the selection, with 16-bit indices if they suffice. Sharing the indices of a wide one takes less."""
        columns = np.arange(self.width)[self.columns][columns]
        if len(columns) > 0.8 * self.width and not self.by_row:
            if len(columns) == self.width:
                return replace(self, columns=columns)
            in_use = np.zeros(self.width, bool)
            in_use[columns] = True
            return replace(self, columns=columns, data=np.where(in_use[self.indices], self.data, np.float32(0)))
        position = np.full(self.width, -1, np.int32)
        position[columns] = np.arange(len(columns))
        indices = np.empty(len(self.indices) + 1, np.uint16 if len(columns) <= 2**16 else np.uint32)
        data = self.data if self.by_row else np.empty(len(indices), np.float32)
        indptr = kernels.csr_select(*self._arrays, position, indices, np.empty(0, np.float32) if self.by_row else data)
        data = data if self.by_row else data[: indptr[-1]].copy()
        return SparseBlock(indptr, indices[: indptr[-1]].copy(), data, len(columns), np.s_[:], self.by_row)

    def take(self, mask: ndarray) -> SparseBlock:
        runs = list(map(slice, self.indptr[:-1][mask], self.indptr[1:][mask]))
        indices = np.concatenate([self.indices[run] for run in runs])
        data = self.data[mask] if self.by_row else np.concatenate([self.data[run] for run in runs])
        return replace(self, indptr=np.r_[0, np.cumsum(np.diff(self.indptr)[mask])], indices=indices, data=data)

    def compact(self) -> SparseBlock:
        return self

    def toarray(self) -> ndarray:
        return self._whole().toarray()[:, self.columns].astype(float)

    def tocsr(self) -> sp.csr_array:
        """A copy, without stored zeros."""
        matrix = self._whole().copy() if isinstance(self.columns, slice) else self._whole()[:, self.columns]
        matrix.eliminate_zeros()
        return matrix

    def combined(self, weights: sp.csr_array) -> sp.csr_array:
        """`weights @ x`, whose entries at one place are not yet added up, since that is most of a product's work."""
        rows = self._whole()[weights.indices]
        values = rows.data * np.repeat(weights.data, np.diff(rows.indptr))
        sums = sp.csr_array((values, rows.indices, rows.indptr[weights.indptr]), (weights.shape[0], self.width))
        return sums if isinstance(self.columns, slice) else sums[:, self.columns]

    def _whole(self) -> sp.csr_array:
        return sp.csr_array((self.values, self.indices.astype(np.int32), self.indptr), (self.n_rows, self.width))

    def dot(self, right: ndarray) -> ndarray:
        return product(self._arrays, self.width, self.columns, right, is_transposed=False)

    def tdot(self, left: ndarray) -> ndarray:
        return product(self._arrays, self.width, self.columns, left, is_transposed=True)

    def row_sums(self) -> ndarray:
        sums, has = np.zeros(self.n_rows), np.diff(self.indptr) > 0
        sums[has] = np.add.reduceat(self.values, self.indptr[:-1][has])
        return sums

    def totals(self) -> tuple[ndarray, ndarray]:
        """The sum and the number of non-zeros, for rows and for columns."""
        rows, columns = np.zeros((self.n_rows, 2)), np.zeros((self.width, 2))
        kernels.csr_totals(*self._arrays, rows, columns)
        return rows, columns[self.columns]

    def kinds(self) -> ndarray:
        return kernels.count_kinds(self.indptr, self.values)

    def row_squares(self, offsets: ndarray, design: Design, scale: ndarray, products: ndarray) -> ndarray:
        """Each row's sum of squares of `(x - design @ offsets) * scale`. `products` are the scaled offsets' own."""
        table = np.zeros((len(offsets) + 1, self.width), np.float32)
        table[0, self.columns] = scale
        for row, offset in zip(table[1:], offsets, strict=True):
            row[self.columns] = offset * scale
        terms, values = design.arrays
        at_zero = np.einsum("ik,ikl,il->i", values, products[terms[:, :, None], terms[:, None]], values)
        return at_zero + kernels.csr_row_squares(*self._arrays, table[0], table[1:], terms, values)

    def design_sums(self, design: Design) -> ndarray:
        out = np.zeros((design.size, self.width))  # A regression on these would blow up the rounding of float32.
        kernels.csr_design_sums(*self._arrays, *design.arrays, out)
        return out[:, self.columns]

    def powers(self, weight: ndarray, centre: ndarray) -> ndarray:
        """Weighted column sums of the first four powers of `x - centre`, as (columns, 4)."""
        out = np.zeros((self.width, 4))
        kernels.csr_powers(*self._arrays, np.array(weight, float), out)
        return shift_powers(out[self.columns], weight.sum(), centre)

    @property
    def _arrays(self) -> tuple[ndarray, ndarray, ndarray, bool]:
        return self.indptr, self.indices, self.data, self.by_row


def shift_powers(sums: ndarray, total: float | ndarray, by: ndarray) -> ndarray:
    """From sums of the first four powers of `x`, with `total` weight, to those of `x - by`."""
    s1, s2, s3, s4 = sums.T
    first = s1 - by * total
    second = s2 - by * (2 * s1 - by * total)
    third = s3 - by * (3 * s2 - by * (3 * s1 - by * total))
    fourth = s4 - by * (4 * s3 - by * (6 * s2 - by * (4 * s1 - by * total)))
    return np.column_stack([first, second, third, fourth])
