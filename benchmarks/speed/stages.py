"""Where the time goes, and the passes over the data, in memory, from disk and on a dask cluster."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

from anndata import AnnData
from mudata import MuData, read_h5mu

import daif_sc as daif
from daif_sc.runtime import threads

from ..common.data import bare
from ..common.options import quiet
from ..common.report import mean_sd, row, table
from .atlas import atlas
from .measure import WARM_UP_CELLS, scratch, simulated

CELLS_PER_CHUNK = 5000
TOTAL = "total"


class Recorder:
    """Seconds and passes of one call, by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.passes: Counter[str] = Counter()
        self.stage, self.since = "reading the input", perf_counter()

    def announce(self, stage: str) -> None:
        now = perf_counter()
        self.seconds[self.stage] += now - self.since
        self.stage, self.since = stage, now

    def count_pass(self, storage: str) -> None:
        threads.count_pass(storage)
        self.passes[self.stage] += 1


def record(mdata: MuData) -> Recorder:
    """Integrate, with the progress bar's two hooks replaced wherever the package has imported them."""
    recorder = Recorder()
    users = [module for name, module in sys.modules.items() if name.startswith("daif_sc.") and module is not threads]
    with ExitStack() as stack:
        for hook in ("announce", "count_pass"):
            for module in users:
                if vars(module).get(hook) is getattr(threads, hook):
                    stack.enter_context(patch.object(module, hook, getattr(recorder, hook)))
        daif.tl.integrate(mdata)
    recorder.announce(TOTAL)
    for by_stage in (recorder.seconds, recorder.passes):
        by_stage[TOTAL] = sum(by_stage.values())
    return recorder


@contextmanager
def in_memory(mdata: MuData, folder: Path) -> Iterator[MuData]:
    yield mdata


@contextmanager
def backed(mdata: MuData, folder: Path) -> Iterator[MuData]:
    mdata.write_h5mu(path := folder / "input.h5mu")
    opened = read_h5mu(path, backed="r")
    try:
        yield opened
    finally:
        opened.file.close()


@contextmanager
def on_cluster(mdata: MuData, folder: Path) -> Iterator[MuData]:
    import zarr
    from anndata.experimental import read_elem_lazy
    from anndata.io import write_elem
    from distributed import Client, LocalCluster

    store, lazy = zarr.open_group(folder / "input.zarr", mode="w"), {}
    for name, adata in mdata.mod.items():
        write_elem(store, name, adata.X)
        x = read_elem_lazy(store[name], chunks=(min(CELLS_PER_CHUNK, adata.n_obs // 2), adata.n_vars))
        lazy[name] = AnnData(x, adata.obs.copy(), adata.var.copy())
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=str(folder), **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.run(_warm_up)
        yield MuData(lazy)


def _warm_up() -> None:
    quiet()
    daif.tl.integrate(simulated(WARM_UP_CELLS))


STORAGES: dict[str, tuple[str, Callable[[MuData, Path], AbstractContextManager[MuData]]]] = {
    "memory": ("in memory", in_memory),
    "backed": ("from a backed `.h5mu`", backed),
    "dask": ("from zarr, on a dask cluster of two single-threaded workers", on_cluster),
}


def run(args: Namespace) -> None:
    _warm_up()
    for storage in args.storages:
        label, opening = STORAGES[storage]
        table(
            f"Stages for {args.cells:,} cells, {label}",
            f"Mean ± sd over {args.repeats} runs. A pass reads one modality once.",
            ["stage", "seconds", "share", "passes"],
        )
        with scratch(args.scratch) as folder, opening(MuData(bare(atlas(args.cells))), folder) as mdata:
            records = [record(mdata) for _ in range(args.repeats)]
        total = sum(one.seconds[TOTAL] for one in records)
        for stage in records[0].seconds:
            spent = [one.seconds[stage] for one in records]
            row(stage, mean_sd(spent, 2), f"{sum(spent) / total:.0%}", records[0].passes[stage])
