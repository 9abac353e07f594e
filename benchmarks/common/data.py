"""Reading and cutting a MuData."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData, read_h5mu

import daif_sc as daif

FETCHED = {"teaseq_rna_adt": daif.datasets.teaseq, "cite_covid_donors": daif.datasets.covid}


class Absent(Exception):
    """A set that the package does not fetch is not in the folder of `--data`."""


def _file(folder: Path | None, name: str) -> Path | None:
    return path if folder is not None and (path := folder / f"{name}.h5mu").is_file() else None


def load(folder: Path | None, name: str) -> MuData:
    if (path := _file(folder, name)) is not None:
        return read_h5mu(path)
    if name not in FETCHED:
        raise Absent(f"it needs {name}.h5mu in the folder of --data")
    return FETCHED[name]()


def is_at_hand(folder: Path | None, name: str) -> bool:
    if not (found := name in FETCHED or _file(folder, name) is not None):
        print(f"Left out {name}, which is not in the folder of --data.", file=sys.stderr)
    return found


def at_hand(folder: Path | None, sets: Any) -> Any:
    """Those of a list of sets, or of a dict by set, that can be loaded."""
    names = [name for name in sets if is_at_hand(folder, name)]
    return {name: sets[name] for name in names} if isinstance(sets, Mapping) else names


def dense(x: Any) -> np.ndarray:
    return x.toarray() if sp.issparse(x) else np.asarray(x)


def take(
    mdata: MuData, rows: np.ndarray, *, modalities: Sequence[str] | None = None, obs: Sequence[str] = ()
) -> MuData:
    """A copy of some cells, in the order of `rows`, with only the named obs columns. All must have every modality."""
    cells = mdata.obs_names[rows]
    part = MuData({name: mdata[name][cells].copy() for name in modalities or mdata.mod})
    for column in obs:
        part.obs[column] = mdata.obs.loc[cells, column]
    return part


def bare(mdata: MuData) -> dict[str, AnnData]:
    """A copy of each modality's matrix alone, with the cells in one order."""
    return {name: AnnData(adata[mdata.obs_names].X.copy()) for name, adata in mdata.mod.items()}
