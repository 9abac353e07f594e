"""Which labelled cells a head is trained on, tuned on and judged on."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .target import MIN_LABELLED, Target

FOLDS = 5
# Enough to choose a penalty and to calibrate, so a large reference holds out only some of its folds.
HELD_OUT_CELLS = 2500
MAX_GROUPED_TUNING_CELLS = 5000


def bounded(target: Target, priorities: ndarray, size: int) -> Target:
    """At most `size` rows in the order of their priorities, and among them some of every class, or of every donor.

    `priorities` holds a uniform random number for each cell.
    """
    drawn = priorities[target.rows]
    strata = target.units if target.dependence else target.values if target.classes.size else None
    if strata is not None and len(drawn) > size:
        drawn *= np.minimum(1, np.bincount(strata) / len(drawn) * size / MIN_LABELLED)[strata]
    return target.take(np.argsort(drawn, kind="stable")[:size])


def tuning_set(target: Target, priorities: ndarray) -> tuple[ndarray, ndarray]:
    """The places in `target` of the rows to tune on, and their folds: -1 for those that are never held out."""
    size = FOLDS * HELD_OUT_CELLS if target.groups is None else MAX_GROUPED_TUNING_CELLS
    places = np.flatnonzero(np.isin(target.rows, bounded(target, priorities, size).rows))
    folds = target.take(places).places(priorities[target.rows[places]]) % FOLDS
    if target.groups is None:
        folds[folds >= np.ceil(FOLDS * HELD_OUT_CELLS / len(places))] = -1
    return places, folds
