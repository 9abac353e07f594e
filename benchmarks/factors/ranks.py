"""The automatic rank against each modality's PCA or LSI at its best size."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import scipy.sparse as sp
from mudata import MuData
from numpy import ndarray
from sklearn.decomposition import TruncatedSVD
from sklearn.preprocessing import normalize, scale

import daif_sc as daif

from ..common import peers
from ..common.data import at_hand
from ..common.neighbours import accuracy
from ..common.report import row, table
from .cells import ATLAS, labelled

SETS = {
    "sccat_cell_lines": "cell_type",
    "atac_forebrain": "cell_type",
    "atac_granja_marrow": "cell_type",
    "cite_covid_donors": "cell_type",
    "zeisel_47_types": "cell_type_fine",
}
SIZES = 15, 30, 50, 100
MAX_CELLS = 8000
SHUFFLES = 200


def _lsi(counts: sp.csr_matrix) -> ndarray:
    """TF-IDF of the binarised peaks, and its components but the first, which is depth."""
    peaks = (counts > 0).astype(np.float32)[:, counts.getnnz(0) >= 3]
    weighted = normalize(peaks, "l1").multiply(1e4 * peaks.shape[0] / peaks.getnnz(0)).tocsr().log1p()
    return scale(TruncatedSVD(max(SIZES), random_state=0).fit_transform(weighted)[:, 1:])


def _best_peer(mdata: MuData, truth: ndarray) -> float:
    tries = []
    for name, adata in mdata.mod.items():
        if name == "atac":
            scores = _lsi(sp.csr_matrix(adata.X))
            tries += [normalize(scores[:, : size - 1]) for size in SIZES]
        else:
            scores = peers.components(peers.standardise(name, adata.copy()), max(SIZES))
            tries += [scores[:, :size] for size in SIZES]
    return max(accuracy(points, truth) for points in tries)


def _shown_again(mdata: MuData, name: str) -> tuple[int, int]:
    """Of the factors that every other feature gives, how many the rest predict beyond 99% of shuffles; and all."""
    halves = [daif.tl.integrate(MuData({name: mdata[name][:, first::2].copy()}), copy=True) for first in (0, 1)]
    found, other = (np.linalg.qr(scale(own[name].obsm["daif_evidence"][:, :-2].astype(float)))[0] for own in halves)
    rng = np.random.default_rng(0)
    shuffled = [np.sum((other.T @ rng.permutation(found)) ** 2, axis=0) for _ in range(SHUFFLES)]
    return int(np.sum(np.sum((other.T @ found) ** 2, axis=0) > np.quantile(shuffled, 0.99, axis=0))), found.shape[1]


def run(args: Namespace) -> None:
    table(
        "Ranks",
        "A factor is lone if three cells make half of its variance. The last column is for the widest modality.",
        ["set", "ranks", "lone", "accuracy", "best PCA or LSI", "shown again"],
    )
    for name, column in (at_hand(args.data, SETS) | {ATLAS: ""}).items():
        mdata, truth = labelled(args.data, name, column, MAX_CELLS)
        fitted = daif.tl.integrate(mdata, copy=True)
        squares = np.sort(np.hstack([own.obsm["X_daif"] for own in fitted.mod.values()]) ** 2, axis=0)
        row(
            name if name == ATLAS else f"`{name}`",
            ", ".join(f"{modality} {rank}" for modality, rank in fitted.uns["daif"]["ranks"].items()),
            np.sum(2 * squares[-3:].sum(0) > squares.sum(0)),
            f"{accuracy(fitted.obsm['X_daif'], truth):.3f}",
            f"{_best_peer(mdata, truth):.3f}",
            "{} of {}".format(*_shown_again(mdata, max(mdata.mod, key=lambda own: mdata[own].n_vars))),
        )
