"""Labels from RNA to other cells that have only peaks or antibodies, in paired data whose pairing is hidden."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from mudata import MuData
from scipy.io import mmwrite
from sklearn.metrics import f1_score

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.neighbours import accuracy, nearest
from ..common.report import mean_sd, row, table

SETS = ["snare_cortex", "teaseq_rna_adt", "cite_covid_donors"]
CELLS = 11_000


def _halves(whole: MuData, seed: int, n_bridging: int = 0) -> tuple[MuData, pd.Series]:
    """The RNA cells have `obs["label"]`. Also returns the labels of those that lack RNA."""
    labels = whole.obs["cell_type"].dropna().astype(str).sample(frac=1, random_state=seed)[:CELLS]
    both, rest = labels.index[:n_bridging], labels.index[n_bridging:]
    mdata = MuData({name: whole[name][both.append(rest[side::2])].copy() for side, name in enumerate(whole.mod)})
    mdata.obs["label"] = labels[rest[::2]]
    return mdata, labels[rest[1::2]]


def _labels(mdata: MuData, pairs: pd.DataFrame | None, cells: pd.Index) -> pd.Series:
    daif.tl.integrate(mdata, pairs=pairs)
    daif.tl.fit_predictor(mdata, "label")
    daif.tl.predict(mdata)
    return mdata.obs["daif_prediction"][cells].astype(str)


def _seurat(mdata: MuData, pairs: pd.DataFrame) -> np.ndarray:
    """Anchors by CCA on gene activities, or on antibodies named for their genes."""
    pairs, other = pairs[~(pairs["distance"] > 2000)], mdata[pairs.columns[1]]
    codes, genes = pd.factorize(pairs["rna"])
    places = other.var_names.get_indexer(pairs.iloc[:, 1]), codes
    sums = sp.csr_matrix(other.X) @ sp.csr_matrix((np.ones(len(pairs)), places), (other.n_vars, len(genes)))
    with tempfile.TemporaryDirectory() as folder:
        for name, x in ("rna", mdata["rna"][:, genes].X), ("sums", sums), ("other", other.X):
            mmwrite(Path(folder, f"{name}.mtx"), sp.coo_matrix(x).T.astype(float))
        Path(folder, "labels.txt").write_text("\n".join(mdata.obs["label"].dropna()) + "\n")
        command = ["Rscript", str(Path(__file__).with_name("seurat.R")), folder, pairs.columns[1]]
        subprocess.run(command, check=True, capture_output=True)
        return np.array(Path(folder, "found.txt").read_text().splitlines())


def _trial(whole: MuData, genes: str | None, seed: int) -> dict[str, float]:
    mdata, truth = _halves(whole, seed)
    pairs, found = daif.pp.pair_features(mdata, genes), {}
    guesses = {"daif_sc": _labels(mdata, pairs, truth.index)}
    guesses |= {"Seurat": _seurat(mdata, pairs)} if shutil.which("Rscript") else {}
    for name, guess in guesses.items():
        found |= {name: np.mean(guess == truth), f"{name}, macro F1": f1_score(truth, guess, average="macro")}
    is_rna, codes = mdata.obs["label"].notna().to_numpy(), pd.factorize(mdata.obs["label"].dropna())[0]
    alone = daif.tl.integrate(MuData({"rna": mdata["rna"]}), copy=True).obsm["X_daif"]
    found["mixing"] = is_rna[nearest(mdata.obsm["X_daif"])[~is_rna]].mean() / is_rna.mean()
    found["change of the RNA cells' own vote"] = accuracy(mdata.obsm["X_daif"][is_rna], codes) - accuracy(alone, codes)

    absent = truth.value_counts().index[2]
    cut = MuData(
        {k: a[a.obs_names.difference(truth.index[truth == absent], sort=False)].copy() for k, a in mdata.mod.items()}
    )
    cut.obs["label"] = mdata.obs["label"]
    found["labelled as a type that they lack"] = np.mean(_labels(cut, pairs, truth.index[truth != absent]) == absent)
    mdata, truth = _halves(whole, seed, 100)
    for name, own in ("100 paired cells alone", None), ("100 paired cells and pairs", pairs):
        found[name] = np.mean(_labels(mdata, own, truth.index) == truth)
    return found


def run(args: Namespace) -> None:
    trials = {
        name: pd.DataFrame(
            _trial(load(args.data, name), args.genes if "snare" in name else None, seed) for seed in range(args.seeds)
        )
        for name in at_hand(args.data, SETS)
    }
    table("Unpaired cells", "Accuracy unless named otherwise. Seurat needs `Rscript` on the path.", ["", *trials])
    for measure in next(iter(trials.values())):
        row(measure, *(mean_sd(own[measure]) for own in trials.values()))
