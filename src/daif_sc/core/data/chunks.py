"""A matrix as a sequence of row blocks, in memory, on disk or in dask, and passes over it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ...runtime.log import logger
from ...runtime.threads import count_pass, parallel_map
from ...runtime.workers import combined, computed, literal
from .block import DENSE_ABOVE, Block, DamagedMatrix, as_block, checked
from .design import Design
from .keeping import NoRoom, Spill, in_memory, joined
from .tall import BLOCK_ENTRIES

MAX_BLOCK_ROWS = 4096
# Normalised values of no more than this leave dask, since scheduling a pass over them would take longer than the pass.
SMALL_BYTES = 64e6

T = TypeVar("T")
ByRow = ndarray | Design
Step = tuple[Callable[..., Any], tuple[ByRow, ...]]


@dataclass(frozen=True)
class Chunks:
    """Row blocks with lazy steps. A step is a function of a block and of that block's rows of some arrays.

    `parts` are functions that load a block, or dask's delayed blocks. `has_room` is False once a temporary file
    has failed.
    """

    parts: tuple[Any, ...]
    bounds: tuple[int, ...]
    storage: str
    steps: tuple[Step, ...] = ()
    has_room: bool = True

    @property
    def n_rows(self) -> int:
        return self.bounds[-1]

    def then(self, function: Callable[..., Any], *by_row: ByRow) -> Chunks:
        """Transform every block when it is next read."""
        return replace(self, steps=(*self.steps, (function, by_row)))

    def select(self, columns: ndarray) -> Chunks:
        return self.then(operator.methodcaller("select", columns))

    def zero(self, columns: ndarray) -> Chunks:
        """With zeros in the columns of this mask."""
        return self.then(partial(_scale_entries, ~columns[None]), np.zeros(self.n_rows, int))

    def take(self, mask: ndarray) -> Chunks:
        """These rows, in memory."""
        blocks = list(joined(self.reduce(_taken, partial(reduce, operator.add), mask), mask.sum()))
        return Chunks(tuple(map(in_memory, blocks)), (0, *accumulate(block.n_rows for block in blocks)), "memory")

    def toarray(self) -> ndarray:
        return self.run(lambda block: (block.toarray(), None))[0]

    def cached(self) -> Chunks:
        """Run the steps once and keep the blocks: in memory, in a temporary file, or on dask's workers."""
        if not self.steps or not self.has_room:
            return self
        if self.storage == "dask":
            return self._persisted()
        parts, bounds = [], [0]
        try:
            keep = in_memory if self.storage == "memory" else Spill().keep
            for block in joined(parallel_map(_run_task, self._tasks()), self.n_rows):
                parts.append(keep(block))
                bounds.append(bounds[-1] + block.n_rows)
        except NoRoom as error:
            logger.warning(f"No temporary file ({error}), so every pass reads the input again. See TMPDIR.")
            return replace(self, has_room=False)
        count_pass(self.storage)
        return Chunks(tuple(parts), tuple(bounds), self.storage)

    def _persisted(self) -> Chunks:
        import dask

        parts = dask.persist(*_delayed(self._tasks()), optimize_graph=False)
        count_pass(self.storage)
        if sum(computed(*map(literal(_n_bytes), parts))) > SMALL_BYTES:
            return replace(self, parts=parts, steps=())
        return Chunks(tuple(map(in_memory, computed(*parts))), self.bounds, "memory")

    def run(self, function: Callable[..., tuple[Any, Any]], *by_row: ByRow) -> tuple[Any, Any]:
        """One pass. `function` returns a pair: the first parts are stacked, the second summed; either may be None."""
        tasks = self.then(function, *by_row)._tasks()
        results = _run_on_dask(tasks) if self.storage == "dask" else parallel_map(_run_task, tasks)
        stacked, total = None, None
        for (start, stop), (rows, summand) in zip(pairwise(self.bounds), results, strict=True):
            if rows is not None:
                stacked = np.empty((self.n_rows, *rows.shape[1:]), rows.dtype) if stacked is None else stacked
                stacked[start:stop] = rows
            if summand is not None:
                total = np.array(summand, float) if total is None else np.add(total, summand, out=total)
        count_pass(self.storage)
        return stacked, total

    def reduce(self, function: Callable[..., T], combine: Callable[[Iterable[T]], T], *by_row: ByRow) -> T:
        """One pass, for results that are not arrays. `combine` makes one of several, which it gets in order."""
        tasks = self.then(function, *by_row)._tasks()
        if self.storage == "dask":
            found = computed(combined(combine, _delayed(tasks)))[0]
        else:
            found = combine(parallel_map(_run_task, tasks))
        count_pass(self.storage)
        return found

    def _tasks(self) -> list[tuple[Any, list[Step]]]:
        return [
            (part, [(function, tuple(array[start:stop] for array in by_row)) for function, by_row in self.steps])
            for part, (start, stop) in zip(self.parts, pairwise(self.bounds), strict=True)
        ]


def _n_bytes(block: Block) -> int:
    return sum(array.nbytes for array in vars(block).values() if isinstance(array, ndarray))


def _taken(block: Block, mask: ndarray) -> list[Block]:
    return [block.take(mask)] if mask.any() else []


def _scale_entries(table: ndarray, block: Block, rows: ndarray) -> Block:
    return block.scale_entries(table, rows)


def _apply(value: Any, *steps: Step) -> Any:
    for function, by_row in steps:
        value = function(value, *by_row)
    return value


def _run_task(task: tuple[Any, list[Step]]) -> Any:
    return _apply(task[0](), *task[1])


def _add(total: Any, summand: Any) -> Any:
    if total is None or summand is None:
        return summand if total is None else total
    return np.add(total, summand, dtype=float)


def _run_chunk(chunk: Any, functions: list[Callable[..., Any]], by_row: list[tuple[ndarray, ...]]) -> Any:
    return _apply(chunk if isinstance(chunk, Block) else as_block(chunk), *zip(functions, by_row, strict=True))


def _delayed(tasks: list[tuple[Any, list[Step]]]) -> list[Any]:
    # One graph node holds the functions, with their (features, rank) arguments, for all the chunks.
    functions = literal([function for function, _ in tasks[0][1]])
    return [literal(_run_chunk)(part, functions, literal([rows for _, rows in steps])) for part, steps in tasks]


def _run_on_dask(tasks: list[tuple[Any, list[Step]]]) -> list[tuple[Any, Any]]:
    results = _delayed(tasks)
    rows, sums = ([literal(operator.getitem)(result, place) for result in results] for place in (0, 1))
    stacked, total = computed(rows, combined(partial(reduce, _add), sums))
    return [(rows, None if i else total) for i, rows in enumerate(stacked)]


def _read_rows(x: Any, start: int, stop: int) -> Block:
    try:
        rows = x[start:stop]
    except ValueError as error:  # scipy refuses arrays whose lengths disagree.
        raise DamagedMatrix(str(error)) from None
    return as_block(checked(rows, (stop - start, x.shape[1])))


def as_chunks(x: Any) -> Chunks:
    """Wrap an array, a scipy matrix, a dask array, or anything on disk that can be sliced by rows.

    Lazy blocks are `checked` as they are read. A matrix in memory must have been.
    """
    n_rows, n_columns = x.shape
    if hasattr(x, "to_delayed"):
        x = x.rechunk({1: -1})
        filled = [i for i, size in enumerate(x.chunks[0]) if size]
        bounds = (0, *np.cumsum(x.chunks[0])[filled].tolist())
        lazy = zip(x.to_delayed()[filled, 0], np.diff(bounds).tolist(), strict=True)
        return Chunks(tuple(literal(checked)(part, (height, n_columns)) for part, height in lazy), bounds, "dask")
    in_memory = sp.issparse(x) or isinstance(x, ndarray)
    if sp.issparse(x):
        x = x.tocsr()
        per_row = x.nnz / n_rows
    else:
        per_row = x.group["data"].shape[0] / n_rows if hasattr(x, "group") else n_columns
    entries = BLOCK_ENTRIES // (2 if per_row > DENSE_ABOVE * n_columns else 1)  # Dense blocks are float64.
    n_blocks = -(-n_rows // int(np.clip(entries / max(per_row, 1), 32, MAX_BLOCK_ROWS)))
    bounds = tuple(np.linspace(0, n_rows, n_blocks + 1).astype(int).tolist())
    load = as_block if in_memory else _read_rows
    parts = tuple(partial(load, x, start, stop) for start, stop in pairwise(bounds))
    return Chunks(parts, bounds, "memory" if in_memory else "disk")
