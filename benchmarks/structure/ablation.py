"""What each part of the method adds on real data."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from mudata import MuData
from numpy import ndarray

import daif_sc as daif

from ..common.data import at_hand, load
from ..common.neighbours import accuracy, label_codes
from ..common.report import row, table
from .clusters import SETS, leiden_agreement


def _with(**options: Any) -> Callable[[MuData], list[ndarray]]:
    return lambda mdata: [daif.tl.integrate(mdata, copy=True, **options).obsm["X_daif"]]


def _posterior_means(*, weighted: bool) -> Callable[[MuData], list[ndarray]]:
    def embed(mdata: MuData) -> list[ndarray]:
        fitted = daif.tl.integrate(mdata, copy=True)
        entry = fitted.uns["daif"]
        factors = np.hstack([fitted[name][mdata.obs_names].obsm["X_daif"] for name in entry["modalities"]])
        return [factors * entry["factor_weight"] if weighted else factors]

    return embed


def _each_alone(mdata: MuData) -> list[ndarray]:
    return [_with(modalities=[name])(mdata)[0] for name in mdata.mod]


VARIANTS = {
    "the default": _with(),
    'one noise level, `noise="global"`': _with(noise="global"),
    "no AMP, `n_iter=0`": _with(n_iter=0),
    'no joint prior, `fusion="late"`': _with(fusion="late"),
    "the best modality alone": _each_alone,
    "the mixture's posterior mean, weighted": _posterior_means(weighted=True),
    "the same without weights": _posterior_means(weighted=False),
}


def run(args: Namespace) -> None:
    columns = at_hand(args.data, SETS)
    table("Parts of the method", "Neighbour accuracy / Leiden's NMI.", ["variant", *(f"`{name}`" for name in columns)])
    sets = [(mdata := load(args.data, name), label_codes(mdata, column)) for name, column in columns.items()]
    for label, embeddings in VARIANTS.items():
        cells = []
        for mdata, truth in sets:
            best = max(embeddings(mdata), key=lambda points: accuracy(points, truth))
            cells.append(f"{accuracy(best, truth):.3f} / {leiden_agreement(best, truth)[0]:.3f}")
        row(label, *cells)
