"""Timing, in this process or in a fresh one."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from mudata import MuData
from numpy.typing import ArrayLike

import daif_sc as daif

from ..common.report import row

ROOT = Path(__file__).parents[2]
WARM_UP_CELLS = 1000


@cache
def simulated(n_cells: int) -> MuData:
    return daif.datasets.teaseq_like(n_cells)


def seconds(function: Callable[..., object], *arguments: object) -> float:
    start = perf_counter()
    function(*arguments)
    return perf_counter() - start


def in_turns(repeats: int, *timers: Callable[[], float]) -> np.ndarray:
    """Timers by repeats. They take turns, so that a change in the machine's load reaches them all."""
    return np.transpose([[timer() for timer in timers] for _ in range(repeats)])


def probe(task: str, *arguments: object) -> dict[str, float]:
    """Run a task of `probes` in a fresh interpreter."""
    command = [sys.executable, "-m", f"{__package__}.probes", task, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"The {task} probe ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def scratch(parent: Path | None) -> Iterator[Path]:
    with TemporaryDirectory(prefix="daif-benchmark-", dir=parent) as folder:
        yield Path(folder).resolve()


def compare(what: str, ours: ArrayLike, against: ArrayLike, unit: str, *, faster: bool = False) -> None:
    """A row of the table, from the medians. Its ratio is `ours / against`, or with `faster` the inverse."""
    ratio = np.median(ours) / np.median(against)
    result = f"{1 / ratio:.1f} times faster" if faster else f"{ratio:.2f}"
    row(what, _median(ours, unit), _median(against, unit), result)


def _median(values: ArrayLike, unit: str) -> str:
    low, middle, high = (f"{own:.0f}" if own >= 100 else f"{own:.1f}" for own in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} {unit}" + (f" ({low} to {high})" if np.size(values) > 1 else "")
