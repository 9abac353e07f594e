"""From obs columns to the table of their associations with the factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..donors.columns import check_removed, read_groups, unnamed_groups
from ..get._reading import read_factors, technical_factors
from ..heads.missing import check_censoring
from ..heads.target import as_numbers, event_indicator
from ..io.columns import obs_column
from ..io.names import names
from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.log import warn
from ..stats.association import MIN_UNITS, Column, association
from ..stats.multiplicity import adjusted
from ..storage.entry import any_entry

MAX_LEVELS = 200


@dataclass(frozen=True)
class Tested:
    """A column's `name`, and its values for the `cells` that have one."""

    name: str
    cells: ndarray
    column: Column


def _keys(columns: Any) -> list[tuple[str, ...]]:
    """Names and (time, event) pairs. As in `fit_predictor`, a tuple of two names is one pair."""
    is_pair = isinstance(columns, tuple) and len(columns) == 2 and all(isinstance(own, str) for own in columns)
    items = [columns] if isinstance(columns, str) or is_pair or not np.iterable(columns) else list(columns)
    keys = [tuple(item) if isinstance(item, tuple | list) and len(item) == 2 else (item,) for item in items]
    if not keys:
        raise InputError("`columns` is empty. Name at least one obs column.")
    if wrong := [key for own in keys for key in own if not isinstance(key, str)]:
        raise InputTypeError(f"`columns` must hold names of obs columns and (time, event) pairs; got {wrong[0]!r}.")
    return list(dict.fromkeys(keys))


def _coded(values: pd.Series, event: pd.Series | None = None) -> Column:
    if event is not None:
        return Column("survival", np.column_stack([as_numbers(values, "The time"), event_indicator(event)]))
    if values.infer_objects().dtype.kind in "iufmM":
        return Column("numeric", as_numbers(values, "The column"))
    labels = pd.Categorical(values).remove_unused_categories()
    if len(labels.categories) > min(MAX_LEVELS, max(len(values) - 2, 2)):
        raise InputError(
            f"The column {values.name!r} has {len(labels.categories)} labels for {len(values)} cells; the limit is "
            f"{MAX_LEVELS}, and labels must repeat. If it holds numbers, convert it to a numeric type."
        )
    return Column("categorical", labels.codes)


def read_column(mdata: MuData, *keys: str) -> Tested:
    """One obs column, or a time and an event."""
    series = [obs_column(mdata, key, "columns").rename(key) for key in keys]
    if len(series) == 2:
        check_censoring(*series)
    cells = np.flatnonzero(np.all([own.notna().to_numpy() for own in series], axis=0))
    return Tested(", ".join(keys), cells, _coded(*(own.iloc[cells] for own in series)))


@blames("columns")
def read_columns(mdata: MuData, columns: Any) -> list[Tested]:
    return [read_column(mdata, *keys) for keys in _keys(columns)]


def _groups(column: pd.Series | None, tested: Tested) -> ndarray | None:
    """The codes of the tested cells."""
    if column is None:
        return None
    codes = read_groups(column, tested.cells, f"a value of {tested.name!r}")[0]
    if tested.column.kind == "survival" and tested.column.varies_within(codes):
        raise InputError(
            f"The outcome {tested.name!r} differs within groups of {column.name!r}; each needs one.", "groups"
        )
    return codes


def _check_independence(mdata: MuData, tested: Tested) -> None:
    values, distinct = tested.column.values, len(np.unique(tested.column.values))
    n_classes = distinct if tested.column.kind == "categorical" else 0
    if distinct > 1 and (found := unnamed_groups(mdata, tested.cells, values, n_classes, [tested.name])):
        warn(
            f"{tested.name!r} is constant within the levels of {found[0]!r}. If those are samples, their cells are not "
            f"independent, and its p-values are far too small: pass {spell('groups', found[0])}."
        )


def _rows(factors: pd.DataFrame, tested: Tested, groups: ndarray | None) -> pd.DataFrame:
    """One modality's factors against one column, on the cells that have both."""
    values = factors.to_numpy()[tested.cells]
    has = np.isfinite(values).all(1)
    found = association(values[has], tested.column.take(has), None if groups is None else groups[has])
    results = {"effect": found.effect, "p_value": found.p_value, "p_adjusted": np.nan}
    details = {"kind": tested.column.kind, "n": found.n_units}
    return pd.DataFrame({"factor": factors.columns, "column": tested.name, **results, **details})


def association_table(
    factors: dict[str, pd.DataFrame], columns: list[Tested], groups: pd.Series | None
) -> pd.DataFrame:
    """By column, then by factor. The p-values are adjusted over the whole table."""
    grouped = [(tested, _groups(groups, tested)) for tested in columns]
    table = pd.concat([_rows(own, *pair) for pair in grouped for own in factors.values()], ignore_index=True)
    table["p_adjusted"], is_tested = adjusted(table["p_value"]), table["p_value"].notna()
    if untested := [own.name for own in columns if not is_tested[table["column"] == own.name].any()]:
        warn(
            f"The columns {untested} cannot be tested, and get NaN. A column must vary, and needs values for at least "
            f"{MIN_UNITS} {'cells' if groups is None else 'groups'}, and for more of them than it has labels."
        )
    return table


def associate_columns(mdata: MuData, columns: Any, groups: str | None, key: str) -> pd.DataFrame:
    factors, tested = read_factors(mdata, key), read_columns(mdata, columns)
    for own in tested if groups is None else ():
        _check_independence(mdata, own)
    entry = any_entry(mdata, key)
    batch_keys = [
        name for own in ("params", "projection") for name in np.ravel(entry.get(own, {}).get("batch_key", []))
    ]
    for own in tested:
        check_removed(mdata, names(batch_keys), own.cells, own.column.values, [own.name])
    table = association_table(factors, tested, None if groups is None else obs_column(mdata, groups, "groups"))
    return table.assign(is_technical=table["factor"].isin(technical_factors(entry)))


def by_significance(table: pd.DataFrame) -> pd.DataFrame:
    """Among thousands of cells many p-values round to 0, and the effect then decides."""
    return table.iloc[np.lexsort((-table["effect"].abs(), table["p_value"]))].reset_index(drop=True)
