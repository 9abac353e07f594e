"""The stored keys of a predictor."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from numpy import ndarray

from ..heads.calibration import Calibration
from ..heads.covariates import Covariate
from ..heads.hazard import Hazard
from ..heads.head import Head
from ..heads.linear import Linear
from ..heads.network import Network
from ..heads.predictor import GroupPredictor, Predictor
from .reference import Reference


@dataclass(frozen=True)
class Trained:
    """A predictor with the names of its target. After a sample split it has a reference of its own.

    `groups` names the obs column of the cells' groups, and `by_group` is there if the target belongs to them.
    `scores` are cross-validated. Before format 3, only a predictor with `covariates` has them.
    From format 4, `modality_scores` are those for cells that have only some of the modalities. In a model with
    ties, `seen` names the modalities of the labelled cells.
    """

    predictor: Predictor
    target: ndarray
    n_labelled: int
    n_missing: int
    reference: Reference | None
    groups: str | None
    by_group: GroupPredictor | None
    covariates: tuple[Covariate, ...] | None
    scores: pd.DataFrame | None
    modality_scores: pd.DataFrame | None = None
    seen: ndarray | None = None

    @property
    def label_columns(self) -> list[str]:
        """The obs columns that it has read as text."""
        columns = [covariate.name for covariate in self.covariates or () if covariate.levels is not None]
        columns += list(self.target) if self.predictor.classes.dtype == object else []
        return columns + ([] if self.groups is None else [self.groups])


PREDICTOR_KEYS: dict[type, str] = {
    Trained: "predictor target n_labelled n_missing reference groups by_group covariates scores modality_scores seen",
    GroupPredictor: "predictor scatter",
    Predictor: "task classes centre spread head calibrations seed residuals hazard",
    Head: "linear network covariates",
    Linear: "coefficients intercept",
    Network: "inner bias outer",
    Calibration: "modalities noise quantiles count blur",
    Covariate: "name levels centre coding limits",
    Hazard: "times cumulative",
}
