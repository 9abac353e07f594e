"""`integrate` against scanpy's PCA, MOFA+ and WNN."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable

import numpy as np
from anndata import AnnData
from mudata import MuData
from numba.core.event import install_timer

import daif_sc as daif

from ..common.data import bare, load, take
from .measure import WARM_UP_CELLS, compare, in_turns, seconds, simulated

CITE = "cite_pbmc10k"


def _scanpy_pca(modalities: Iterable[AnnData]) -> None:
    import scanpy as sc

    for adata in modalities:
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.pca(adata, n_comps=30)


def _race(mdata: MuData, rival: Callable[[MuData], float], repeats: int, *, warm_rival: bool = True) -> np.ndarray:
    """Our times and the rival's, after a call on a few cells has paid for imports and compilation."""
    few = take(mdata, np.arange(min(WARM_UP_CELLS, mdata.n_obs)))
    if warm_rival:
        rival(few)
    daif.tl.integrate(few)
    return in_turns(repeats, lambda: seconds(daif.tl.integrate, mdata), lambda: rival(mdata))


def _seconds_less_compiling(function: Callable[..., object], *arguments: object) -> float:
    """A warm-up is not enough for muon, whose custom metric makes pynndescent compile its search anew in each call."""
    compiling: list[float] = []
    with install_timer("numba:compile", compiling.append):
        elapsed = seconds(function, *arguments)
    return elapsed - sum(compiling)


def _cite(args: Namespace) -> MuData:
    mdata = load(args.data, CITE)
    return take(mdata, np.arange(mdata.n_obs)[: args.cite_cells])


def pca(args: Namespace) -> None:
    times = _race(simulated(args.shallow_cells), lambda mdata: seconds(_scanpy_pca, bare(mdata).values()), args.repeats)
    compare(
        f"{args.shallow_cells:,} shallow cells, against scanpy's `normalize_total`, `log1p` and `pca`",
        *times,
        "s",
    )


def mofa(args: Namespace) -> None:
    from ..common import peers

    mdata = _cite(args)
    # MOFA+ compiles nothing, and runs for long enough that one run will do.
    times = _race(mdata, lambda own: seconds(peers.mofa, peers.prepare(own)), 1, warm_rival=False)
    compare(f"`{CITE}` ({mdata.n_obs:,} cells), against `muon.tl.mofa`", *times, "s", faster=True)


def wnn(args: Namespace) -> None:
    from ..common import peers

    mdata = _cite(args)
    times = _race(mdata, lambda own: _seconds_less_compiling(peers.wnn, peers.prepare(own)), args.repeats)
    what = f"`{CITE}` ({mdata.n_obs:,} cells), against PCA, neighbours and `muon.pp.neighbors`"
    compare(what, *times, "s", faster=True)
