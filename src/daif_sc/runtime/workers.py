"""dask's graphs, and its cluster, to which work on the cells' evidence goes if the data lives there."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, starmap
from typing import Any, TypeVar

from .threads import has_read_dask

R = TypeVar("R")

SUMS_PER_TASK = 8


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


def computed(*nodes: Any) -> tuple[Any, ...]:
    """The array's own graph is optimised already. Doing that again takes time with the square of the chunks."""
    import dask

    return dask.compute(*nodes, optimize_graph=False)


def combined(combine: Callable[[Iterable[Any]], Any], parts: list[Any]) -> Any:
    """As a tree within one graph, so that few results wait, and what all chunks depend on is computed once."""
    task = literal(lambda *some: combine(some))  # For a list of parts, dask would optimise their whole graph.
    while len(parts) > 1:
        parts = [task(*parts[i : i + SUMS_PER_TASK]) for i in range(0, len(parts), SUMS_PER_TASK)]
    return parts[0]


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
    futures = (client.compute(literal(_call)(shared, literal(item))) for item in items)
    pending = deque(islice(futures, ahead))
    while pending:
        pending.extend(islice(futures, 1))
        yield pending.popleft().result()
