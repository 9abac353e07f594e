"""`tl.programs` beside NMF and the plain factors, on real cells with planted programs; and antibodies' background."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from sklearn.decomposition import NMF
from sklearn.metrics import roc_auc_score

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.report import row, table

SETS = ("cite_covid_donors", "cite_pbmc10k", "teaseq_rna_adt")
MAX_CELLS, PLANTED, GENES = 8000, 3, 30
# For each antibody, a type that carries its protein and one that does not.
LINEAGES = {
    "CD19": ("B", "CD4"),
    "CD20": ("B", "NK"),
    "CD4": ("CD4", "CD8"),
    "CD8": ("CD8", "B"),
    "CD14": ("Mono_Classical", "CD4"),
    "CD64": ("Mono_Classical", "B"),
    "CD56": ("NK", "Mono_Classical"),
    "CD16": ("NK", "CD4"),
}


def _planted(whole: MuData, rng: np.random.Generator) -> tuple[MuData, np.ndarray, np.ndarray]:
    """Each program adds up to twice a gene's mean in a quarter of the cells. Also its activities and its genes."""
    cells = whole.obs_names[rng.permutation(whole.n_obs)[:MAX_CELLS]]
    counts = whole["rna"][cells].to_df()
    activities = rng.random((PLANTED, len(cells))) * (rng.random((PLANTED, len(cells))) < 0.25)
    genes = rng.choice(np.argsort(-counts.sum().to_numpy())[50:500], (PLANTED, GENES), replace=False)
    depth = counts.sum(axis=1) / counts.sum(axis=1).mean()
    for activity, own in zip(activities, genes, strict=True):
        counts.iloc[:, own] += rng.poisson(np.outer(2 * activity * depth, counts.iloc[:, own].mean())).astype("f")
    mdata = MuData({"rna": AnnData(counts), "adt": AnnData(whole["adt"][cells].to_df())})
    mdata.obs = whole.obs.loc[cells].filter(["batch"])
    return mdata, activities, genes


def _fits(mdata: MuData) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], float]:
    """By method, cells and genes by programs; and the time of `programs` over that of `integrate`."""
    start = time.perf_counter()
    daif.tl.integrate(mdata, batch_key="batch" if "batch" in mdata.obs else None)
    middle, rna = time.perf_counter(), mdata["rna"]
    daif.tl.programs(mdata)
    ratio, nmf = (time.perf_counter() - middle) / (middle - start), NMF(40, init="nndsvda", random_state=0)
    usage = nmf.fit_transform(rna.X / (rna.X.std(0) + 1e-9))
    usage /= usage.sum(1, keepdims=True) + 1e-9
    logs = daif.get.normalized(mdata, "rna").X
    factors, loadings = rna.obsm["X_daif"], rna.varm["daif_loadings"]
    return {
        "programs": (mdata.obsm["daif_programs"], np.asarray(rna.varm["daif_programs"])),
        "NMF": (usage, np.linalg.lstsq(usage, (logs - logs.mean(0)) / (logs.std(0) + 1e-9))[0].T),
        "factors": (np.hstack([factors, -factors]), np.hstack([loadings, -loadings])),
    }, ratio


def _score(usage: np.ndarray, weights: np.ndarray, activity: np.ndarray, genes: np.ndarray) -> tuple[float, float]:
    belong = np.isin(np.argsort(-weights, axis=0)[:GENES], genes).mean(0)
    return np.corrcoef(usage[:, belong.argmax()], activity)[0, 1], belong.max()


def _background(mdata: MuData) -> None:
    caption = f"Over {', '.join(LINEAGES)}: the median of a type without the protein over that of one with it."
    table("Background", caption, ["remove_background", "largest ratio", "mean AUROC"])
    daif.tl.integrate(mdata, batch_key="batch")
    for is_removed in False, True:
        values, scores = daif.tl.impute(mdata, modality="adt", remove_background=is_removed).to_df(), []
        for antibody, types in LINEAGES.items():
            having, lacking = (values.loc[mdata.obs["cell_type"] == label, antibody] for label in types)
            truth = np.repeat([1, 0], [len(having), len(lacking)])
            scores.append([lacking.median() / having.median(), roc_auc_score(truth, pd.concat([having, lacking]))])
        row(str(is_removed), f"{np.max(scores, axis=0)[0]:.2f}", f"{np.mean(scores, axis=0)[1]:.3f}")


def run(args: Namespace) -> None:
    caption = "The correlation with the planted activity / the share of the top genes that belong."
    table("Planted programs", caption, ["set", "programs", "NMF", "factors", "time over that of integrate"])
    for name in at_hand(args.data, SETS):
        whole, scores, ratios = load(args.data, name), [], []
        for seed in range(args.seeds):
            mdata, *truth = _planted(whole, np.random.default_rng(seed))
            fits, ratio = _fits(mdata)
            scores += [[_score(*fit, *planted) for fit in fits.values()] for planted in zip(*truth, strict=True)]
            ratios.append(ratio)
        row(name, *("{:.2f} / {:.2f}".format(*each) for each in np.mean(scores, axis=0)), f"{np.median(ratios):.2f}")
    _background(load(args.data, SETS[0]))
