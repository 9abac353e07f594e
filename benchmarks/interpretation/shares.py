"""`tl.variance_explained` against known shares, on shuffled cells, and on real pairs."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from mudata import MuData

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.report import mean_sd, row, table
from .simulation import observe

SETS = ("teaseq_rna_adt", "cite_pbmc10k", "snare_cortex")


def _linear(rng: np.random.Generator, n: int, strength: float) -> tuple[MuData, float]:
    """Two of b's four factors are a's."""
    factors = rng.normal(size=(n, 5))
    return observe(rng, strength, a=factors[:, :3], b=factors[:, 1:]), strength / (1 + strength) / 2


def _states(rng: np.random.Generator, n: int, strength: float) -> tuple[MuData, float]:
    """Six types lie on a circle in a, and alternate in one of b's two factors, which no line predicts."""
    types = rng.integers(6, size=n)
    circle = np.sqrt(2) * np.column_stack([np.cos(types * np.pi / 3), np.sin(types * np.pi / 3)])
    return observe(rng, strength, a=circle, b=np.column_stack([(-1.0) ** types, rng.normal(size=n)])), 0.5


def _shuffled(mdata: MuData, name: str, rng: np.random.Generator) -> MuData:
    modalities = {own: adata.copy() for own, adata in mdata.mod.items()}
    modalities[name].X = modalities[name].X[rng.permutation(modalities[name].n_obs)]
    return MuData(modalities)


def _shares(mdata: MuData, **options: str) -> np.ndarray:
    daif.tl.integrate(mdata, **options)
    return daif.tl.variance_explained(mdata).to_numpy()


def _simulated(seeds: int) -> None:
    caption = "The share of b that a predicts, as mean ± sd. Shuffled cells are integrated with `fusion='early'`."
    table("Known shares", caption, ["dependence", "cells", "signal-to-noise", "true", "found", "shuffled"])
    cases = [(_linear, 2000, 30), (_linear, 2000, 3), (_linear, 200, 30), (_linear, 50, 30), (_states, 2000, 50)]
    for simulate, n, strength in cases:
        found, null = [], []
        for rng in map(np.random.default_rng, range(seeds)):
            mdata, truth = simulate(rng, n, strength)
            null.append(_shares(_shuffled(mdata, "b", rng), fusion="early")[0, 1])
            found.append(_shares(mdata)[0, 1])
        row(simulate.__name__[1:], n, strength, f"{truth:.3f}", mean_sd(found), mean_sd(null))


def run(args: Namespace) -> None:
    _simulated(args.seeds)
    columns = ["set", "modality", "own", "shared", "unique", "unresolved", "shared when shuffled"]
    table("Real pairs", "`own` is the diagonal. Shuffled cells are integrated with `fusion='early'`.", columns)
    for name in at_hand(args.data, SETS):
        mdata = load(args.data, name)
        null = _shares(_shuffled(mdata, "rna", np.random.default_rng(0)), fusion="early")
        own = np.diag(_shares(mdata))
        for m, (modality, parts) in enumerate(daif.tl.variance_explained(mdata, by="modality").iterrows()):
            row(name, modality, *(f"{share:.3f}" for share in (own[m], *parts, null[1 - m, m])))
