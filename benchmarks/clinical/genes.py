"""`compare_features` beside PyDESeq2 and voom, on real donors with made-up conditions and planted genes."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy.stats import false_discovery_control

import daif_sc as daif

from ..common.data import load
from ..common.report import row, table

SETS = ("cite_covid_donors",)
PLANTED = 60


def _ours(mdata: MuData) -> pd.Series:
    found = daif.tl.compare_features(mdata, "made_up", "donor", "cell_type", covariates="batch")
    return found.set_index("feature")["p_adjusted"]


def _sums(mdata: MuData) -> tuple[pd.DataFrame, pd.DataFrame]:
    samples = daif.pp.by_sample(mdata, "donor", by="cell_type", min_samples=1)
    counts = samples["NK_rna"].to_df().astype(int)
    return counts.loc[:, counts.sum() >= 10], samples.obs.loc[counts.index]


def _voom(mdata: MuData) -> pd.Series:
    """With DESeq2's size factors in place of edgeR's, since on plain totals the planted genes push all others down."""
    import pylimma
    from pydeseq2.preprocessing import deseq2_norm

    counts, metadata = _sums(mdata)
    design = pd.get_dummies(metadata["batch"].astype(str)).assign(treated=metadata["made_up"] == "treated")
    sizes = np.asarray(deseq2_norm(counts)[1]) * counts.sum(axis=1).median()
    weighted = pylimma.voom(counts.T.to_numpy(float), design := design.to_numpy(float), lib_size=sizes)
    p_values = np.asarray(pylimma.e_bayes(pylimma.lm_fit(weighted, design))["p_value"])[:, -1]
    return pd.Series(false_discovery_control(p_values), counts.columns)


def _deseq(mdata: MuData) -> pd.Series:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    (counts, metadata), options = _sums(mdata), {"quiet": True, "n_cpus": 1}
    fit = DeseqDataSet(counts=counts, metadata=metadata, design="~batch + made_up", **options)
    fit.deseq2()
    tests = DeseqStats(fit, contrast=["made_up", "treated", "control"], **options)
    tests.summary()
    return tests.results_df["padj"]


def _study(cells: AnnData, size: int, n_planted: int, rng: np.random.Generator) -> tuple[MuData, pd.Index]:
    """The sides take turns within each batch. Also the genes that are doubled, which are among the 400 commonest."""
    batches = cells.obs.groupby("donor")["batch"].first()[cells.obs["donor"].value_counts() >= 15]
    donors = batches.sample(2 * size, random_state=rng).sort_values(kind="stable").index
    obs = cells.obs[cells.obs["donor"].isin(donors)]
    counts, is_treated = cells[obs.index].to_df(), obs["donor"].isin(donors[1::2])
    genes = pd.Index(rng.choice(counts.sum().nlargest(400).index, n_planted, replace=False))
    counts.loc[is_treated, genes] += rng.poisson(counts.loc[is_treated, genes])
    mdata = MuData({"rna": AnnData(counts)})
    mdata.obs = obs.assign(made_up=np.where(is_treated, "treated", "control"))
    return mdata, genes


def run(args: Namespace) -> None:
    whole = load(args.data, SETS[0])
    obs = whole.obs[["donor", "cell_type", "batch"]].astype(str)
    cells = AnnData(whole["rna"].X, obs, whole["rna"].var[[]])[obs["cell_type"] == "NK"].copy()
    caption = f"{PLANTED} genes of the NK cells are doubled, or none, in {args.seeds} trials each. Adjusted p < 0.05."
    table("Planted genes", caption, ["donors a side", "method", "null tables with a discovery", "false", "found"])
    for size in 4, 8, 15:
        for name, method in {"daif_sc": _ours, "PyDESeq2": _deseq, "voom": _voom}.items():
            trials = []
            for seed in range(args.seeds):
                null, (planted, genes) = (
                    _study(cells, size, 0, rng := np.random.default_rng(seed))[0],
                    _study(cells, size, PLANTED, rng),
                )
                is_true = (adjusted := method(planted)).index[adjusted < 0.05].isin(genes)
                trials.append(
                    [(method(null) < 0.05).any(), np.sum(~is_true) / max(len(is_true), 1), is_true.sum() / PLANTED]
                )
            row(size, name, *np.mean(trials, axis=0).round(2))
