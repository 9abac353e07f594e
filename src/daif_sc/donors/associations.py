"""From obs columns to the table of their associations with factors or programs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.log import logger, warn
from ..stats.association import Found, Grouped, survival_association
from ..stats.groups import group_means, is_constant_within
from ..stats.multiplicity import adjusted
from .columns import check_units, label_column, read_groups, unnamed_groups
from .design import Samples, read_samples
from .samples import Sets
from .tested import Tested, read_column

COLUMNS = ["factor", "column", "effect", "p_value", "p_adjusted", "kind", "n", "is_technical", "contrast"]
# In sd of the activity among the reference's cells.
STEADY = 1 / 3


def _keys(columns: Any) -> list[tuple[str, ...]]:
    """Names and (time, event) pairs. As in `fit_predictor`, a tuple of two names is one pair."""
    is_pair = isinstance(columns, tuple) and len(columns) == 2 and all(isinstance(name, str) for name in columns)
    items = [columns] if isinstance(columns, str) or is_pair or not np.iterable(columns) else list(columns)
    keys = [tuple(item) if isinstance(item, tuple | list) and len(item) == 2 else (item,) for item in items]
    if not keys:
        raise InputError("`columns` is empty. Name at least one obs column.")
    if wrong := [name for key in keys for name in key if not isinstance(name, str)]:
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


@dataclass(frozen=True)
class Units:
    """How one column is tested: the `groups` of its cells, and their `samples` if it has a design."""

    tested: Tested
    groups: ndarray
    samples: Samples | None = None
    min_cells: int = 1

    @classmethod
    def of(
        cls, mdata: MuData, tested: Tested, groups: str | None, covariates: Any, by: str | None, min_cells: int
    ) -> Units:
        """With types or covariates, the design is that of `compare`."""
        if groups is None:
            _check_independence(mdata, tested)
        if tested.kind == "survival" and covariates is not None and len(covariates):
            raise InputError(
                f"{spell('covariates')} cannot adjust the test of a survival. `tl.fit_predictor` takes both.",
                "covariates",
            )
        if tested.kind != "survival" and (by is not None or covariates is not None):
            samples = read_samples(mdata, tested, groups, by, covariates, min_cells, must_be_whole=False)
            donors = next(iter(samples.layouts.values())).donors[samples.codes]
            return cls(tested, donors, samples, min_cells if samples.are_whole else 1)
        codes = _groups(None if groups is None else label_column(mdata, groups, "groups"), tested)
        if groups is not None:
            check_units(mdata, groups, tested.cells, codes, codes, [tested.name, by or ""])
            logger.info(f"{tested.name!r}: among {len(np.unique(codes))} of {groups!r}; adjusted for nothing")
        return cls(tested, codes, None, min_cells if by is not None and groups is not None else 1)

    def results(self, factors: ndarray, is_used: ndarray) -> Iterator[tuple[str, Found]]:
        """By the name of the contrast, from the tested cells that are used."""
        tested, samples, covariates = self.tested, None, None
        codes = self.groups if self.samples is None else self.samples.codes
        is_used = is_used & (np.bincount(codes, is_used)[codes] >= self.min_cells)
        factors, values, groups = factors[is_used], tested.values[is_used], self.groups[is_used]
        if tested.kind == "survival":
            _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
            means = group_means(factors, groups) if len(first) else factors
            yield "hazard per sd", survival_association(means, values[first])
            return
        if self.samples is not None and is_used.any():
            kept, samples = np.unique(codes[is_used], return_inverse=True)
            values, covariates = tested.values[self.samples.first[kept]], self.samples.covariates[kept]
        grouped = Grouped.of(factors, groups, samples)
        if tested.kind == "categorical" and (tested.is_against_rest or len(tested.labels) < 2):
            yield "each vs rest", grouped.test_labels(values, covariates)
        else:
            yield from ((each.name, grouped.test(each.score(values), covariates)) for each in tested.comparisons())


def _rows(factors: pd.DataFrame, units: Units, by: str | None, types: Sets | None) -> Iterator[pd.DataFrame]:
    """One modality's factors against one column, on the cells that have both."""
    values = factors.to_numpy(float)[units.tested.cells]
    has = np.isfinite(values).all(1)
    for kind, label in enumerate([""] if types is None else types.types):
        is_used = has if types is None else has & (types.codes[units.tested.cells] == kind)
        for contrast, found in units.results(values, is_used):
            results = {"effect": found.effect, "p_value": found.p_value, "p_adjusted": np.nan}
            details = {"kind": units.tested.kind, "n": found.n_units, "contrast": contrast}
            keys = ({} if by is None else {by: label}) | {"factor": factors.columns, "column": units.tested.name}
            yield pd.DataFrame(keys | results | details)


def association_table(
    factors: Sequence[pd.DataFrame], columns: list[Units], by: str | None = None, types: Sets | None = None
) -> pd.DataFrame:
    """Each of the `factors` has NaN in whole rows. The p-values are adjusted over the whole table."""
    table = pd.concat(
        [rows for units in columns for part in factors for rows in _rows(part, units, by, types)], ignore_index=True
    )
    table["p_adjusted"], tested = adjusted(table["p_value"]), set(table.loc[table["p_value"].notna(), "column"])
    if untested := [units.tested.name for units in columns if units.tested.name not in tested]:
        warn(f"The columns {untested} cannot be tested, and get NaN. A column must vary, with two units on each side.")
    return table if types is None else table.astype({by: pd.CategoricalDtype(types.types)})


def where_active(table: pd.DataFrame, activities: pd.DataFrame, types: Sets) -> pd.DataFrame:
    """Without the tests of programs in types where they are low and steady. What moves them there is not their own."""
    by_type = activities[types.codes >= 0].groupby(types.codes[types.codes >= 0])
    is_off = ((by_type.mean() < 0) & (by_type.std() < STEADY)).to_numpy()
    is_off = is_off[table.iloc[:, 0].cat.codes, activities.columns.get_indexer(table["factor"])]
    return table.assign(effect=table["effect"].mask(is_off), p_value=table["p_value"].mask(is_off))


def confirmed(table: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """A test must pass in the `second` table too, in the same direction."""
    p_values = np.maximum(table["p_value"], second["p_value"]).mask(table["effect"] * second["effect"] < 0, 1)
    return table.assign(p_value=p_values, p_adjusted=adjusted(p_values))


def by_significance(table: pd.DataFrame) -> pd.DataFrame:
    """Among thousands of cells many p-values round to 0, and the effect then decides."""
    return table.iloc[np.lexsort((-table["effect"].abs(), table["p_value"]))].reset_index(drop=True)
