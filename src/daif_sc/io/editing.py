"""What the `pp` functions share: choosing the matrices to edit, and dropping features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..runtime.errors import InputError
from .container import choose_modalities, intact, quiet_mudata, require_mudata, sparse_matrices
from .transaction import copy_of

Data = TypeVar("Data", AnnData, MuData)


def editable(data: Data, modalities: str | Sequence[str] | None, copy: bool) -> tuple[Data, dict[str, AnnData]]:
    """The object to edit, and its chosen matrices by name."""
    if not isinstance(data, AnnData):
        require_mudata(data, "data")
    if data.isbacked:
        raise InputError("Data that is backed on disk cannot be edited. Read it into memory first.")
    if data.is_view and not copy:
        raise InputError("A view cannot be edited in place. Call `.copy()` on it first, or pass `copy=True`.")
    for name, adata in _matrices(data, modalities).items():
        for x in sparse_matrices(adata):
            intact(name, x)
    if copy:
        data = data.copy() if isinstance(data, AnnData) else copy_of(data)
    return data, _matrices(data, modalities)


def _matrices(data: AnnData | MuData, modalities: str | Sequence[str] | None) -> dict[str, AnnData]:
    if isinstance(data, AnnData):
        return {"X": data}
    return {name: data.mod[name] for name in choose_modalities(data, modalities)}


def keep_features(data: AnnData | MuData, masks: dict[str, ndarray]) -> None:
    """Subset features in place, so that the user's own references to a modality stay valid."""
    for name, mask in masks.items():
        (data if isinstance(data, AnnData) else data.mod[name])._inplace_subset_var(mask)
    if isinstance(data, MuData):
        with quiet_mudata():
            data.update_var()
