"""Predicting a column of new donors: from `by_sample`, or from the cells with `groups`."""

from __future__ import annotations

from argparse import Namespace
from collections import defaultdict

import numpy as np
import pandas as pd
from mudata import MuData
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

import daif_sc as daif

from ..common.data import load, take
from ..common.report import mean_sd, row, table

SETS = ("cite_covid_donors",)
TARGETS = {"condition": "Severe", "age": ">=60"}
COLUMNS = ["donor", "cell_type", "batch", *TARGETS]
REPEATS = 3


def _chances(reference: MuData, query: MuData, batch_key: str | None, groups: str | None) -> pd.DataFrame:
    """By new donor and target. Nothing of the query is seen in training."""
    daif.tl.integrate(reference, batch_key=batch_key)
    chances = {}
    for target, label in TARGETS.items():
        daif.tl.fit_predictor(reference, target, groups=groups, name=target)
        daif.tl.predict(query, reference, name=target)
        called = f"daif_{target}{'_group' if groups else ''}"
        chances[target] = query.obs[f"{called}_confidence"].where(query.obs[called] == label, lambda own: 1 - own)
    return pd.DataFrame(chances).groupby(query.obs["donor"].astype(str).to_numpy()).first()


def run(args: Namespace) -> None:
    caption = f"AUROC within each of 5 folds of donors, from whole fits without them; mean ± sd of {REPEATS} deals."
    table("New donors", caption, ["from", "`batch_key`", *TARGETS])
    mdata, scores = load(args.data, SETS[0]), defaultdict(list)
    donors = mdata.obs.astype(str).groupby("donor").first()
    for seed in range(REPEATS):
        by_fold = defaultdict(list)
        for _, test in StratifiedKFold(5, shuffle=True, random_state=seed).split(
            donors, donors["condition"] + donors["age"]
        ):
            is_new = mdata.obs["donor"].isin(donors.index[test]).to_numpy()
            for batch_key in None, "batch":
                cells = [take(mdata, np.flatnonzero(own), obs=COLUMNS) for own in (~is_new, is_new)]
                samples = daif.pp.by_sample(cells[0], "donor", by="cell_type")
                patients = daif.pp.by_sample(cells[1], "donor", by="cell_type", like=samples)
                for source, chances in {
                    "`by_sample`": _chances(samples, patients, batch_key, None),
                    "cells, with `groups`": _chances(*cells, batch_key, "donor"),
                }.items():
                    truth = donors.loc[chances.index]
                    by_fold[source, batch_key].append(
                        [roc_auc_score(truth[t] == own, chances[t]) for t, own in TARGETS.items()]
                    )
        for case, own in by_fold.items():
            scores[case].append(np.mean(own, axis=0))
    for (source, batch_key), own in scores.items():
        row(source, batch_key or "", *(mean_sd(each, 2) for each in np.transpose(own)))
