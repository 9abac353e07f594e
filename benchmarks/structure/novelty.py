"""Finding a cell type that the reference lacks, without flagging those that it has."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from numpy import ndarray
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

import daif_sc as daif

from ..common import peers
from ..common.data import at_hand, dense
from ..common.neighbours import NEIGHBOURS, label_codes
from ..common.report import row, table
from .studies import part, with_labels

SETS = ("teaseq_rna_adt", "cite_pbmc10k")
TYPES = 6


def _distance(modalities: dict[str, ndarray], known: ndarray, asked: ndarray) -> ndarray:
    """The mean distance to the nearest reference cells, in the reference's own components."""
    spaces = [
        PCA(min(peers.RANK, x.shape[1] - 1), random_state=0).fit(x[known]).transform(x) for x in modalities.values()
    ]
    points = np.hstack([own / np.sqrt(own[known].var(0).sum()) for own in spaces])
    return NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points[known]).kneighbors(points[asked])[0].mean(1)


def run(args: Namespace) -> None:
    table(
        "Novel types",
        f"A third of the cells are the query, and each of the {TYPES} commonest types in turn is missing from the "
        "reference. The last columns are for a complete reference: each of those types as a query of its own, and the "
        "query with a third of its reads.",
        [
            "set",
            "AUROC",
            "AUROC of distance in PCA",
            "flagged, of the new type",
            "of the others",
            "most, if sorted",
            "if shallow",
        ],
    )
    for name in at_hand(args.data, SETS):
        mdata = with_labels(args.data, name)
        truth, asked, scores = label_codes(mdata, "cell_type"), np.arange(mdata.n_obs) % 3 == 0, []
        complete, prepared = daif.tl.integrate(part(mdata, ~asked), copy=True), peers.prepare(mdata)
        for code in np.argsort(-np.bincount(truth), kind="stable")[:TYPES]:
            known, is_new = ~asked & (truth != code), truth[asked] == code
            obs = daif.tl.project(part(mdata, asked), daif.tl.integrate(part(mdata, known), copy=True), copy=True).obs
            alone = daif.tl.project(part(mdata, asked & (truth == code)), complete, copy=True).obs
            areas = [roc_auc_score(is_new, own) for own in (obs["daif_novelty"], _distance(prepared, known, asked))]
            flags = [obs["daif_is_novel"][is_new], obs["daif_is_novel"][~is_new], alone["daif_is_novel"]]
            scores.append([*areas, *map(np.mean, flags)])
        shallow, rng = part(mdata, asked), np.random.default_rng(0)
        for adata in shallow.mod.values():
            adata.X = rng.binomial(dense(adata.X).astype(int), 1 / 3)
        flagged = daif.tl.project(shallow, complete, copy=True).obs["daif_is_novel"].mean()
        row(f"`{name}`", *(f"{value:.3f}" for value in [*np.mean(scores, 0)[:-1], np.max(scores, 0)[-1], flagged]))
