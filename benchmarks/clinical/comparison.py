"""`compare` on real donors with made-up conditions: its power, what background does, and its time."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from scipy.special import stdtr

import daif_sc as daif

from ..common.data import dense, load
from ..common.report import row, table

SETS = ("cite_covid_donors",)
DESIGNS = (21, 22), (6, 6), (3, 12)
# Of the 300 commonest genes: how many change, and by what factor.
STATES = (100, 2), (100, 1.3), (20, 2), (3, 3)
COMMON = ["B", "CD4", "CD8", "Mono_Classical", "NK"]


def _dealt(mdata: MuData, sizes: tuple[int, int], count: int) -> Iterator[tuple[np.random.Generator, np.ndarray]]:
    """Writes a made-up condition. Yields a generator, and the cells of its second label."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        donors = rng.permutation(mdata.obs["donor"].unique().tolist())[: sum(sizes)]
        labels = dict(zip(donors, np.repeat(["treated", "control"], sizes), strict=True))
        mdata.obs["made_up"] = mdata.obs["donor"].astype(str).map(labels)
        yield rng, (mdata.obs["made_up"] == "treated").to_numpy()


def _with(mdata: MuData, name: str, x: sp.csr_matrix | np.ndarray, cells: np.ndarray | slice = np.s_[:]) -> MuData:
    part = MuData({name: AnnData(x[cells], mdata[name].obs.iloc[cells])})
    part.obs = mdata.obs.iloc[cells].copy()
    return part


def _p_values(mdata: MuData, covariates: str | None = "batch") -> pd.Series:
    try:
        found = daif.tl.compare(mdata, "made_up", groups="donor", by="cell_type", covariates=covariates)
    except daif.InputError as error:  # A few donors can be dealt just as the batches are.
        if error.argument != "covariates":
            raise
        return _p_values(mdata, None) * np.nan
    return found.set_index(["what", "cell_type"])["p_value"].dropna()


def _states(mdata: MuData, count: int) -> None:
    caption = f"The share of {count} changes in the NK cells that are found at 0.05, adjusted for batch."
    table("Planted states", caption, ["donors", "genes", "NK cells", "other types"])
    x, is_nk = mdata["rna"].X, (mdata.obs["cell_type"] == "NK").to_numpy()
    commonest = np.argsort(-np.ravel(x.sum(0)))[:300]
    for sizes in DESIGNS[:2]:
        for n_genes, fold in STATES:
            found = []
            for rng, treated in _dealt(mdata, sizes, count):
                genes = np.isin(range(x.shape[1]), rng.choice(commonest, n_genes, replace=False))
                added = sp.diags(1.0 * (treated & is_nk)) @ x @ sp.diags(1.0 * genes)
                added.data = rng.poisson(added.data * (fold - 1)).astype(float)
                found.append(_p_values(_with(mdata, "rna", x + added))["rna"] < 0.05)
            shares = pd.concat(found)["NK"].mean(), pd.concat(found).drop("NK").mean()
            row("{} against {}".format(*sizes), f"{n_genes} by {fold}", *np.round(shares, 2))


def _log_ratios(mdata: MuData) -> pd.Series:
    """A t-test on centred log-ratios, with the batch in the model."""
    obs = mdata.obs.dropna(subset="made_up").astype(str)
    logs = np.log(pd.crosstab(obs["donor"], obs["cell_type"]) + 0.5)
    y, donors = logs.sub(logs.mean(axis=1), axis=0).to_numpy(), obs.groupby("donor").first()
    x = np.column_stack([donors["made_up"] == "treated", pd.get_dummies(donors["batch"])]).astype(float)
    inverse, freedom = np.linalg.pinv(x), len(x) - np.linalg.matrix_rank(x)
    errors = np.sqrt(np.sum((y - x @ inverse @ y) ** 2, axis=0) / freedom * np.sum(inverse[0] ** 2))
    return pd.Series(2 * stdtr(freedom, -np.abs(inverse[0] @ y / errors)), logs.columns)


def _abundances(mdata: MuData, count: int) -> None:
    caption = f"The share of {count} changes that are found at 0.05 / that of the unchanged types which are."
    table("Planted abundances", caption, ["donors", "types", "change", "daif_sc", "t-test on log-ratios"])
    types, x = mdata.obs["cell_type"], np.ones((mdata.n_obs, 1))
    for sizes in DESIGNS[::2]:
        for kept, fold in (types.notna(), 2), (types.notna(), 4), (types.isin(COMMON), 4):
            found = []
            for rng, treated in _dealt(mdata, sizes, count):
                kind = rng.choice(COMMON)
                cells = np.flatnonzero(kept & (treated | (types != kind) | (rng.random(len(x)) < 1 / fold)))
                planted = _with(mdata, "rna", x, cells)
                both = _p_values(planted)["abundance"] < 0.05, _log_ratios(planted) < 0.05
                found.append([(own[kind], own.drop(kind).mean()) for own in both])
            shares = ("{:.2f} / {:.2f}".format(*own) for own in np.mean(found, axis=0))
            row("{} against {}".format(*sizes), types[kept].nunique(), f"{fold}-fold", *shares)


def _background(mdata: MuData, count: int) -> None:
    caption = (
        f"The share of the types whose antibodies differ at 0.05, over {count} conditions of 21 against 22 donors."
    )
    table("Background", caption, ["in the treated donors", "found"])
    x = dense(mdata["adt"].X)
    is_dim = x.mean(0) <= np.median(x.mean(0))
    changes = {
        "all counts doubled": x,
        "5 counts more of every antibody": np.full((1, x.shape[1]), 5),
        "30% more of the mean cell": 0.3 * x.mean(0, keepdims=True),
        "the dimmer half of the antibodies doubled": x * is_dim,
    }
    for label, added in changes.items():
        found = [
            _p_values(_with(mdata, "adt", x + rng.poisson(treated[:, None] * added)))["adt"]
            for rng, treated in _dealt(mdata, DESIGNS[0], count)
        ]
        row(label, np.mean(pd.concat(found) < 0.05).round(2))
    daif.tl.integrate(mdata)
    stickiness = pd.Series(mdata["adt"].obsm["X_daif"][:, 0], mdata.obs_names)
    is_high = stickiness.groupby([mdata.obs["donor"], mdata.obs["cell_type"]]).rank(pct=True).to_numpy() > 0.5
    found = [
        _p_values(_with(mdata, "adt", x, np.flatnonzero(treated == is_high)))["adt"]
        for _, treated in _dealt(mdata, DESIGNS[0], count)
    ]
    row("the cells that are high in `adt_0`, against the low", np.mean(pd.concat(found) < 0.05).round(2))


def _time(mdata: MuData) -> None:
    table(
        "Time",
        "On all cells, against `integrate`; the second of two runs.",
        ["compare", "compare_features", "markers", "by_sample"],
    )
    jobs = [
        lambda: daif.tl.compare(mdata, "condition", groups="donor", by="cell_type", covariates="batch"),
        lambda: daif.tl.compare_features(mdata, "condition", groups="donor", by="cell_type", covariates="batch"),
        lambda: daif.tl.markers(mdata, "cell_type", batch_key="batch"),
        lambda: daif.pp.by_sample(mdata, "donor", by="cell_type"),
        lambda: daif.tl.integrate(mdata, copy=True),
    ]
    ends = np.array([(job(), time.perf_counter())[1] for job in jobs * 2])
    row(*np.round(np.diff(ends)[-5:-1] / np.diff(ends)[-1], 2))


def run(args: Namespace) -> None:
    mdata = load(args.data, SETS[0])
    _time(mdata)
    _abundances(mdata, 5 * args.seeds)
    _background(mdata, args.seeds // 2)
    _states(mdata, args.seeds)
