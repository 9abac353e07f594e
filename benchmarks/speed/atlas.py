"""Simulated counts as wide and deep as a real run: about 6,500 non-zeros a cell, in 40 types and 24 batches."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

# Features, the median reads of a cell, and the sd of the features' log rates.
ASSAYS = {"rna": (30_000, 3600, 2), "atac": (120_000, 5000, 1), "adt": (140, 2700, 1)}
TYPES, BATCHES, PROGRAMS = 40, 24, 25
ACTIVE_SHARE, BATCH_SD = 0.15, 0.2


def _sequenced(log_rates: ndarray, depths: ndarray, rng: np.random.Generator) -> sp.csr_matrix:
    """Cells with the same rates. Each read picks its feature from the cumulative distribution."""
    cumulative = np.cumsum(np.exp(log_rates))
    features = np.searchsorted(cumulative, np.sort(rng.random(depths.sum())) * cumulative[-1])
    cells = rng.permutation(np.repeat(np.arange(len(depths)), depths))
    return sp.csr_matrix((np.ones(len(cells), np.float32), (cells, features)), (len(depths), len(log_rates)))


def simulate(n_cells: int, n_batches: int = BATCHES, draw: int = 0, thinning: int = 1) -> MuData:
    """Another `draw` gives other cells of the same study. `thinning` divides the features and their reads."""
    study, rng = np.random.default_rng(0), np.random.default_rng([1, draw])
    shares = study.exponential(size=TYPES)
    obs = pd.DataFrame(
        {"cell_type": rng.choice(TYPES, n_cells, p=shares / shares.sum()), "batch": rng.choice(n_batches, n_cells)}
    )
    groups, modalities = obs.groupby(["cell_type", "batch"]).indices, {}
    for name, (width, depth, sd) in ASSAYS.items():
        width, depth = width // thinning, depth / thinning
        programs = study.normal(size=(PROGRAMS, width)) * study.binomial(1, ACTIVE_SHARE, (PROGRAMS, width))
        by_type = study.normal(0, np.geomspace(0.8, 0.2, PROGRAMS), (TYPES, PROGRAMS)) @ programs
        by_batch = study.normal(study.normal(0, sd, width), BATCH_SD, (n_batches, width))
        depths = rng.lognormal(np.log(depth), 0.4, n_cells).astype(int)
        blocks = [
            _sequenced(by_type[kind] + by_batch[batch], depths[rows], rng) for (kind, batch), rows in groups.items()
        ]
        counts = sp.vstack(blocks, "csr")[np.argsort(np.concatenate(list(groups.values())))]
        modalities[name] = AnnData(counts, var=pd.DataFrame(index=[f"{name}{j}" for j in range(width)]))
    mdata = MuData(modalities)
    for column, codes in obs.items():
        mdata.obs[column] = pd.Categorical(codes.astype(str))
    return mdata


@cache
def atlas(n_cells: int) -> MuData:
    return simulate(n_cells)
