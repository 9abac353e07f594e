"""Clinical covariates: from obs columns to uncorrelated columns of mean 0 and variance 1, with NaN for unknown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from ..runtime.errors import InputError, spell
from ..runtime.labels import find_labels, label_codes
from ..runtime.log import warn
from .target import as_numbers

MAX_LEVELS = 100
# The prior sd of a level's effect: in log-risk or log-odds. A rare level feels it, and one without an event.
LEVEL_SD = 1


@dataclass(frozen=True)
class Covariate:
    """A number `x` is coded as `(x - centre) @ coding`, and a label as its row of `coding` (levels, columns).

    `limits` are a number's least and largest coded values in training. Formats before 3 have none.
    """

    name: str
    levels: ndarray | None
    centre: float
    coding: ndarray
    limits: ndarray | None = None

    def code(self, column: pd.Series) -> ndarray:
        """(cells, columns), with NaN for a missing value and for a level that training did not have."""
        if self.levels is not None:
            codes, labels = label_codes(column)
            rows = np.vstack([self.coding, np.full(self.coding.shape[1], np.nan)])
            return rows[np.r_[find_labels(labels, self.levels), -1][codes]]
        known, coded = column.notna().to_numpy(), np.full((len(column), 1), np.nan)
        coded[known] = (as_numbers(column[known], "The covariate")[:, None] - self.centre) @ self.coding
        return coded

    def count_far(self, coded: ndarray) -> int:
        """How many numbers lie further outside the range of training than half of its width."""
        if self.levels is not None:
            return 0
        low, high = (-3, 3) if self.limits is None else self.limits
        return int(np.sum(np.abs(coded - (low + high) / 2) > high - low))


def _covariate(column: pd.Series) -> Covariate | None:
    """None if the column does not vary."""
    name, column = str(column.name), column.dropna()
    if column.nunique() < 2:
        return None
    if column.infer_objects().dtype.kind in "biufmM":
        values = as_numbers(column, "The covariate")
        centre, spread = float(values.mean()), values.std()
        return Covariate(name, None, centre, np.array([[1 / spread]]), (np.quantile(values, [0, 1]) - centre) / spread)
    codes, levels = label_codes(column)
    if len(levels) > min(MAX_LEVELS, len(column) / 2):
        raise InputError(
            f"The covariate {name!r} has {len(levels)} levels for {len(column)} cells; the limit is {MAX_LEVELS}, and "
            "two cells a level. If it holds numbers, convert it to a numeric type.",
            "covariates",
        )
    # Orthonormal under the levels' shares, and orthogonal to the constant.
    root = np.sqrt(np.bincount(codes) / len(column))
    coding = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:] / root[:, None]
    # On these axes, equal priors for the levels are independent priors for the columns.
    return Covariate(name, levels, 0.0, coding @ np.linalg.svd(coding - coding.mean(0), full_matrices=False)[2].T)


def prior_sizes(covariates: Sequence[Covariate], coded: ndarray) -> ndarray:
    """The prior sd of each coded column's coefficient. It is infinite for a number that has over two values."""
    sizes, start = [np.zeros(0)], 0
    for covariate in covariates:
        levels = covariate.coding
        if covariate.levels is None:
            levels = np.unique(coded[~np.isnan(coded[:, start]), start])[:, None]
        spread = np.linalg.norm(levels - levels.mean(0), axis=0)
        sizes.append(LEVEL_SD / spread if len(levels) == len(spread) + 1 else np.array([np.inf]))
        start += len(spread)
    return np.concatenate(sizes)


def make_covariates(columns: Sequence[pd.Series], n_units: int) -> tuple[Covariate, ...]:
    """The coding of these columns of the labelled cells, of which `n_units` are independent."""
    found = [_covariate(column) for column in columns]
    if constant := [column.name for column, coded in zip(columns, found, strict=True) if coded is None]:
        warn(f"The covariates {constant} do not vary among the cells that have a target, and are left out.")
    covariates = tuple(covariate for covariate in found if covariate is not None)
    if (size := sum(covariate.coding.shape[1] for covariate in covariates)) > n_units / 2:
        raise InputError(
            f"{spell('covariates')} would need {size} unpenalised coefficients from {n_units} independent samples. "
            "Give fewer, or merge rare levels.",
            "covariates",
        )
    return covariates
