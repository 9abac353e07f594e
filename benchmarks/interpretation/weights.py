"""`tl.modality_weights` by cell type, where antibodies are known to part T cells better than RNA does."""

from __future__ import annotations

from argparse import Namespace

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.report import row, table

SETS = ("teaseq_rna_adt", "cite_pbmc10k")


def run(args: Namespace) -> None:
    table("Modality weights", "The mean weight of the antibodies.", ["set", "cell type", "cells", "weight"])
    for name in at_hand(args.data, SETS):
        mdata = load(args.data, name)
        daif.tl.integrate(mdata)
        daif.tl.modality_weights(mdata)
        found = mdata.obs.groupby("cell_type", observed=True)["daif_weight_adt"].agg(["size", "mean"])
        for label, count, weight in found.sort_values("mean", ascending=False).itertuples():
            row(name, label, count, f"{weight:.2f}")
