"""Each job at real depth, against the peer that a user in a hurry would pick."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import numpy as np
from mudata import MuData, read_h5mu
from numpy import ndarray
from sklearn.linear_model import LogisticRegression

import daif_sc as daif

from ..common.data import bare, load, take
from ..common.peers import GENES, RANK, side_by_side
from ..factors import cells
from .atlas import atlas, simulate
from .measure import WARM_UP_CELLS, compare, in_turns, scratch, seconds, simulated

THREADS, PEAKS = 2, 50_000
STUDY = "cite_covid_donors"


def _common_peaks(counts: ndarray) -> ndarray:
    return np.sort(np.argpartition(counts.getnnz(0), -PEAKS)[-PEAKS:])


def scran(mdata: MuData, rank: int = RANK) -> ndarray:
    """scranpy is fast only on float64, with features in rows."""
    import scranpy

    scores = []
    for name, adata in mdata.mod.items():
        counts = (adata.X[:, _common_peaks(adata.X)] if name == "atac" else adata.X).T.astype(float)
        values = scranpy.normalize_counts(counts, scranpy.center_size_factors(counts.sum(0).A1))
        if name == "rna":
            fit = scranpy.model_gene_variances(values, num_threads=THREADS)["statistics"]
            values = values[np.sort(scranpy.choose_highly_variable_genes(fit["residual"], top=GENES)), :]
        scores.append(scranpy.run_pca(values, number=rank, num_threads=THREADS)["components"].T)
    return side_by_side(scores)


def _scanpy(mdata: MuData) -> None:
    import scanpy as sc

    for name, adata in bare(mdata).items():
        adata = adata[:, _common_peaks(adata.X)].copy() if name == "atac" else adata
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        if name == "rna":
            sc.pp.highly_variable_genes(adata, n_top_genes=GENES)
        # The covariance of 50,000 peaks does not fit in memory.
        sc.pp.pca(adata, RANK, svd_solver="arpack" if name == "atac" else "covariance_eigh")


def _times(mdata: MuData, query: MuData, args: Namespace, repeats: int) -> dict[str, ndarray]:
    from harmonypy import run_harmony

    with scratch(args.scratch) as folder:
        MuData(bare(mdata)).write_h5mu(path := folder / "input.h5mu")
        backed, scores = read_h5mu(path, backed="r"), []
        jobs = {
            "scranpy": lambda: scores.append(scran(mdata)),
            "batches": lambda: daif.tl.integrate(mdata, batch_key="batch"),
            "harmony": lambda: run_harmony(scores.pop(), mdata.obs, "batch", verbose=False),
            "scanpy": lambda: _scanpy(mdata),
            "backed": lambda: daif.tl.integrate(backed),
            "integrate": lambda: daif.tl.integrate(mdata),
            "labels": lambda: daif.tl.fit_predictor(mdata, "cell_type"),
            "logistic": lambda: LogisticRegression(max_iter=200).fit(mdata.obsm["X_daif"], mdata.obs["cell_type"]),
            "predict": lambda: daif.tl.predict(query, mdata),
        }
        times = in_turns(repeats, *(partial(seconds, job) for job in jobs.values()))
        backed.file.close()
    return dict(zip(jobs, times, strict=True))


def run(args: Namespace) -> None:
    _times(simulate(WARM_UP_CELLS, 2), simulate(WARM_UP_CELLS, 2, draw=1), args, 1)
    t = _times(atlas(args.cells), simulate(args.cells, draw=1), args, args.repeats)
    compare("`integrate`, against scranpy", t["integrate"], t["scranpy"], "s")
    compare("`integrate`, against scanpy", t["integrate"], t["scanpy"], "s")
    compare("with `batch_key`, against scranpy and Harmony", t["batches"], t["scranpy"] + t["harmony"], "s")
    compare("`fit_predictor` on 40 labels, against one logistic fit", t["labels"], t["logistic"], "s")
    compare("`predict` on as many new cells, against `integrate`", t["predict"], t["integrate"], "s")
    compare("from a backed file, against in memory", t["backed"], t["integrate"], "s")


def study(args: Namespace) -> None:
    """Real cells, and the steps that follow the fit."""
    from harmonypy import run_harmony

    mdata, scores = load(args.data, STUDY), []
    design = mdata, "condition", "donor", "cell_type"
    jobs = {
        "scranpy": lambda: scores.append(scran(mdata)),
        "integrate": lambda: daif.tl.integrate(mdata),
        "harmony": lambda: run_harmony(scores.pop(), mdata.obs, "batch", verbose=False),
        "batches": lambda: daif.tl.integrate(mdata, batch_key="batch"),
        "markers": lambda: daif.tl.markers(mdata, "cell_type"),
        "programs": lambda: daif.tl.programs(mdata, groups="donor"),
        "compare": lambda: daif.tl.compare(*design, covariates="batch"),
        "compare_features": lambda: daif.tl.compare_features(*design, covariates="batch"),
    }
    t = dict(
        zip(jobs, in_turns(args.repeats + 1, *(partial(seconds, job) for job in jobs.values()))[:, 1:], strict=True)
    )
    compare(f"`integrate` on `{STUDY}`, against scranpy", t["integrate"], t["scranpy"], "s")
    compare("with `batch_key`, against scranpy and Harmony", t["batches"], t["scranpy"] + t["harmony"], "s")
    for step in list(jobs)[4:]:
        compare(f"`{step}`, against `integrate` without batches", t[step], t["integrate"], "s")


def equal_ranks(args: Namespace) -> None:
    """Both sides find as many factors: first the peer's usual number, and then the mean of ours."""
    daif.tl.integrate(simulate(WARM_UP_CELLS, 2))
    mdata = atlas(args.cells)
    daif.tl.integrate(mdata)
    for rank, theirs in (RANK, RANK), ("auto", round(mdata.obsm["X_daif"].shape[1] / len(mdata.mod))):
        jobs = partial(daif.tl.integrate, mdata, rank=rank), partial(scran, mdata, theirs)
        times = in_turns(args.repeats, *(partial(seconds, job) for job in jobs))
        compare(f"`rank={rank!r}`, against scranpy's {theirs} components", *times, "s")


def many_types(args: Namespace) -> None:
    daif.tl.integrate(simulate(WARM_UP_CELLS, 2))
    mdata = cells.atlas(4 * args.cells // 3)[0]
    times = in_turns(args.repeats, partial(seconds, daif.tl.integrate, mdata), partial(seconds, scran, mdata, 100))
    compare(f"{mdata.n_obs:,} cells of 120 types, against scranpy's 100 components", *times, "s")


def scattered(args: Namespace) -> None:
    """A query in which a tenth of the values are NaN, so that no two cells lack the same features."""
    mdata, rng = simulated(4 * WARM_UP_CELLS), np.random.default_rng(0)
    reference = take(mdata, np.arange(WARM_UP_CELLS, mdata.n_obs), obs=["cell_type"])
    complete, holed = (take(mdata, np.arange(WARM_UP_CELLS)) for _ in range(2))
    for adata in holed.mod.values():
        adata.X = np.where(rng.random(adata.shape) < 0.1, np.float32("nan"), adata.to_df())
    daif.tl.integrate(reference)
    daif.tl.fit_predictor(reference, "cell_type")
    timers = (partial(seconds, daif.tl.predict, query, reference) for query in (holed, complete))
    times = 1000 * in_turns(args.repeats + 1, *timers)[:, 1:] / WARM_UP_CELLS
    compare("`predict` for a cell with scattered NaN, against a complete one", *times, "ms")
