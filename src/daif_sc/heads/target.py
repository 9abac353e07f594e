"""A target's values, checked and coded."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from numpy import ndarray

from ..runtime.errors import InputError, spell
from ..stats.groups import evidence_weights, indicator, intraclass_correlation
from .losses import LOSSES, Loss
from .missing import check_censoring

TASKS = tuple(LOSSES)
MIN_LABELLED = 10
# A column with more labels holds no classes or cell types.
MAX_CLASSES = 1000


@dataclass(frozen=True)
class Target:
    """`values` for the `rows` that have one: numbers, codes into `classes`, or times beside events.

    `groups` holds a code for each row if cells are not independent, and `dependence` is then the share of the
    target's variance that counts as lying between groups.
    """

    task: str
    rows: ndarray
    values: ndarray
    classes: ndarray
    groups: ndarray | None = None
    dependence: float = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def loss(self) -> Loss:
        return LOSSES[self.task]

    @property
    def width(self) -> int:
        """The number of a head's outputs."""
        return max(len(self.classes), 1)

    @cached_property
    def units(self) -> ndarray:
        """For each row the code of its independent unit, from 0: its group, or the cell itself."""
        return np.arange(len(self)) if self.groups is None else np.unique(self.groups, return_inverse=True)[1]

    @cached_property
    def weights(self) -> ndarray:
        """What each row counts as evidence."""
        return evidence_weights(self.units, self.dependence)

    def grouped(self, groups: ndarray) -> Target:
        """With a group code for each row."""
        codes = np.unique(groups, return_inverse=True)[1]
        values = indicator(self.values).T if self.classes.size else self.values.reshape(len(self), -1)[:, :1]
        dependence = intraclass_correlation(values, codes)
        # Donors differ in their mix of cell types, but each cell is still evidence about what its type looks like.
        return replace(self, groups=codes, dependence=dependence if dependence > 0.5 else 0)

    def take(self, index: ndarray) -> Target:
        groups = None if self.groups is None else self.groups[index]
        return replace(self, rows=self.rows[index], values=self.values[index], groups=groups)

    def places(self, priorities: ndarray) -> ndarray:
        """Each row's place, shared within a group, in an order by class or event status and then by `priorities`."""
        by_priority = np.argsort(priorities, kind="stable")
        leaders = by_priority[np.unique(self.units[by_priority], return_index=True)[1]]
        strata = self.values[:, 1] if self.task == "survival" else self.values * bool(self.classes.size)
        return np.argsort(np.lexsort((priorities[leaders], strata[leaders])))[self.units]


def as_numbers(column: pd.Series, role: str) -> ndarray:
    try:
        if column.dtype.kind in "mM":
            raise TypeError(column.dtype)
        values = column.astype(object).to_numpy().astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{role} {column.name!r} must hold numbers; it has values like {column.iloc[0]!r}.") from None
    if np.isinf(values).any():
        raise InputError(f"{role} {column.name!r} has infinite values. Replace them, or set them to NaN.")
    return values


def event_indicator(column: pd.Series) -> ndarray:
    distinct = column.astype(object).unique().tolist()
    if any(isinstance(value, str) or value not in (0, 1) for value in distinct):
        raise InputError(
            f"The event column {column.name!r} must be boolean or 0/1, with 1 for an event and 0 for censored; it has "
            f"{distinct[:6]}. Recode it, and give the target in the order (time, event)."
        )
    return as_numbers(column, "The event column")


def _classes(column: pd.Series, task: str) -> tuple[ndarray, ndarray]:
    categorical = pd.Categorical(column).remove_unused_categories()
    values = categorical.categories.tolist()
    is_plain = all(isinstance(value, bool | np.bool_ | Real) for value in values)
    classes = np.array(values) if is_plain else np.array([str(value) for value in values], dtype=object)
    if len(set(classes)) < len(classes):
        raise InputError(
            f"The target {column.name!r} mixes numbers with the same numbers as text. Convert it to one type."
        )
    if task == "binary" and len(classes) != 2:
        raise InputError(f"{spell('task', 'binary')} needs two classes, but {column.name!r} has {len(classes)}.")
    if len(classes) > min(MAX_CLASSES, len(column) / 2):
        raise InputError(
            f"The target {column.name!r} has {len(classes)} classes for {len(column)} cells; the limit is "
            f"{MAX_CLASSES}, and two cells a class. If it holds numbers, pass {spell('task', 'regression')}."
        )
    return categorical.codes.astype(int), classes


def make_target(columns: list[pd.Series], task: str) -> Target:
    """From one column, or from a time and an event. `task` may be "auto"."""
    if task != "auto" and (task == "survival") != (len(columns) == 2):
        raise InputError(
            "A (time, event) pair goes with task='survival', and every other task with one column.", "task"
        )
    if len(columns) == 2:
        check_censoring(*columns)
    rows = np.flatnonzero(np.all([column.notna().to_numpy() for column in columns], axis=0))
    column, *event = (column.iloc[rows] for column in columns)
    if len(rows) < MIN_LABELLED:
        raise InputError(f"The target {column.name!r} has a value for {len(rows)} cells; {MIN_LABELLED} are needed.")
    if event:
        events = event_indicator(event[0])
        if events.sum() < 2:
            raise InputError(f"The event column {event[0].name!r} has {int(events.sum())} events; 2 are needed.")
        return Target("survival", rows, np.column_stack([as_numbers(column, "The time"), events]), np.zeros(0))
    if (distinct := column.nunique()) < 2:
        raise InputError(f"The target {column.name!r} has only one value, so there is nothing to predict.")
    if task == "auto":
        are_numbers = column.infer_objects().dtype.kind in "iufmM"
        task = "binary" if distinct == 2 else "regression" if are_numbers else "multiclass"
    if task == "regression":
        return Target(task, rows, as_numbers(column, "The target"), np.zeros(0))
    return Target(task, rows, *_classes(column, task))
