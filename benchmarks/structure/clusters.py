"""How well Leiden clusters of an embedding agree with the published cell types."""

from __future__ import annotations

import random
from argparse import Namespace

import igraph
import numpy as np
from numpy import ndarray
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from ..common.data import at_hand, load, take
from ..common.methods import LABELLED, embed
from ..common.neighbours import NEIGHBOURS, graph_of, label_codes
from ..common.report import row, table

SETS = LABELLED | {"pancreas_endocrinogenesis": "cell_type"}
RESOLUTIONS = (0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2)
LEIDEN_RUNS = 5


def leiden_agreement(points: ndarray, truth: ndarray) -> tuple[float, float]:
    """NMI and ARI, each at its best resolution, as means over Leiden's runs."""
    graph, scores = graph_of(points), np.empty((LEIDEN_RUNS, len(RESOLUTIONS), 2))
    for run, step in np.ndindex(scores.shape[:2]):
        igraph.set_random_number_generator(random.Random(run))
        found = graph.community_leiden("modularity", resolution=RESOLUTIONS[step]).membership
        scores[run, step] = normalized_mutual_info_score(truth, found), adjusted_rand_score(truth, found)
    return tuple(scores.max(1).mean(0))


def run(args: Namespace) -> None:
    table(
        "Leiden clusters",
        f"NMI / ARI against the published labels, on the graph of {NEIGHBOURS} neighbours.",
        ["set", "daif_sc", "PCA", "PCA of RNA"],
    )
    for name, column in at_hand(args.data, SETS).items():
        mdata = load(args.data, name)
        embeddings = [embed(mdata, "daif")]
        if "peers" in args.methods:
            embeddings += [embed(mdata, "pca"), embed(take(mdata, np.arange(mdata.n_obs), modalities=["rna"]), "pca")]
        truth = label_codes(mdata, column)
        row(f"`{name}`", *("{:.3f} / {:.3f}".format(*leiden_agreement(points, truth)) for points in embeddings))
