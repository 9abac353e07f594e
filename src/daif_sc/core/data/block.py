"""A block of rows in memory. Dense and sparse ones have the same methods, so no other code tells them apart."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ...runtime.errors import InputError
from .dense import DenseBlock
from .sparse import SparseBlock

# Above this share of non-zeros a dense float32 block is both smaller and faster.
DENSE_ABOVE = 0.5

Block = DenseBlock | SparseBlock


class DamagedMatrix(InputError):
    """Its arrays contradict its shape."""


@contextmanager
def naming_damage(modality: str) -> Iterator[None]:
    try:
        yield
    except DamagedMatrix as error:
        raise InputError(
            f"Modality {modality!r} is damaged: {error}. Read or write the matrix again from its source."
        ) from None


def checked(x: Any, shape: tuple[int, ...]) -> Any:
    """`x`, if it has this shape and positions within it. Neither scipy's loops nor ours look before they write."""
    if x.shape != shape:
        raise DamagedMatrix(f"a block has the shape {x.shape}, and is declared as {shape}")
    if not sp.issparse(x):
        return x
    if x.format in ("csr", "csc"):
        lines, width = shape if x.format == "csr" else shape[::-1]
        starts, size = x.indptr, min(len(x.indices), len(x.data))
        if len(starts) != lines + 1 or starts[0] or starts[-1] > size or np.any(starts[1:] < starts[:-1]):
            raise DamagedMatrix("its `indptr` is out of order, or does not fit its entries")
        positions = [(x.indices[: starts[-1]], width)]
    else:
        positions = [(x.row, shape[0]), (x.col, shape[1])] if x.format == "coo" else []
    # As an unsigned number, a negative position is too large too.
    if any(len(at) and at.view(f"u{at.itemsize}").max() >= bound for at, bound in positions):
        raise DamagedMatrix("it has entries at positions outside its shape")
    return x


def as_block(x: Any, start: int = 0, stop: int | None = None) -> Block:
    """Rows of an array or scipy matrix. Density, not the user's storage format, decides the kind of block."""
    stop = x.shape[0] if stop is None else stop
    size = (stop - start) * x.shape[1]
    if not sp.issparse(x):
        dense = np.ma.filled(x[start:stop].astype(float), np.nan) if np.ma.isMA(x) else np.asarray(x[start:stop], float)
        if np.count_nonzero(shown := dense != 0) > DENSE_ABOVE * size:
            return DenseBlock(dense)
        places, width = np.flatnonzero(shown), x.shape[1]
        indptr, data = np.searchsorted(places, np.arange(len(dense) + 1) * width), dense.ravel()[places]
        return SparseBlock(indptr, (places % width).astype(np.uint32), data.astype(np.float32), width, np.s_[:])
    x = x.tocsr()
    first, last = x.indptr[start], x.indptr[stop]
    if last - first > DENSE_ABOVE * size:
        return DenseBlock(x[start:stop].toarray().astype(float))
    if not x.has_canonical_format:
        x = x[start:stop].astype(np.float32)
        x.sum_duplicates()
        return as_block(x)
    indptr = (x.indptr[start : stop + 1] - first).astype(np.int64)
    indices = x.indices[first:last].astype(np.int32, copy=False).view(np.uint32)
    return SparseBlock(indptr, indices, x.data[first:last].astype(np.float32, copy=False), x.shape[1], np.s_[:])


def compact(block: Block) -> Block:
    """The form in which a block is kept for the products."""
    return block.compact()


def has_missing(block: Block) -> bool:
    return bool(np.isnan(block.data.min(initial=0)))


def split_missing(block: Block) -> tuple[Block, Block | None]:
    """The block with zero for NaN, and the indicator of NaN if there is any."""
    if not has_missing(block):
        return block, None
    absent = np.isnan(block.values)
    return block.with_data(np.where(absent, 0, block.values)), block.with_data(absent.astype(float))


def _log_of_next(values: ndarray) -> ndarray:
    return np.log(out := values + 1, out=out)


def _exp_less_one(values: ndarray) -> ndarray:
    return np.subtract(out := np.exp(values), 1, out=out)


def logged(block: Block) -> Block:
    """`log(1 + x)`. numpy's `log1p` is several times slower, for digits near zero that scaled counts do not need."""
    return block.map(_log_of_next)


def unlogged(block: Block) -> Block:
    return block.map(_exp_less_one)
