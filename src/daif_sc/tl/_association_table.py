"""From obs columns to the table of their associations with the factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..donors.columns import check_removed, check_units, label_column, read_groups, unnamed_groups
from ..donors.tested import Tested, read_column
from ..get._reading import read_factors, technical_factors
from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.log import warn
from ..stats.association import Found, Grouped, survival_association
from ..stats.groups import group_means, is_constant_within
from ..stats.multiplicity import adjusted
from ..storage.entry import any_entry, batch_keys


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


@blames("columns")
def read_columns(mdata: MuData, columns: Any, baseline: Any = None) -> list[Tested]:
    """The `baseline` is a label of the only column, or a dict of labels by column."""
    keys = _keys(columns)
    single = [key[0] for key in keys if len(key) == 1]
    if not isinstance(baseline, Mapping):
        if baseline is not None and len(single) != 1:
            raise InputError(
                f"Say which column the {spell('baseline')} is for, as in {{column: {baseline!r}}}.", "baseline"
            )
        baseline = {} if baseline is None else {single[0]: baseline}
    if unknown := [name for name in baseline if name not in single]:
        raise InputError(f"{spell('baseline')} names {unknown}, but the columns are {single}.", "baseline")
    return [read_column(mdata, *key, baseline=baseline.get(key[0])) for key in keys]


def _groups(column: pd.Series | None, tested: Tested) -> ndarray:
    """The codes of the tested cells. Without a column, each is a group of its own."""
    if column is None:
        return np.arange(len(tested.cells))
    codes = read_groups(column, tested.cells, f"a value of {tested.name!r}")[0]
    if tested.kind == "survival" and not is_constant_within(tested.values, codes):
        raise InputError(
            f"The outcome {tested.name!r} differs within groups of {column.name!r}; each needs one.", "groups"
        )
    return codes


def _check_independence(mdata: MuData, tested: Tested) -> None:
    distinct = len(np.unique(tested.values))
    if distinct > 1 and (
        found := unnamed_groups(mdata, tested.cells, tested.values, len(tested.labels), [tested.name])
    ):
        warn(
            f"{tested.name!r} is constant within the levels of {found[0]!r}. If those are samples, their cells are not "
            f"independent, and its p-values are far too small: pass {spell('groups', found[0])}."
        )


def _results(factors: ndarray, tested: Tested, values: ndarray, groups: ndarray) -> Iterator[tuple[str, Found]]:
    """By the name of the contrast."""
    if tested.kind == "survival":
        _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
        yield (
            "hazard per sd",
            survival_association(group_means(factors, groups) if len(first) else factors, values[first]),
        )
    elif tested.kind == "categorical" and (tested.is_against_rest or len(tested.labels) < 2):
        yield "each vs rest", Grouped.of(factors, groups).test_labels(values)
    else:
        grouped = Grouped.of(factors, groups)
        yield from ((each.name, grouped.test(each.score(values))) for each in tested.comparisons())


def _rows(factors: pd.DataFrame, tested: Tested, groups: ndarray) -> Iterator[pd.DataFrame]:
    """One modality's factors against one column, on the cells that have both."""
    values = factors.to_numpy(float)[tested.cells]
    has = np.isfinite(values).all(1)
    for contrast, found in _results(values[has], tested, tested.values[has], groups[has]):
        results = {"effect": found.effect, "p_value": found.p_value, "p_adjusted": np.nan}
        details = {"kind": tested.kind, "n": found.n_units, "contrast": contrast}
        yield pd.DataFrame({"factor": factors.columns, "column": tested.name, **results, **details})


def association_table(
    factors: dict[str, pd.DataFrame], columns: list[Tested], groups: pd.Series | None
) -> pd.DataFrame:
    """The p-values are adjusted over the whole table."""
    grouped = [(tested, _groups(groups, tested)) for tested in columns]
    parts = [rows for pair in grouped for modality in factors.values() for rows in _rows(modality, *pair)]
    table = pd.concat(parts, ignore_index=True)
    table["p_adjusted"], is_tested = adjusted(table["p_value"]), table["p_value"].notna()
    if untested := [tested.name for tested in columns if not is_tested[table["column"] == tested.name].any()]:
        warn(
            f"The columns {untested} cannot be tested, and get NaN. A column must vary, with at least two "
            f"{'cells' if groups is None else 'groups'} on each side."
        )
    return table


def associate_columns(mdata: MuData, columns: Any, groups: str | None, baseline: Any, key: str) -> pd.DataFrame:
    factors, tested, entry = read_factors(mdata, key), read_columns(mdata, columns, baseline), any_entry(mdata, key)
    units = None if groups is None else label_column(mdata, groups, "groups")
    for column in tested:
        if groups is None:
            _check_independence(mdata, column)
        check_removed(mdata, batch_keys(entry), column.cells, column.values, [column.name])
    table = association_table(factors, tested, units)
    if groups is not None:
        codes = _groups(units, tested[0])
        check_units(mdata, groups, tested[0].cells, codes, codes, [column.name for column in tested])
    contrasts = table.pop("contrast")
    return table.assign(is_technical=table["factor"].isin(technical_factors(entry)), contrast=contrasts)


def by_significance(table: pd.DataFrame) -> pd.DataFrame:
    """Among thousands of cells many p-values round to 0, and the effect then decides."""
    return table.iloc[np.lexsort((-table["effect"].abs(), table["p_value"]))].reset_index(drop=True)
