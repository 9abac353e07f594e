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
from ..io.container import Source

Transform = Callable[[Block], Block]


@dataclass(frozen=True)
class Sums:
    """As (sets, features): the sums of the known `values`, and how many cells were `missing`, that is NaN."""

    values: sp.csr_array
    missing: sp.csr_array

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.values + other.values, self.missing + other.missing)

    def of(self, sets: ndarray, n_cells: ndarray) -> sp.csr_array:
        """These sets' sums, as if none of their `n_cells` were missing. NaN where all are."""
        values, missing = self.values[sets], self.missing[sets].tocoo()
        if missing.nnz:
            known = n_cells[missing.row] - missing.data
            missing.data = values[missing.row, missing.col] * missing.data / np.where(known > 0, known, np.nan)
            values = values + missing
        values.sum_duplicates()
        return values


def _sums(size: int, block: Block, codes: ndarray, weights: ndarray) -> Sums:
    rows = np.flatnonzero(codes >= 0)
    members = sp.csr_array((weights[rows], (codes[rows], rows)), (size, len(codes)))
    values, missing = split_missing(block)
    sums = values.combined(members)
    if missing is None:
        return Sums(sums, sp.csr_array(sums.shape))
    # A cell that is all NaN is not among its set's cells, so it misses nothing either.
    has_values = missing.row_sums() < sums.shape[1]
    return Sums(sums, missing.combined(members @ sp.diags_array(has_values.astype(float))))


def _with_survey(
    size: int, n_batches: int, transforms: Sequence[Transform], block: Block, codes: ndarray, batch: ndarray
) -> tuple[Sums, ndarray, ndarray]:
    parts = [_sums(size, form, codes, np.ones(len(codes))) for form in (block, *(each(block) for each in transforms))]
    sums = Sums(sp.vstack([part.values for part in parts], "csr"), sp.vstack([part.missing for part in parts], "csr"))
    return sums, *survey_block(n_batches, block, batch)


def _total(parts: Iterable[Sums]) -> Sums:
    """Adding sparse matrices costs as much as the larger holds. So sums of like size are added first, and once they
    are no longer sparse, the rest go into an array.
    """
    stack: list[Sums] = []
    for part in (parts := iter(parts)):
        stack.append(part)
        while len(stack) > 1 and stack[-2].values.nnz <= 2 * stack[-1].values.nnz:
            stack.append(stack.pop() + stack.pop())
        if stack[0].values.nnz > np.prod(part.values.shape) / 16:
            break
    total = reduce(add, reversed(stack))
    if (following := next(parts, None)) is None:
        return total
    values, missing = total.values.toarray().astype(float, copy=False), total.missing
    for part in chain([following], parts):
        starts = np.repeat(np.arange(len(values)) * values.shape[1], np.diff(part.values.indptr))
        np.add.at(values.ravel(), starts + part.values.indices, part.values.data)
        missing = missing + part.missing
    indptr, is_shown = np.r_[0, np.cumsum(np.count_nonzero(values, axis=1))], values != 0
    columns = np.broadcast_to(np.arange(values.shape[1], dtype=np.int32), values.shape)[is_shown]
    return Sums(sp.csr_array((values[is_shown], columns, indptr), values.shape), missing)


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
