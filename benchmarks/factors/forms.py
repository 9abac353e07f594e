"""The same cells as counts, as users prepare them, and with the faults of a real run."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import muon
import numpy as np
import scanpy as sc
from mudata import MuData
from sklearn.preprocessing import scale

from ..common import peers
from ..common.data import at_hand, dense
from ..common.methods import embed
from ..common.neighbours import accuracy
from ..common.report import row, table
from .cells import as_mudata, labelled

SETS = {"teaseq_rna_adt": "cell_type", "cite_pbmc10k": "cell_type", "snare_cortex": "cell_type_fine"}
MAX_CELLS = 2000


def _as_muon_does(mdata: MuData) -> MuData:
    for name, adata in mdata.mod.items():
        if name == "atac":
            muon.atac.pp.tfidf(adata)
        elif name == "adt":
            muon.prot.pp.clr(adata)
        else:
            sc.pp.normalize_total(adata, target_sum=1e4)
            sc.pp.log1p(adata)
    return mdata


def _scaled(mdata: MuData) -> MuData:
    return as_mudata({name: scale(dense(own.X).astype(float)) for name, own in _as_muon_does(mdata).mod.items()})


def _uneven(mdata: MuData) -> MuData:
    """Each cell keeps between a tenth and all of its reads."""
    rng = np.random.default_rng(0)
    kept = {name: 10 ** -rng.random((mdata.n_obs, 1)) for name in mdata.mod}
    return as_mudata({name: rng.binomial(dense(own.X).astype(int), kept[name]) for name, own in mdata.mod.items()})


FORMS: dict[str, Callable[[MuData], MuData]] = {
    "counts": lambda mdata: mdata,
    "as muon prepares them": _as_muon_does,
    "the same, scaled": _scaled,
    "counts of uneven depth": _uneven,
}


def run(args: Namespace) -> None:
    columns = at_hand(args.data, SETS)
    table(
        "Forms of input",
        "Neighbour accuracy of daif_sc / of the better of RNA's PCA and all modalities' PCAs side by side.",
        ["form", *(f"`{name}`" for name in columns)],
    )
    sets = [labelled(args.data, name, column, MAX_CELLS) for name, column in columns.items()]
    for label, form in FORMS.items():
        cells = []
        for mdata, truth in sets:
            given = form(MuData({name: own[:, dense(own.X).any(0)].copy() for name, own in mdata.mod.items()}))
            prepared = peers.prepare(given)
            theirs = max(
                accuracy(own, truth) for own in (peers.joined_pca(prepared), peers.components(prepared["rna"]))
            )
            cells.append(f"{accuracy(embed(given, 'daif'), truth):.3f} / {theirs:.3f}")
        row(label, *cells)
