"""Obs columns to adjust for, coded as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..heads.covariates import Covariate, make_covariates
from ..io.columns import find_column, obs_column
from ..io.names import examples
from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.labels import label_codes
from ..runtime.log import warn

Prepare = Callable[[pd.Series], pd.Series]


def read_covariates(
    mdata: MuData, covariates: Any, target: list[str], rows: ndarray, n_units: int, prepare: Prepare = pd.Series
) -> tuple[tuple[Covariate, ...], ndarray]:
    """Their coding among these `rows`, of which `n_units` are independent; and their coded values in all cells."""
    columns = list(map(prepare, _covariate_columns(mdata, covariates, target)))
    coding = blames("covariates")(make_covariates)([column.iloc[rows] for column in columns], n_units)
    return coding, _coded(coding, {column.name: column for column in columns}, mdata.n_obs, rows)


def _covariate_columns(mdata: MuData, covariates: Any, target: list[str]) -> list[pd.Series]:
    keys = [] if covariates is None else [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(keys, list | tuple | pd.Index | ndarray):
        kind = type(covariates).__name__
        raise InputTypeError(f"{spell('covariates')} must be names of obs columns, not {kind}.", "covariates")
    columns = [obs_column(mdata, key, "covariates").rename(str(key)) for key in keys]
    if clash := [str(key) for key in keys if key in target]:
        raise InputError(f"{spell('covariates')} holds {clash}, which is the target itself.", "covariates")
    return list({column.name: column for column in columns}.values())


def code_covariates(mdata: MuData, covariates: Sequence[Covariate]) -> ndarray:
    """(cells, columns), with NaN for what is unknown."""
    columns = {covariate.name: find_column(mdata, covariate.name) for covariate in covariates}
    if absent := [name for name, column in columns.items() if column is None]:
        raise InputError(
            f"The predictor needs the covariate {absent[0]!r}, and there is no such obs column. Add it, with "
            "missing values where it is unknown."
        )
    return _coded(covariates, columns, mdata.n_obs, np.s_[:])


def _coded(
    covariates: Sequence[Covariate], columns: dict[str, pd.Series], n_cells: int, used: ndarray | slice
) -> ndarray:
    """The user is told of what is unknown or far out among the cells `used`."""
    parts = [np.zeros((n_cells, 0))]
    for covariate in covariates:
        parts.append(covariate.code(column := columns[covariate.name].rename(covariate.name)))
        is_unknown, column = np.isnan(parts[-1][used, 0]), column.iloc[used]
        if is_unknown.any():
            new = label_codes(column[is_unknown])[1]
            cause = f"is missing or has a new level ({examples(new)})" if len(new) else "is missing"
            warn(f"The covariate {covariate.name!r} {cause} for {is_unknown.sum()} cells. They get its average effect.")
        if far := covariate.count_far(parts[-1][used]):
            warn(
                f"The covariate {covariate.name!r} lies far outside its range in training for {far} cells, so their "
                "predictions are extrapolated. Check its unit, and look for codes such as -999 for a missing value."
            )
    return np.hstack(parts)
