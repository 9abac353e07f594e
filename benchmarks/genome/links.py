"""Peaks near genes, against the same peaks with the genes' names shuffled."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.stats import false_discovery_control, rankdata

import daif_sc as daif

from ..common.data import load
from ..common.report import row, table
from ..speed.atlas import atlas

SETS = ["snare_cortex"]


def _by_raw_values(mdata: MuData, pairs: pd.DataFrame) -> np.ndarray:
    """The correlation of the normalised values, ranked among the eighth of the peaks that are as common."""
    rna, atac = (daif.get.normalized(mdata, name).X for name in ("rna", "atac"))
    rna, spread = rna.toarray(), np.sqrt(np.ravel(atac.power(2).sum(0)) + 1e-9)
    p = (atac.T @ (rna - rna.mean(0))) / spread[:, None]
    for peaks in np.array_split(np.argsort(np.ravel((atac > 0).sum(0)), kind="stable"), 8):
        p[peaks] = rankdata(-p[peaks], "max", axis=0) / len(peaks)
    return p[mdata["atac"].var_names.get_indexer(pairs["atac"]), mdata["rna"].var_names.get_indexer(pairs["rna"])]


def _by_daif(mdata: MuData, pairs: pd.DataFrame) -> np.ndarray:
    return daif.tl.links(mdata, "rna", "atac", pairs=pairs)["p_value"].dropna().to_numpy()


def run(args: Namespace) -> None:
    mdata, rng = load(args.data, SETS[0]), np.random.default_rng(0)
    daif.tl.integrate(mdata)
    pairs, genes = daif.pp.pair_features(mdata, args.genes), mdata["rna"].var_names
    others = [dict(zip(genes, rng.permutation(genes), strict=True)) for _ in range(args.seeds)]
    caption = f"{len(pairs)} pairs, at adjusted p < 0.1. Enrichment is at the p-value that 1% of shuffled pairs pass."
    table("Links", caption, ["from", "found", "found if shuffled", "enrichment", "shuffled under 0.05 / 0.001 (%)"])
    for name, method in ("daif_sc", _by_daif), ("raw values", _by_raw_values):
        true, *null = (method(mdata, pairs.assign(rna=pairs["rna"].map(own))) for own in [str, *others])
        found, *false = (np.sum(false_discovery_control(p) < 0.1) for p in (true, *null))
        pooled = np.concatenate(null)
        levels = f"{100 * np.mean(pooled < 0.05):.1f} / {100 * np.mean(pooled < 0.001):.2f}"
        row(name, found, max(false), f"{100 * np.mean(true < np.quantile(pooled, 0.01)):.1f}", levels)

    mdata = atlas(30_000)
    pairs = pd.DataFrame({name: rng.choice(mdata[name].var_names, 200_000) for name in ("rna", "atac")})
    times = [time.perf_counter()]
    for step in daif.tl.integrate, lambda data: _by_daif(data, pairs):
        step(mdata)
        times.append(time.perf_counter())
    print(f"\n200,000 pairs on 30,000 simulated cells take {np.divide(*np.diff(times)[::-1]):.2f} of `integrate`.")
