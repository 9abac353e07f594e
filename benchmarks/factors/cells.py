"""Labelled cells to measure on: a draw from a real set, or a simulated atlas."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..common.data import load, take
from ..common.neighbours import label_codes

ATLAS = "a simulated atlas"
# For each level of the atlas's tree: the children of a node, and the share of the genes that each changes.
LEVELS = (6, 0.15), (5, 0.04), (4, 0.02)


def as_mudata(matrices: dict[str, ndarray]) -> MuData:
    stored = {name: x if x.min() < 0 else sp.csr_matrix(x) for name, x in matrices.items()}
    return MuData({name: AnnData(x.astype(np.float32)) for name, x in stored.items()})


def atlas(n_cells: int = 10_000, n_genes: int = 4000) -> tuple[MuData, ndarray]:
    """120 types of unequal size, and five programs that vary within each."""
    rng = np.random.default_rng(0)
    log_rates = rng.normal(0, 1.3, (1, n_genes))
    for children, share in LEVELS:
        shape = len(log_rates) * children, n_genes
        log_rates = log_rates.repeat(children, axis=0) + np.where(
            rng.random(shape) < share, rng.normal(0, 1.3, shape), 0
        )
    types = rng.choice(len(log_rates), n_cells, p=rng.dirichlet(np.full(len(log_rates), 2)))
    rates = np.exp(log_rates[types] + 0.08 * rng.normal(size=(n_cells, 5)) @ rng.normal(size=(5, n_genes)))
    counts = rng.multinomial(rng.lognormal(8, 0.4, n_cells).astype(int), rates / rates.sum(1, keepdims=True))
    return as_mudata({"rna": counts}), types


def labelled(folder: Path, name: str, column: str, most: int) -> tuple[MuData, ndarray]:
    """Up to so many cells that have a label, in a random order, and the labels' codes."""
    if name == ATLAS:
        return atlas()
    mdata = load(folder, name)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(mdata.obs[column].notna()))[:most]
    mdata = take(mdata, rows, obs=[column])
    return mdata, label_codes(mdata, column)
