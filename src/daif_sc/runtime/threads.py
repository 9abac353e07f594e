"""Threads and the progress bar of one call."""

from __future__ import annotations

import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from threading import Lock
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .log import logger

T = TypeVar("T")
R = TypeVar("R")

SECONDS_BEFORE_PROGRESS = 5
# So many rows of factors stay in the cache, and make a step that is worth handing to a thread.
BLOCK_ROWS = 2048
_SERIAL = "disabled", "sequential"


class _Run(NamedTuple):
    pool: ThreadPoolExecutor
    threads: int
    bar: tqdm
    memo: dict[Any, Any]
    storages: set[str]
    is_in_pool: bool = False


_current: ContextVar[_Run | None] = ContextVar("daif_run", default=None)


def _is_limited_by_dask() -> bool:
    """To limit its workers, a local cluster sets these variables in our own process too, and never takes them back."""
    ones = all(os.environ.get(f"{library}_NUM_THREADS") == "1" for library in ("OMP", "MKL", "OPENBLAS"))
    return ones and "MALLOC_TRIM_THRESHOLD_" in os.environ and "distributed.nanny" in sys.modules


def thread_limit(controller: ThreadpoolController) -> int:
    """The tightest limit that the user has put on BLAS, OpenMP or numba."""
    import numba

    # A library that was built without threads, as some packages bundle one, says nothing about the user's wishes.
    libraries = [library for library in controller.info() if library.get("threading_layer") not in _SERIAL]
    if _is_limited_by_dask():
        # Libraries that were loaded since have that limit too. numpy's BLAS came before, and has the user's.
        limits = sorted(library["num_threads"] for library in libraries if library["user_api"] == "blas")[-1:]
    else:
        limits = [library["num_threads"] for library in libraries]
        limits += [int(asked)] if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit() else []
    limits.append(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    # Asking numba starts its own thread pool, so only ask once someone else has started it.
    if getattr(numba.np.ufunc.parallel, "_is_initialized", False):
        limits.append(numba.get_num_threads())
    return max(1, min(limits))


def _limited_by_thread(controller: ThreadpoolController) -> ThreadpoolController:
    """The BLAS libraries whose limit holds only for the thread that sets it: MKL, and OpenBLAS on OpenMP."""
    return controller.select(
        filepath=[
            library["filepath"]
            for library in controller.select(user_api="blas").info()
            if library["internal_api"] == "mkl"
            or (library["internal_api"], library.get("threading_layer")) == ("openblas", "openmp")
        ]
    )


class _Blas:
    """Other limits belong to the process, so of calls that overlap only one lowers them, and that one puts them back.

    It cannot leave that to the last call: threadpoolctl lets only the thread that set a limit change it.
    """

    def __init__(self) -> None:
        self.owner, self.threads = Lock(), 1

    @contextmanager
    def single_threaded(self, controller: ThreadpoolController) -> Iterator[int]:
        """Yields the user's limit, as it was before any call lowered it."""
        if not self.owner.acquire(blocking=False):
            yield self.threads
            return
        try:
            self.threads = thread_limit(controller)
            with controller.select(user_api="blas").limit(limits=1):
                yield self.threads
        finally:
            self.owner.release()


_BLAS = _Blas()


@contextmanager
def running(*, progress: bool = False) -> Iterator[None]:
    """Hand the cores to one pool that works on blocks of rows, with BLAS on a single thread inside each."""
    if _current.get() is not None:
        yield
        return
    import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the limit reaches it)

    layout = "{desc}{n_fmt} passes over the data [{elapsed}]"
    by_thread = _limited_by_thread(controller := ThreadpoolController())
    with (
        _BLAS.single_threaded(controller) as threads,
        by_thread.limit(limits=1),
        ThreadPoolExecutor(threads, initializer=partial(by_thread.limit, limits=1)) as pool,
        tqdm(
            delay=SECONDS_BEFORE_PROGRESS,
            disable=not (progress and logger.isEnabledFor(logging.INFO)),
            leave=False,
            bar_format=layout,
            miniters=0,
            mininterval=1,
        ) as bar,
    ):
        token = _current.set(_Run(pool, threads, bar, {}, set()))
        try:
            yield
        finally:
            _current.reset(token)
            pool.shutdown(cancel_futures=True)  # After an error or an interrupt, the other work ends too.


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Results in the order of `items`, so sums do not depend on the threads, with few held at once.

    The `function` may call this again. One of the pool's threads does not wait idly then, but takes back items that no
    other has begun. So nested calls cannot block each other, and one modality's passes fill the gaps between another's.
    """
    run = _current.get()
    if run is None or run.threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    context = copy_context()
    context.run(_current.set, run._replace(is_in_pool=True))
    tasks = ((run.pool.submit(context.copy().run, function, item), item) for item in items)
    pending = deque(islice(tasks, 2 * run.threads))
    while pending:
        for place, (future, item) in enumerate(list(pending) if run.is_in_pool else ()):
            if not pending[0][0].done() and future.cancel():
                pending[place] = Future(), item
                pending[place][0].set_result(function(item))
                break
        else:
            pending.extend(islice(tasks, 1))
            yield pending.popleft()[0].result()


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def memo() -> dict[Any, Any]:
    """A place for results that this call may need again, which goes when the call ends."""
    return {} if (run := _current.get()) is None else run.memo


def announce(stage: str) -> None:
    """Name the current stage on the progress bar."""
    if (run := _current.get()) is not None:
        run.bar.set_description_str(f"{stage}: ", refresh=False)
        run.bar.update(0)


def count_pass(storage: str) -> None:
    """Advance the progress bar by one pass over a modality."""
    if (run := _current.get()) is not None:
        run.bar.update()
        run.storages.add(storage)


def has_read_dask() -> bool:
    return (run := _current.get()) is not None and "dask" in run.storages
