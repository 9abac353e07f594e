"""Labels for held-out cells against a logistic regression on the features, also from targeted panels."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from mudata import MuData
from numpy import ndarray
from sklearn.linear_model import LogisticRegression

import daif_sc as daif

from ..common import peers
from ..common.data import at_hand, take
from ..common.report import row, table
from .cells import ATLAS, labelled

SETS = {"cite_covid_donors": "cell_type", "zeisel_47_types": "cell_type_fine", "snare_cortex": "cell_type_fine"}
PANELS = 30, 100, 300
MAX_CELLS = 6000


def _panel(mdata: MuData, truth: ndarray, size: int) -> MuData:
    """Each type's best marker among the training cells, then each one's second best, and so on."""
    adata = mdata["rna"]
    is_known = np.arange(len(truth)) % 4 > 0
    x = peers.standardise("panel", adata := adata[:, adata.X.getnnz(0) >= 10].copy())
    means = np.array([x[is_known & (truth == code)].mean(0) for code in np.unique(truth[is_known])])
    genes = list(dict.fromkeys(np.argsort(-means, axis=1).T.ravel()))[:size]
    return MuData({"rna": mdata["rna"][:, adata.var_names[genes]].copy()})


def _scores(mdata: MuData, truth: ndarray) -> str:
    known, new = (np.flatnonzero((np.arange(len(truth)) % 4 > 0) == side) for side in (True, False))
    mdata.obs["label"] = truth.astype(str)
    reference, query = take(mdata, known, obs=["label"]), take(mdata, new)
    daif.tl.integrate(reference)
    daif.tl.fit_predictor(reference, "label")
    daif.tl.predict(query, reference)
    ours = np.mean(query.obs["daif_prediction"].to_numpy(str) == truth[new].astype(str))
    x = np.hstack([own / np.sqrt(own.shape[1]) for own in peers.prepare(mdata).values()])
    theirs = max(LogisticRegression(C=c).fit(x[known], truth[known]).score(x[new], truth[new]) for c in (3, 30, 300))
    return f"{ours:.3f} / {theirs:.3f}"


def run(args: Namespace) -> None:
    table(
        "Labels",
        "Accuracy on a held-out quarter: daif_sc / the best of three logistic regressions, chosen on those cells.",
        ["set", "all features", *(f"{size} markers" for size in PANELS)],
    )
    for name, column in (at_hand(args.data, SETS) | {ATLAS: ""}).items():
        mdata, truth = labelled(args.data, name, column, MAX_CELLS)
        panels = [] if name == ATLAS else [_scores(_panel(mdata, truth, size), truth) for size in PANELS]
        row(name if name == ATLAS else f"`{name}`", _scores(mdata, truth), *(panels or [""] * len(PANELS)))
