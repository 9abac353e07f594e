"""Every test of donors, on real ones with made-up conditions: sides of unequal size, depth, cells and spread."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData

import daif_sc as daif

from ..common.data import load
from ..common.report import row, table

SETS = ("cite_covid_donors",)
TESTS = ["abundance", "state", "features", "programs"]
# The cases and the controls; what is done to the cases; and whether the batch is a covariate.
DESIGNS = [
    (21, 22, "", True),
    (6, 6, "", True),
    (4, 20, "", True),
    (3, 3, "", False),
    (2, 2, "", False),
    (12, 12, "a fifth of the reads", True),
    (12, 12, "a quarter of the cells", True),
    (5, 20, "more varied", True),
]


def _study(whole: MuData, n_cases: int, n_controls: int, change: str, rng: np.random.Generator) -> MuData:
    """A handful of donors are of one true condition, since that would otherwise often be what is compared."""
    obs = whole.obs[["donor", "cell_type", "batch", "condition"]].astype(str)
    pool = obs if n_cases + n_controls > 10 else obs[obs["condition"] == rng.choice(["HC", "Severe"])]
    donors = rng.permutation(pool["donor"].unique().tolist())[: n_cases + n_controls]
    donor, kind = pd.Index(donors).get_indexer(obs["donor"]), pd.factorize(obs["cell_type"])[0]
    kept = np.full(len(obs), 0.25 if "cells" in change else 1.0)
    if "varied" in change:
        kept = np.minimum(rng.lognormal(-1, 0.6, (len(donors), kind.max() + 1)), 1)[donor, kind]
    cells = np.flatnonzero((donor >= 0) & ((donor >= n_cases) | (rng.random(len(obs)) < kept)))
    donor, modalities = donor[cells], {}
    for name, adata in whole.mod.items():
        x = sp.coo_array(adata.X[cells])
        rate = np.full(x.nnz, 0.2 if "reads" in change else 1.0)
        if "varied" in change:
            rate = np.minimum(rng.lognormal(-1, 0.3, (len(donors), x.shape[1])), 1)[donor[x.row], x.col]
        thinned = (donor[x.row] < n_cases) & (rate < 1)
        x.data[thinned] = rng.binomial(x.data[thinned].astype(int), rate[thinned])
        modalities[name] = AnnData(sp.csr_matrix(x), obs.iloc[cells, :0], adata.var[[]])
    mdata = MuData(modalities)
    mdata.obs = obs.iloc[cells].assign(made_up=np.where(donor < n_cases, "treated", "control"))
    return mdata


def _tables(whole: MuData, mdata: MuData, covariates: str | None, has_programs: bool) -> dict[str, pd.DataFrame]:
    design = {"column": "made_up", "groups": "donor", "by": "cell_type", "covariates": covariates}
    types = daif.tl.compare(mdata, **design)
    is_abundance = types["what"] == "abundance"
    found = {"abundance": types[is_abundance], "state": types[~is_abundance]}
    found["features"] = daif.tl.compare_features(mdata, **design)
    if has_programs:
        whole.obs["made_up"] = mdata.obs["made_up"]
        found["programs"] = daif.tl.associate(
            whole, "made_up", "donor", on="programs", by="cell_type", covariates=covariates
        )
    return found


def run(args: Namespace) -> None:
    whole = load(args.data, SETS[0])
    daif.tl.integrate(whole, batch_key="batch")
    daif.tl.programs(whole)
    caption = (
        f"Over {3 * args.seeds} conditions dealt at random, the percentage of p-values under 0.05 / under 0.001; and "
        "the share of tables with an adjusted one under 0.05."
    )
    table("No difference", caption, ["donors", "the first side has", *TESTS, "compare", "compare_features"])
    for n_cases, n_controls, change, is_adjusted in DESIGNS:
        trials = []
        for seed in range(3 * args.seeds):
            mdata = _study(whole, n_cases, n_controls, change, np.random.default_rng([seed, n_cases]))
            with suppress(daif.InputError):  # A few donors can be dealt just as the batches are.
                trials.append(_tables(whole, mdata, "batch" if is_adjusted else None, not change))
        shares = [
            "{:.1f} / {:.2f}".format(*(100 * np.mean(p_values < level) for level in (0.05, 0.001)))
            for p_values in (pd.concat([trial[test]["p_value"] for trial in trials]).dropna() for test in trials[0])
        ]
        alarms = [
            np.mean([any((trial[test]["p_adjusted"] < 0.05).any() for test in tests) for trial in trials])
            for tests in (TESTS[:2], TESTS[2:3])
        ]
        row(f"{n_cases} against {n_controls}", change, *[*shares, ""][:4], *np.round(alarms, 2))
