"""Work on the cells' evidence goes to a dask cluster if the data lives there."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import starmap
from typing import Any, TypeVar

from .threads import has_read_dask, in_order

R = TypeVar("R")


def _client() -> Any:
    """The cluster that dask itself would compute on. A client may exist although the user has chosen threads."""
    if not has_read_dask() or "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def literal(value: Any) -> Any:
    """A node of a dask graph that dask neither hashes nor looks into."""
    import dask

    return dask.delayed(value, pure=False, traverse=False)


def _call(function: list[Callable[..., R]], arguments: tuple[Any, ...]) -> R:
    return function[0](*arguments)


def spread(function: Callable[..., R], items: Iterable[tuple[Any, ...]], count: int) -> Iterator[R]:
    """`function(*item)` for each of `count` items, in order and with few held at once."""
    if count < 2 or (client := _client()) is None:
        yield from starmap(function, items)
        return
    # Sent once, and as part of a graph, so that a lost worker loses nothing.
    shared = client.persist(literal([function]))
    # An adaptive cluster has no worker until it is given work.
    ahead = max(sum(client.nthreads().values()), 1)
    yield from in_order((client.compute(literal(_call)(shared, literal(item))) for item in items), ahead)
