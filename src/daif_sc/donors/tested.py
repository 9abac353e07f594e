"""The obs column that is tested, and what in it is compared with what."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from natsort import index_natsorted
from numpy import ndarray

from ..heads.missing import check_censoring
from ..heads.target import as_numbers, event_indicator
from ..io.columns import obs_column
from ..io.names import examples, names
from ..runtime.errors import InputError, spell
from ..runtime.labels import find_labels, label_codes, label_name
from ..runtime.log import warn
from .columns import category_order, label_column

MAX_LEVELS = 200
# These can be labels, as of no treatment.
_PERHAPS_MISSING = ["none", "na", "n/a", "null", "unknown", "missing"]


@dataclass(frozen=True)
class Comparison:
    """The label with this `code` against that with the code `against`, or against all others if that is None.

    Without a `code` it is the slope of a number. `reverse` names the same comparison the other way round.
    """

    name: str
    reverse: str
    code: int | None = None
    against: int | None = None

    def score(self, values: ndarray) -> ndarray:
        """NaN for the values that have no part in it."""
        if self.code is None:
            return (values - values.mean()) / (values.std() if np.ptp(values) else 1) if len(values) else values
        return np.where(
            values == self.code, 1, 0 if self.against is None else np.where(values == self.against, 0, np.nan)
        )


@dataclass(frozen=True)
class Tested:
    """A column's `name`, and its `values` in the `cells` that have one.

    Of the `kind` "numeric", "categorical" or "survival", they are numbers, codes of `labels`, or times beside events.
    The `baseline` is the code of the label that the others are compared with, if there is one.
    """

    name: str
    cells: ndarray
    kind: str
    values: ndarray
    labels: ndarray
    baseline: int | None = None

    @property
    def is_against_rest(self) -> bool:
        return self.baseline is None and len(self.labels) > 2

    def comparisons(self) -> list[Comparison]:
        if self.kind != "categorical":
            return [Comparison("higher vs lower", "lower vs higher")]
        other = "rest" if self.baseline is None else self.labels[self.baseline]
        return [
            Comparison(f"{label} vs {other}", f"{other} vs {label}", code, self.baseline)
            for code, label in enumerate(self.labels)
            if code != self.baseline
        ]


def _ordered_labels(column: pd.Series) -> tuple[ndarray, ndarray]:
    """Codes and labels, in an order that saving keeps: the user's own, or else with "day7" before "day14".

    Categories that are merely sorted are no choice of the user's, since pandas and anndata sort them differently.
    """
    codes, labels = label_codes(column)
    order = np.array(index_natsorted(labels), int)
    if column.dtype.kind in "iuf":
        order = np.argsort(labels.astype(float))
    elif column.dtype == "category":
        chosen = category_order(column, labels)
        order = chosen if column.cat.ordered or np.any(np.diff(chosen) < 0) else order
    return np.argsort(order)[codes], labels[order]


def _labelled(column: pd.Series, cells: ndarray, baseline: Any) -> Tested:
    name, (codes, labels) = str(column.name), _ordered_labels(column)
    if len(labels) > min(MAX_LEVELS, max(len(column) - 2, 2)):
        raise InputError(
            f"The column {name!r} has {len(labels)} labels for {len(column)} cells; the limit is {MAX_LEVELS}, and "
            f"labels must repeat. If it holds numbers, convert it to a numeric type, and give no {spell('baseline')}."
        )
    if baseline is None:
        odd = [label for label in labels if label.lower() in _PERHAPS_MISSING]
        if odd and len(labels) > 2:
            warn(f"{odd[0]!r} counts as a label of {name!r}. If it stands for a missing value, replace it with NaN.")
        return Tested(name, cells, "categorical", codes, labels, 0 if len(labels) == 2 else None)
    if (code := int(find_labels(names([label_name(baseline)]), labels)[0])) < 0:
        raise InputError(
            f"{spell('baseline')}: {name!r} has no label {baseline!r}. It has {examples(labels, 20)}.", "baseline"
        )
    return Tested(name, cells, "categorical", codes, labels, code)


def read_column(mdata: MuData, *keys: str, baseline: Any = None) -> Tested:
    """One obs column, or a time and an event. A `baseline` makes labels of numbers."""
    if len(keys) == 2:
        time, event = (obs_column(mdata, key, "columns").rename(key) for key in keys)
        check_censoring(time, event)
        cells = np.flatnonzero(time.notna().to_numpy() & event.notna().to_numpy())
        outcome = np.column_stack([as_numbers(time.iloc[cells], "The time"), event_indicator(event.iloc[cells])])
        return Tested(", ".join(keys), cells, "survival", outcome, names([]))
    column = label_column(mdata, keys[0], "columns")
    column = column.iloc[cells := np.flatnonzero(column.notna().to_numpy())].infer_objects()
    if baseline is None and column.dtype.kind in "iufmM":
        return Tested(keys[0], cells, "numeric", as_numbers(column, "The column"), names([]))
    return _labelled(column, cells, baseline)
