"""What the data says about each row's latent vector `u`: the Gaussian likelihood `exp(u'b - u'Pu / 2)`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
from numpy import ndarray

from ...runtime.threads import BLOCK_ROWS, row_blocks
from ...runtime.workers import spread

T = TypeVar("T")

CELLS_AT_ONCE = 16 * BLOCK_ROWS


@dataclass(frozen=True)
class Evidence:
    """A vector `b` for each row, and a block-diagonal precision `P` that rows share in groups.

    Block `m` of row `i`'s precision is `precisions[m][codes[i, m]]`, or zero where the code is -1.
    Each block is one modality. `weight` is how many rows each stands for, in a subsample.
    """

    b: ndarray
    precisions: tuple[ndarray, ...]
    codes: ndarray
    weight: ndarray | None = None

    @classmethod
    def scaled(cls, b: ndarray, precision: ndarray, row_precision: ndarray | None = None) -> Evidence:
        """One modality whose rows have the precision `row_precision * precision`.

        The multiples are rounded, and `b` with them, so that each row's least-squares estimate stays.
        """
        exact = np.ones(len(b)) if row_precision is None else row_precision
        row_precision = quantise(exact)
        if not np.array_equal(row_precision, exact):
            b = b * np.divide(row_precision, exact, out=np.zeros(len(b)), where=exact > 0).astype(b.dtype)[:, None]
        multiples = np.unique(row_precision[row_precision > 0])
        codes = np.where(row_precision > 0, np.searchsorted(multiples, row_precision), -1)
        return cls(b, (multiples[:, None, None] * precision,), codes[:, None])

    def __len__(self) -> int:
        return len(self.b)

    @property
    def dim(self) -> int:
        return self.b.shape[1]

    @property
    def slices(self) -> list[slice]:
        """Each modality's columns."""
        return column_slices([block.shape[1] for block in self.precisions])

    @property
    def row_weights(self) -> ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, rows: ndarray, weight: ndarray | None = None) -> Evidence:
        return Evidence(self.b[rows], self.precisions, self.codes[rows], weight)

    def leading(self, rank: int) -> Evidence:
        """Of one modality's first factors, as if the others were zero."""
        return replace(self, b=self.b[:, :rank], precisions=(self.precisions[0][:, :rank, :rank],))

    def precision(self, codes: Sequence[int] | ndarray) -> ndarray:
        """The whole precision matrix for one row of `codes`."""
        matrix = np.zeros((self.dim, self.dim))
        for columns, block, code in zip(self.slices, self.precisions, codes, strict=True):
            if code >= 0:
                matrix[columns, columns] = block[code]
        return matrix

    @cached_property
    def groups(self) -> list[ndarray]:
        """The rows of each distinct precision."""
        order = np.lexsort(self.codes.T)
        return np.split(order, np.flatnonzero(np.diff(self.codes[order], axis=0).any(1)) + 1)

    @property
    def runs(self) -> list[ndarray]:
        """The groups, cut so that work on one needs little memory."""
        return [rows for group in self.groups if len(group) for rows in split(group, CELLS_AT_ONCE)]

    @cached_property
    def ceiling(self) -> ndarray:
        """A precision that is at least every row's."""
        return self.precision([np.trace(block, axis1=1, axis2=2).argmax() for block in self.precisions])

    @cached_property
    def least_noise(self) -> ndarray:
        """The noise covariance of a row with that precision."""
        return np.linalg.pinv(self.ceiling, hermitian=True)

    @cached_property
    def whitening(self) -> tuple[ndarray, ndarray]:
        """The map to coordinates in which that precision is the identity, and the transpose of the map back."""
        values, vectors = np.linalg.eigh(self.ceiling)
        roots = np.sqrt(np.maximum(values, 1e-9 * values[-1]))
        return vectors * roots, vectors / roots

    def squares(self, group: int) -> ndarray:
        """The weighted sum of `b b'` over one of the `groups`. It is kept if it is smaller than their rows."""
        if (found := self._squares.get(group)) is None:
            rows = self.groups[group]
            scaled = self.b[rows] * np.sqrt(self.row_weights[rows, None])
            found = scaled.T @ scaled
            if len(rows) > self.dim:
                self._squares[group] = found
        return found

    @cached_property
    def _squares(self) -> dict[int, ndarray]:
        return {}

    def typical_precision(self) -> ndarray:
        """Of each modality, the median among the rows that have it."""
        codes = []
        for block, of_rows in zip(self.precisions, self.codes.T, strict=True):
            present = of_rows[of_rows >= 0] if (of_rows >= 0).any() else np.zeros(1, int)
            codes.append(present[np.argsort(np.trace(block, axis1=1, axis2=2)[present])[len(present) // 2]])
        return self.precision(codes)

    @cached_property
    def rough(self) -> Evidence:
        """An approximation with one precision for each modality, and so with few groups."""
        b, precisions = np.zeros_like(self.b), []
        for columns, block, codes in zip(self.slices, self.precisions, self.codes.T, strict=True):
            share = np.bincount(codes[codes >= 0], self.row_weights[codes >= 0], len(block)) + 1e-9
            spreads = np.linalg.inv(block + np.eye(block.shape[1]))
            typical = np.linalg.inv(np.tensordot(share / share.sum(), spreads, 1))
            for code in np.unique(codes[codes >= 0]):
                # Keeps each row's posterior mean under a standard normal prior.
                b[codes == code, columns] = self.b[codes == code, columns] @ (spreads[code] @ typical).astype(b.dtype)
            precisions.append((typical - np.eye(len(typical)))[None])
        return replace(self, b=b, precisions=tuple(precisions), codes=np.minimum(self.codes, 0))


def split(rows: ndarray, size: int) -> list[ndarray]:
    """In even parts of at most this size."""
    return np.array_split(rows, -(-len(rows) // size))


def column_slices(widths: Sequence[int]) -> list[slice]:
    """The columns of blocks of these widths that stand side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def columns_by_name(ranks: dict[str, int]) -> dict[str, slice]:
    return dict(zip(ranks, column_slices(list(ranks.values())), strict=True))


def columns_of(columns: dict[str, slice], names: Iterable[str]) -> ndarray:
    return np.r_[*(columns[name] for name in names)]


def join(parts: Sequence[Evidence], cells: Sequence[ndarray], n_cells: int) -> Evidence:
    """Set modalities side by side. `cells[m]` places the rows of `parts[m]`; other cells learn nothing from it."""
    b = np.zeros((n_cells, sum(part.dim for part in parts)), np.float32)
    codes = np.full((n_cells, len(parts)), -1, np.int32)
    slices = column_slices([part.dim for part in parts])
    for m, (part, rows) in enumerate(zip(parts, cells, strict=True)):
        b[rows, slices[m]], codes[rows, m] = part.b, part.codes[:, 0]
    return Evidence(b, tuple(part.precisions[0] for part in parts), codes)


@dataclass(frozen=True)
class Sample:
    """The evidence of each modality that some of `n_cells` cells have, and the cells that its rows belong to.

    The cells of a fit also have `checksums` of the values that their evidence came from.
    """

    evidence: dict[str, Evidence]
    cells: dict[str, ndarray]
    n_cells: int
    checksums: dict[str, ndarray] | None = None

    @cached_property
    def rows(self) -> dict[str, ndarray]:
        """Each cell's row in each modality, or -1."""
        rows = {name: np.full(self.n_cells, -1, np.int32) for name in self.cells}
        for name, cells in self.cells.items():
            rows[name][cells] = np.arange(len(cells))
        return rows

    def measured(self, *names: str) -> ndarray:
        """A mask of the cells that have any of these modalities."""
        has = np.zeros(self.n_cells, bool)
        for name in self.evidence.keys() & names:
            has[self.cells[name]] |= self.evidence[name].codes[:, 0] >= 0
        return has

    def take(self, cells: ndarray | slice) -> Sample:
        """These cells, numbered in this order."""
        evidence, places = {}, {}
        for name, rows in self.rows.items():
            places[name] = np.argsort(rows := rows[cells], kind="stable")[np.sum(rows < 0) :]
            evidence[name] = self.evidence[name].take(rows[places[name]])
        return Sample(evidence, places, len(range(self.n_cells)[cells] if isinstance(cells, slice) else cells))

    def joined(self, ranks: dict[str, int]) -> Evidence:
        """These modalities side by side, for all cells."""
        absent = {name: Evidence.scaled(np.zeros((0, rank)), np.eye(rank)) for name, rank in ranks.items()}
        parts = [self.evidence.get(name, empty) for name, empty in absent.items()]
        return join(parts, [self.cells.get(name, np.zeros(0, int)) for name in ranks], self.n_cells)

    def map(
        self, function: Callable[..., T], *by_cell: ndarray, cells: ndarray | None = None
    ) -> Iterator[tuple[ndarray | slice, T]]:
        """Yield `run, function(sample, *by_cell)` for a bounded run of all cells, or of these, at a time.

        The function may be sent to dask's workers.
        """
        blocks = row_blocks(self.n_cells if cells is None else len(cells), CELLS_AT_ONCE)
        runs = [block if cells is None else cells[block] for block in blocks]
        items = ((self.take(run), *(array[run] for array in by_cell)) for run in runs)
        return zip(runs, spread(function, items, len(runs)), strict=True)

    def put(self, name: str, out: ndarray, run: ndarray | slice, values: ndarray) -> None:
        """From the `values` of a run of cells to the rows that those have in one modality."""
        rows = self.rows[name][run]
        out[rows[rows >= 0]] = values[rows >= 0]


def quantise(row_precision: ndarray) -> ndarray:
    """Round relative precisions to powers of two, so that cells fall into few groups."""
    return np.where(row_precision > 0, 2 ** np.clip(np.round(np.log2(np.maximum(row_precision, 1e-30))), -8, 2), 0)
