"""Growth with the cells and the batches, peak memory, and the cost of starting."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import numpy as np
from anndata import AnnData
from mudata import MuData

import daif_sc as daif

from ..common.data import bare
from ..common.report import mean_sd, row
from .atlas import BATCHES, atlas, simulate
from .large_file import write_large
from .measure import WARM_UP_CELLS, compare, in_turns, probe, scratch, seconds, simulated


def scaling(args: Namespace) -> None:
    daif.tl.integrate(simulate(WARM_UP_CELLS, 2), batch_key="batch")
    usual, integrate = atlas(args.cells), daif.tl.integrate
    fewer, finer = simulate(args.cells // 10), simulate(args.cells, 10 * BATCHES)
    corrected = partial(integrate, batch_key="batch")
    jobs = (integrate, usual), (integrate, fewer), (corrected, finer), (corrected, usual)
    jobs += ((integrate, simulate(args.cells, thinning=10)),)
    times = in_turns(args.repeats, *(partial(seconds, *job) for job in jobs))
    compare(f"time, {args.cells:,} cells against {args.cells // 10:,}", *times[:2], "s")
    compare(f"time, {10 * BATCHES} batches against {BATCHES}", *times[2:4], "s")
    compare("time, against a tenth of the features", times[0], times[4], "s")


def _tables(count: int) -> MuData:
    """Modalities of 1,000 cells by 100 features, which show the same five factors of eight types."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(8, 5))[rng.integers(8, size=1000)] + rng.normal(0, 0.3, (1000, 5))
    values = (factors @ rng.normal(0, 0.5, (5, 100)) + rng.normal(size=(1000, 100)) for _ in range(count))
    return MuData({f"table{index}": AnnData(x) for index, x in enumerate(values)})


def modalities(args: Namespace) -> None:
    timers = (partial(seconds, daif.tl.integrate, _tables(count)) for count in (20, 2))
    compare("time, 20 small modalities against 2", *in_turns(args.repeats + 1, *timers)[:, 1:], "s")


def _peaks(mdata: MuData, args: Namespace, *batch_keys: str) -> tuple[list[float], float]:
    """In MB: the peak above the input for each of these keys, of which an empty one is none; and the input."""
    with scratch(args.scratch) as folder:
        copy = MuData(bare(mdata))
        copy.obs[list(filter(None, batch_keys))] = mdata.obs[list(filter(None, batch_keys))].to_numpy()
        copy.write_h5mu(path := folder / "input.h5mu")
        runs = [probe("memory", path, key) for key in batch_keys]
    return [1000 * run["extra"] for run in runs], 1000 * runs[0]["input"]


def memory(args: Namespace) -> None:
    (plain, corrected), size = _peaks(atlas(args.cells), args, "", "batch")
    compare("peak memory above the input, against the input", plain, size, "MB")
    compare("the same with `batch_key`", corrected, size, "MB")
    compare(
        f"the same for {args.shallow_cells:,} shallow cells",
        *_peaks(simulated(args.shallow_cells), args, ""),
        "MB",
    )
    fewer, finer = (
        _peaks(simulate(args.cells // 10), args, "")[0],
        _peaks(simulate(args.cells, 10 * BATCHES), args, "batch")[0],
    )
    compare(f"peak memory, {args.cells:,} cells against {args.cells // 10:,}", plain, fewer, "MB")
    compare(f"peak memory, {10 * BATCHES} batches against {BATCHES}", finer, corrected, "MB")


def disk(args: Namespace) -> None:
    runs = []
    for n_cells in args.disk_cells // 10, args.disk_cells:
        with scratch(args.scratch) as folder:
            write_large(path := folder / "large.h5mu", n_cells)
            size, run = path.stat().st_size / 1e9, probe("backed", path)
        runs.append((n_cells * run["factors"], run["peak"]))
        what = f"{n_cells:,} shallow cells from a backed `.h5mu` of {size:.1f} GB, with {run['factors']} factors"
        row(f"{what}: time, and peak memory", f"{run['seconds']:.0f} s", "", f"{run['peak']:.2f} GB")
    entries, growth = np.diff(runs, axis=0)[0]
    row("growth of that peak for each cell and factor", "", "", f"{1e9 * growth / entries:.0f} bytes")


def startup(args: Namespace) -> None:
    probe("startup")  # Fills the compile cache.
    runs = [probe("startup") for _ in range(args.repeats)]

    def cell(plus: str, minus: str | None = None) -> str:
        return f"{mean_sd([run[plus] - (run[minus] if minus else 0) for run in runs], 2)} s"

    for run in runs:
        run["both"] = run["mudata"] + run["import"]
    row("`import daif_sc.tl`, against `import mudata`", cell("both"), cell("mudata"), f"adds {cell('import')}")
    added = f"adds {cell('first', 'second')}"
    row("first call on a tiny data set, against the second", cell("first"), cell("second"), added)
