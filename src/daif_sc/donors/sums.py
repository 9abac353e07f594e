"""A modality summed over sets of cells, such as each donor's cells of each type, in one pass and kept sparse."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..assays.survey import Survey, gathered, survey_block
from ..core.data.block import Block, naming_damage, split_missing
from ..core.data.chunks import Chunks
from ..core.data.kernels import csr_add
from ..io.container import Source

Transform = Callable[[Block], Block]


@dataclass(frozen=True)
class Sums:
    """As (sets, features): the sums of the known `values`, and how many cells were `missing`, that is NaN."""

    values: sp.csr_array | ndarray
    missing: sp.csr_array

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.values + other.values, self.missing + other.missing)

    def of(self, sets: ndarray, n_cells: ndarray) -> sp.csr_array | ndarray:
        """These sets' sums, as if none of their `n_cells` were missing. NaN where all are."""
        values, missing = self.values[sets], self.missing[sets].tocoo()
        if missing.nnz:
            known = n_cells[missing.row] - missing.data
            missing.data = values[missing.row, missing.col] * missing.data / np.where(known > 0, known, np.nan)
            values = values + missing
        if not isinstance(values, ndarray):
            values.sum_duplicates()
        return values

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, ndarray) and self.values.nnz < np.prod(self.values.shape) / 16


def as_array(sums: sp.csr_array | ndarray) -> ndarray:
    return sums if isinstance(sums, ndarray) else sums.toarray()


def _sums(size: int, block: Block, codes: ndarray, weights: ndarray) -> Sums:
    rows = np.flatnonzero(codes >= 0)
    members = sp.csr_array((weights[rows], (codes[rows], rows)), (size, len(codes)))
    values, missing = split_missing(block)
    sums = values.combined(members)
    if missing is None:
        return Sums(sums, sp.csr_array(sums.shape))
    # A cell that is all NaN is not among its set's cells, so it misses nothing either.
    has_values = missing.row_sums() < sums.shape[1]
    return Sums(sums, members @ sp.diags_array(has_values.astype(float)) @ missing.tocsr())


def _with_survey(
    size: int, n_batches: int, transforms: Sequence[Transform], block: Block, codes: ndarray, batch: ndarray
) -> tuple[Sums, ndarray, ndarray]:
    parts = [_sums(size, form, codes, np.ones(len(codes))) for form in (block, *(each(block) for each in transforms))]
    if transforms:
        parts = [
            Sums(sp.vstack([part.values for part in parts], "csr"), sp.vstack([part.missing for part in parts], "csr"))
        ]
    return parts[0], *survey_block(n_batches, block, batch)


def _total(parts: Iterable[Sums]) -> Sums:
    """Adding sparse matrices costs as much as the larger holds. So sums of like size are added first, and once they
    are no longer sparse, the rest go into an array.
    """
    stack: list[Sums] = []
    for part in (parts := iter(parts)):
        stack.append(part)
        while len(stack) > 1 and stack[-1].is_sparse and stack[-2].values.size <= 2 * stack[-1].values.size:
            stack.append(stack.pop() + stack.pop())
        if not stack[-1].is_sparse:
            break
    else:
        return reduce(add, reversed(stack))
    values, missing = np.zeros(stack[0].values.shape), sp.csr_array(stack[0].values.shape)
    for part in chain(stack, parts):
        if isinstance(part.values, ndarray):
            values += part.values
        else:
            csr_add(part.values.indptr, part.values.indices, part.values.data, values)
        missing = missing + part.missing
    return Sums(values, missing)


def weighted_sums(chunks: Chunks, codes: ndarray, size: int, weights: ndarray) -> Sums:
    """`codes` holds each row's set among `size`, or -1 for none."""
    return chunks.reduce(partial(_sums, size), _total, codes, weights)


def _surveyed_total(parts: Iterable[tuple[Sums, ndarray, ndarray]]) -> tuple[Sums, ndarray, ndarray]:
    rows, totals = [], np.zeros(1)

    def sums() -> Iterator[Sums]:
        nonlocal totals
        for part, by_row, summand in parts:
            rows.append(by_row)
            totals = totals + summand
            yield part

    return _total(sums()), np.vstack(rows), totals


def surveyed_sums(
    source: Source, codes: ndarray, size: int, batch: ndarray | None = None, transforms: Sequence[Transform] = ()
) -> tuple[Sums, Survey]:
    """Plain sums, with those of each of the `transforms` below them; and from the same pass, what the values are."""
    batch = np.zeros(len(codes), int) if batch is None else batch
    summing = partial(_with_survey, size, n_batches := batch.max() + 1, transforms)
    with naming_damage(source.name):
        sums, rows, totals = source.chunks.reduce(summing, _surveyed_total, codes, batch)
    return sums, gathered(source.name, rows, totals, len(source.chunks.parts), n_batches, False)
