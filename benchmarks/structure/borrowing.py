"""What a weak modality gains from the factors of its partner."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from mudata import MuData
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.neighbours import label_codes
from ..common.report import row, table

SETS = {"snare_cortex": ("atac", "cell_type_fine"), "pairedtag_brain_mosaic": ("h3k27ac", "cell_type")}


def _alone(mdata: MuData, modality: str, column: str, fusion: str) -> str:
    """A third of the modality's cells are held out of the fit, and then seen through it alone."""
    cells = mdata[modality].obs_names
    held_out = cells[np.random.default_rng(0).random(len(cells)) < 1 / 3]
    reference = MuData({name: own[~own.obs_names.isin(held_out)].copy() for name, own in mdata.mod.items()})
    query = MuData({modality: mdata[modality][held_out].copy()})
    daif.tl.integrate(reference, fusion=fusion)
    daif.tl.project(query, reference)
    factors, truth = query[modality].obsm["X_daif"], label_codes(mdata, column)[mdata.obs_names.get_indexer(held_out)]
    score = cross_val_score(LogisticRegression(max_iter=1000), factors / factors.std(0), truth).mean()
    return f"{factors.shape[1]} factors; {score:.3f}"


def run(args: Namespace) -> None:
    table(
        "Borrowed factors",
        "The weak modality's rank; and the cross-validated accuracy of a linear classifier on those factors, in "
        "held-out cells that have nothing else.",
        ["set", "modality", "default", '`fusion="late"`, which borrows nothing'],
    )
    for name, (modality, column) in at_hand(args.data, SETS).items():
        mdata = load(args.data, name)
        row(f"`{name}`", modality, *(_alone(mdata, modality, column, fusion) for fusion in ("auto", "late")))
