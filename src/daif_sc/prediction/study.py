"""What a predictor reads from obs beside its target: the cells' groups, and the covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..donors.columns import MIN_GROUPS, read_groups, unnamed_groups
from ..donors.covariates import read_covariates
from ..heads.covariates import Covariate
from ..heads.target import Target
from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import warn


@dataclass(frozen=True)
class LabelledStudy:
    """A target with its `names`, the name of the column of `groups`, and the covariates, `coded` for all cells."""

    target: Target
    names: list[str]
    groups: str | None
    covariates: tuple[Covariate, ...]
    coded: ndarray


def read_study(
    mdata: MuData, target: Target, names: list[str], groups: pd.Series | None, covariates: Any
) -> LabelledStudy:
    """Check all of it before the work. `groups` is named after its obs column, if it is one."""
    if groups is not None:
        target = target.grouped(_group_codes(groups, target.rows))
    coding, coded = read_covariates(mdata, covariates, names, target.rows, target.units.max() + 1)
    if groups is None and (found := unnamed_groups(mdata, target.rows, target.values, len(target.classes), names)):
        warn(
            f"The target is constant within each of the {found[1]} levels of {found[0]!r}. If those are samples, their "
            f"cells are not independent, and the predictor will be far too sure about new ones: pass "
            f"{spell('groups', found[0])}."
        )
    name = None if groups is None or not isinstance(groups.name, str) else groups.name
    return LabelledStudy(target, names, name, coding, coded)


def _group_codes(column: pd.Series, rows: ndarray) -> ndarray:
    codes, labels = read_groups(column, rows, "a target")
    if len(labels) < MIN_GROUPS:
        raise InputError(
            f"{spell('groups')}: the cells with a target are in {len(labels)} groups ({examples(labels)}), and "
            f"{MIN_GROUPS} are needed to hold any out.",
            "groups",
        )
    return codes
