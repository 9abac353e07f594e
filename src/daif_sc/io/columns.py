"""Values by cell: obs columns, batch labels and single features."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from mudata import MuData
from numpy import ndarray

from ..runtime.errors import InputError, InputTypeError, spell
from ..runtime.labels import label_codes
from .container import assemble, cell_positions, choose_modalities, read_matrix
from .names import examples

MAX_CATEGORIES = 30
_USUAL_LABELS = ("cell_type", "celltype", "subtype", "leiden")


def find_feature(mdata: MuData, key: str, modality: str | None = None) -> tuple[str, str]:
    """The modality and the name of the one feature that `"name"` or `"modality:name"` stands for."""
    found = [
        (name, feature)
        for name in choose_modalities(mdata, modality)
        for feature in dict.fromkeys([key, key.removeprefix(f"{name}:")])
        for _ in range(int(np.sum(mdata.mod[name].var_names == feature)))
    ]
    if not found:
        raise InputError(f"There is no feature {key!r} in the modalities {choose_modalities(mdata, modality)}.")
    if len(found) > 1:
        raise InputError(
            f"{key!r} names {len(found)} features, in {[name for name, _ in found]}. Write 'modality:name', "
            "or call `var_names_make_unique()` if one modality repeats it."
        )
    return found[0]


def read_feature(mdata: MuData, name: str, feature: str, layer: str | None = None) -> pd.Series:
    """One feature's values for all cells, with NaN for those that lack its modality."""
    x, index = read_matrix(mdata, name, layer), mdata.mod[name].var_names.get_loc(feature)
    column = (x.tocsr() if sp.issparse(x) and x.format != "csc" else x)[:, index : index + 1]
    column = column.compute() if hasattr(column, "compute") else column
    values = np.full(mdata.n_obs, np.nan)
    values[cell_positions(mdata, name)] = np.ravel(column.toarray() if sp.issparse(column) else column)
    return pd.Series(values, index=mdata.obs_names, name=feature)


def find_column(mdata: MuData, key: str) -> pd.Series | None:
    """An obs column for all cells: the MuData's own, `"modality:column"`, or the one that its modalities hold."""
    prefix = next((name for name in mdata.mod if key.startswith(f"{name}:")), None)
    column = key if prefix is None else key[len(prefix) + 1 :]
    holders = [name for name in mdata.mod if prefix in (None, name) and column in mdata.mod[name].obs.columns]
    # A modality's own column goes first: mudata's copy of it under "modality:column" can be stale.
    if key in mdata.obs.columns and not (prefix and holders):
        return mdata.obs[key]
    if not holders:
        return None
    columns = [mdata.mod[name].obs[column] for name in holders]
    if len(columns) > 1:
        stacked = pd.concat(columns).dropna()
        merged = stacked[~stacked.index.duplicated()]
        if (stacked.to_numpy(object) != merged.reindex(stacked.index).to_numpy(object)).any():
            raise InputError(f"Modalities {holders} disagree about {key!r}. Name one, as in '{holders[0]}:{key}'.")
        columns = [merged]
    return columns[0].reindex(mdata.obs_names)


def obs_keys(mdata: MuData) -> list[str]:
    """The names of all obs columns: the MuData's own, and then `"modality:column"`."""
    prefixed = [f"{name}:{column}" for name, adata in mdata.mod.items() for column in adata.obs.columns]
    return list(dict.fromkeys([*map(str, mdata.obs.columns), *prefixed]))


def usual_labels(mdata: MuData) -> list[str]:
    """The column that most likely holds the user's own labels, if any."""
    for key in sorted(obs_keys(mdata), key=lambda key: key.split(":")[-1].lower() not in _USUAL_LABELS):
        column = find_column(mdata, key)
        if column is not None and column.dtype.kind in "Ob" and 1 < column.nunique() <= MAX_CATEGORIES:
            return [key]
    return []


def obs_column(mdata: MuData, key: str, argument: str) -> pd.Series:
    """Like `find_column`, but a missing column is an error."""
    if not isinstance(key, str):
        raise InputTypeError(
            f"{spell(argument)} must be the name of an obs column, not {type(key).__name__}.", argument
        )
    if (column := find_column(mdata, key)) is None:
        known = obs_keys(mdata)
        raise InputError(
            f"{spell(argument)}: there is no obs column {key!r}. There are: {examples(known, 30) or 'none'}.", argument
        )
    return column


def read_batches(mdata: MuData, batch_key: str) -> tuple[ndarray, ndarray]:
    """Each cell's batch code, and the batches' names."""
    column = obs_column(mdata, batch_key, "batch_key")
    if missing := int(column.isna().sum()):
        raise InputError(
            f"{spell('batch_key')}: {missing} cells have no value in {batch_key!r}. Give them a batch of their own.",
            "batch_key",
        )
    return label_codes(column)


def subset(mdata: MuData, keep: ndarray, modalities: Sequence[str], columns: Sequence[str]) -> MuData:
    """Views of the cells to `keep`, with these obs columns."""
    part = assemble({name: mdata.mod[name][keep[cell_positions(mdata, name)]] for name in modalities})
    for column in columns:
        part.obs[column] = obs_column(mdata, column, "mdata").reindex(part.obs_names)
    return part
