"""Whether fusion pays, judged without labels: by how well a cell's neighbours predict features that no method saw."""

from __future__ import annotations

import shutil
import subprocess
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..common import peers
from ..common.data import dense, load
from ..common.methods import among, embed
from ..common.neighbours import NEIGHBOURS, nearest
from ..common.report import row, table

SETS = ("cite_covid_donors", "teaseq_rna_adt", "cite_pbmc10k", "snare_cortex")
CELLS, SCORED_FEATURES = 5000, 1000
# Seurat's vignette keeps so many components of antibodies.
ADT_RANK = 18


def _cut(whole: MuData, rng: np.random.Generator) -> tuple[MuData, dict[str, pd.DataFrame]]:
    """Three quarters of the features; and of the others the commonest, in logarithms and without a cubic in depth."""
    cells, shown, hidden = rng.permutation(whole.obs_names)[:CELLS], {}, {}
    for name, adata in whole.mod.items():
        kept, rest = np.split(rng.permutation(adata.n_vars), [3 * adata.n_vars // 4])
        shown[name], others = adata[cells, np.sort(kept)].copy(), adata[cells, rest].X
        counts = dense(others[:, np.argsort(-np.ravel((others > 0).sum(0)), kind="stable")[:SCORED_FEATURES]])
        size = (depth := np.ravel(shown[name].X.sum(1)) + 1) / np.median(depth)
        values, basis = np.log1p(counts / size[:, None]), np.linalg.qr(np.vander(np.log(size), 4))[0]
        hidden[name] = pd.DataFrame(values - basis @ (basis.T @ values))
    return MuData(shown), hidden


def _seurat(scores: dict[str, ndarray]) -> ndarray:
    with TemporaryDirectory() as folder:
        for name, values in scores.items():
            np.savetxt(Path(folder, f"{name}.csv"), values, delimiter=",")
        subprocess.run(["Rscript", Path(__file__).with_name("wnn.R"), folder], check=True, capture_output=True)
        return np.loadtxt(Path(folder, "found.txt"), int)[:, :NEIGHBOURS]


def _neighbours(mdata: MuData) -> dict[str, ndarray]:
    prepared = peers.prepare(mdata)
    scores = {name: peers.components(x, ADT_RANK if name == "adt" else peers.RANK) for name, x in prepared.items()}
    found = {"daif_sc": nearest(embed(mdata, "daif")), "PCA": nearest(peers.side_by_side(list(scores.values())))}
    found |= {f"{name} alone": nearest(values) for name, values in scores.items()}
    return found | ({"Seurat's WNN": _seurat(scores)} if shutil.which("Rscript") else {})


def _score(values: pd.DataFrame, neighbours: ndarray) -> float:
    """The mean squared correlation, in which a negative one counts against."""
    predicted = sum(values.to_numpy()[column] for column in neighbours.T)
    correlations = values.corrwith(pd.DataFrame(predicted)).fillna(0)
    return float(np.mean(correlations * correlations.abs()))


def run(args: Namespace) -> None:
    table(
        "Withheld features",
        f"A quarter of the features of up to {CELLS} cells, predicted from {NEIGHBOURS} neighbours. Means over "
        f"{args.seeds} draws. Seurat needs `Rscript` on the path.",
        ["set", "method", "RNA", "the other modality"],
    )
    for name in among(args.sets, *SETS):
        whole, scores = load(args.data, name), dict[str, list[list[float]]]()
        for seed in range(args.seeds):
            mdata, hidden = _cut(whole, np.random.default_rng(seed))
            for method, neighbours in _neighbours(mdata).items():
                scores.setdefault(method, []).append([_score(values, neighbours) for values in hidden.values()])
        for method, draws in scores.items():
            row(f"`{name}`", method, *(f"{score:.3f}" for score in np.mean(draws, axis=0)))
