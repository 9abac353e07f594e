"""Reading what the tools stored or returned, in the order that the plots need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray
from scipy.cluster.hierarchy import leaves_list

from ..io.container import require_mudata
from ..io.names import names
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, InputTypeError
from ..storage.entry import any_entry, model_entry
from ._colors import palette


def result_entry(mdata: MuData, key: str) -> Mapping[str, Any]:
    """`uns[key]` of a reference or of a projected query."""
    return any_entry(require_mudata(mdata), key)


def reference_entry(mdata: MuData, key: str) -> Mapping[str, Any]:
    return model_entry(require_mudata(mdata), key)


def one_or_several(argument: str, value: str | Sequence[str]) -> list[str]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) for item in values):
        raise InputTypeError(f"`{argument}` must be a name or a sequence of names; got {value!r}.", argument)
    if not values:
        raise InputError(f"`{argument}` is empty. Give at least one name, or None.", argument)
    return [str(item) for item in values]


def cluster_column(table: pd.DataFrame, tool: str, columns: Sequence[str], needed: Sequence[str]) -> str:
    """The name of its first column. The `tool` gives these `columns` after that, of which some are `needed`."""
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(f"`table` must be the result of `tl.{tool}`, not {type(table).__name__}.", "table")
    if table.empty or not set(needed) <= set(table) or table.columns[0] in columns:
        raise InputError(f"`table` must have rows of `tl.{tool}`: the cell types first, and then {columns}.", "table")
    return table.columns[0]


def largest_loadings(loadings: ndarray, n_features: int) -> ndarray:
    """The places of the largest of either sign, from the most positive to the most negative."""
    top = np.argsort(-np.abs(loadings), kind="stable")[: whole_number("n_features", n_features, 1)]
    return top[np.argsort(-loadings[top], kind="stable")]


@dataclass(frozen=True)
class Clusters:
    """The modalities in the model's order, each one's fusion cluster, and their linkage."""

    modalities: ndarray
    labels: ndarray
    linkage: ndarray

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Clusters:
        modalities = names(entry["modalities"])
        labels = np.array([int(entry["clusters"][name]) for name in modalities])
        return cls(modalities, labels, np.array(entry["linkage"], dtype=float).reshape(-1, 4))

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def colors(self) -> list[str]:
        return palette(self.count)

    @property
    def leaves(self) -> ndarray:
        return leaves_list(self.linkage) if len(self.linkage) else np.zeros(1, int)
