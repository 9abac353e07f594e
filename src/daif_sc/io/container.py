"""Reading a MuData: its modalities' matrices, its cells and its obs columns."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..core.data.block import checked, naming_damage
from ..core.data.chunks import Chunks, as_chunks
from ..runtime.errors import InputError, InputTypeError, either, spell
from ..runtime.log import warn
from .names import examples, names

ID_COLUMNS = ("gene_ids", "gene_id", "ensembl_id", "ensembl_ids", "feature_id")
SYMBOL_COLUMNS = ("gene_symbols", "gene_symbol", "gene_name", "gene_names", "feature_name", "symbol")
SPLIT_BY_TYPE = (
    'mdata = mudata.MuData({t: adata[:, adata.var["feature_types"] == t].copy() '
    'for t in adata.var["feature_types"].unique()})'
)


@dataclass(frozen=True)
class Source:
    """One modality's matrix as the user has it, and the position of its rows among the MuData's cells."""

    name: str
    chunks: Chunks
    var: pd.DataFrame
    cells: ndarray

    @cached_property
    def features(self) -> ndarray:
        return names(self.var.index)

    @property
    def ids(self) -> ndarray:
        return stable_ids(self.var)

    @property
    def symbols(self) -> list[ndarray]:
        return [names(self.var[column]) for column in SYMBOL_COLUMNS if column in self.var.columns]


def stable_ids(var: pd.DataFrame) -> ndarray:
    """Empty for a feature that has none; or no entries if `var` has no such column."""
    column = next((var[column] for column in ID_COLUMNS if column in var.columns), None)
    return names([] if column is None else column.astype(object).where(column.notna(), ""))


def var_of(adata: AnnData) -> pd.DataFrame:
    return adata.var if isinstance(adata.var, pd.DataFrame) else adata.var.to_memory()


def quiet_mudata() -> warnings.catch_warnings:
    """Without mudata 0.3's warnings about a default that this package does not rely on."""
    return warnings.catch_warnings(action="ignore", category=FutureWarning)


def remedy_for_tables() -> str:
    """What a user must know once `obsm` of a MuData holds a table, if anything."""
    if not version("mudata").startswith("0.3."):
        return ""
    advice = (
        "before you filter a modality, call `mudata.set_options(pull_on_update=False)`: otherwise mudata 0.3 fails on "
        "a table in obsm, in `update` and in `write_h5mu`, which then ruins the file that it replaces"
    )
    return either(python=advice, shell="")


def assemble(modalities: Mapping[str, AnnData]) -> MuData:
    with quiet_mudata():
        return MuData(dict(modalities))


def assemble_many(modalities: Mapping[str, AnnData]) -> MuData:
    """Like `assemble`, if the first modality has all the cells. mudata's own joins take the square of the time."""
    first, obs_names = next(iter(modalities)), next(iter(modalities.values())).obs_names
    var = pd.DataFrame(index=pd.Index(np.concatenate([names(adata.var_names) for adata in modalities.values()])))
    mdata, start = assemble({first: AnnData(obs=pd.DataFrame(index=obs_names), var=var)}), 0
    for name, adata in modalities.items():
        rows, columns = np.zeros(len(obs_names), np.uint32), np.zeros(len(var), np.uint32)
        rows[obs_names.get_indexer(adata.obs_names)] = np.arange(adata.n_obs) + 1
        columns[start : (start := start + adata.n_vars)] = np.arange(adata.n_vars) + 1
        mdata.mod[name], mdata.obsmap[name], mdata.varmap[name] = adata, rows, columns
        mdata.obsm[name], mdata.varm[name] = rows > 0, columns > 0
    return mdata


def require_mudata(data: Any, argument: str = "mdata") -> MuData:
    if isinstance(data, MuData):
        return data
    if isinstance(data, AnnData):
        line = SPLIT_BY_TYPE if "feature_types" in data.var else 'mdata = mudata.MuData({"rna": adata})'
        raise InputTypeError(
            f"{spell(argument)} must be a MuData, not an AnnData. Convert it with:\n    {line}", argument
        )
    raise InputTypeError(f"{spell(argument)} must be a MuData, not {type(data).__name__}.", argument)


def choose_modalities(mdata: MuData, modalities: str | Sequence[str] | None) -> list[str]:
    chosen = list(mdata.mod if modalities is None else [modalities] if isinstance(modalities, str) else modalities)
    if unknown := [name for name in chosen if name not in mdata.mod]:
        raise InputError(f"Unknown modalities {unknown}; the MuData has {list(mdata.mod)}.", "modalities")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{spell('modalities')} must name at least one of {list(mdata.mod)}, and each only once: got {chosen}.",
            "modalities",
        )
    return chosen


def per_modality(value: Any, argument: str, mdata: MuData, chosen: Sequence[str], default: Any) -> dict[str, Any]:
    """Spread one value, or a dict that may leave modalities out, over the chosen modalities."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(chosen, value)
    if unknown := [name for name in value if name not in mdata.mod]:
        raise InputError(
            f"{spell(argument)} names unknown modalities {unknown}; the MuData has {list(mdata.mod)}.", argument
        )
    return {name: value.get(name, default) for name in chosen}


def cell_positions(mdata: MuData, name: str) -> ndarray:
    """Where a modality's rows stand in `mdata.obs_names`. By name, because `obsmap` can be stale."""
    cells = mdata.mod[name].obs_names
    if not cells.is_unique:
        raise InputError(
            f"Modality {name!r} has duplicate cell names ({examples(cells[cells.duplicated()].unique())}), so its "
            "cells cannot be matched. Make them unique in every modality, for example by adding the sample's name."
        )
    if not mdata.obs_names.is_unique:
        raise InputError(
            f"The MuData has duplicate cell names, so the cells of modality {name!r} cannot be matched. Make the "
            "names unique, and build the MuData with `axis=0` or `axis=-1`."
        )
    positions = np.arange(len(cells)) if cells.equals(mdata.obs_names) else mdata.obs_names.get_indexer(cells)
    if (positions < 0).any():
        raise InputError(
            f"Modality {name!r} has cells that the MuData does not list ({examples(cells[positions < 0])}). "
            "Call `mdata.update()` after changing a modality's cells."
        )
    return positions


def cell_priorities(mdata: MuData, seed: int) -> ndarray:
    """A uniform number for each cell that follows its name, so subsamples do not depend on the cells' order."""
    hashes = pd.util.hash_array(names(mdata.obs_names), hash_key=f"{seed:016x}"[-16:], categorize=False)
    return (hashes + 1.0) / 2.0**64


def read_matrix(mdata: MuData, name: str, layer: str | None) -> Any:
    adata = mdata.mod[name]
    if not isinstance(adata, AnnData):
        raise InputTypeError(f"Modality {name!r} is a {type(adata).__name__}; each modality must be an AnnData.")
    if 0 in adata.shape:
        raise InputError(f"Modality {name!r} is empty (shape {adata.shape}). Leave it out with {spell('modalities')}.")
    layers = [key for key in adata.layers if key is not None]
    if layer is not None and layer not in layers:
        raise InputError(
            f"Modality {name!r} has no layer {layer!r}; it has {layers}. "
            f"Give the layer by modality; {spell('layer', None, name)} reads `X`.",
            "layer",
        )
    x = adata.X if layer is None else adata.layers[layer]
    if x is None:
        raise InputError(f"Modality {name!r} has no `X`. Pass {spell('layer')} with one of its layers: {layers}.")
    if x.dtype.kind not in "biuf":
        raise InputTypeError(f"Modality {name!r} holds values of type {x.dtype}. Convert them to real numbers.")
    return intact(name, x)


def intact(name: str, x: Any) -> Any:
    with naming_damage(name):
        return checked(x, x.shape)


def sparse_matrices(adata: AnnData) -> list[Any]:
    """Those of `X` and the layers that are sparse and in memory."""
    return [x for x in (*adata.layers.values(), None if adata.isbacked else adata.X) if sp.issparse(x)]


def has_matrix(adata: Any) -> bool:
    """False for a modality that keeps its data elsewhere, as scirpy's does in obsm."""
    if not isinstance(adata, AnnData):
        return True
    return bool(adata.n_vars) and (adata.X is not None or any(layer is not None for layer in adata.layers))


def _is_by_columns_on_disk(x: Any) -> bool:
    if hasattr(x, "to_delayed"):  # One chunk of rows, so no row can be read without all others.
        return len(x.chunks[0]) == 1 and (len(x.chunks[1]) > 1 or getattr(x._meta, "format", None) == "csc")
    return getattr(x, "format", None) == "csc" and not sp.issparse(x)


def read_source(mdata: MuData, name: str, layer: str | None) -> Source:
    x, adata = read_matrix(mdata, name, layer), mdata.mod[name]
    if _is_by_columns_on_disk(x):
        warn(f"Modality {name!r} is stored by columns (CSC), so it is read into memory. Store it as CSR to stream it.")
        x = intact(name, x.compute() if hasattr(x, "compute") else x.to_memory())
    return Source(name, as_chunks(x), var_of(adata), cell_positions(mdata, name))
