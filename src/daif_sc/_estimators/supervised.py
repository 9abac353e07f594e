"""Regression, classification and survival."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..heads.hazard import SurvivalCurve
from ..heads.losses import concordance
from ..heads.predictor import Prediction
from ..heads.target import event_indicator, make_target
from ..io.arrays import Data, as_mudata, known_weights, sample_column, sample_labels, time_and_event
from ..io.columns import obs_column
from ..prediction.predicting import Cells, baseline, check_times
from ..prediction.study import read_study
from ..prediction.training import check_head, train
from ..reference.mapping import read_query
from ..reference.parameters import DEFAULTS, Parameters
from ..runtime.arguments import share
from ..runtime.errors import InputError, blames
from ..runtime.threads import running
from .base import Base


def _column(X: Data, mdata: MuData, given: Any, argument: str) -> pd.Series:
    """The obs column of this name, or these values in the order of the samples."""
    if isinstance(given, str):
        return obs_column(mdata, given, argument)
    return sample_column(given, mdata.n_obs, sample_labels(X, mdata), argument)


@dataclass(kw_only=True, eq=False, repr=False)
class _Supervised(Base):
    _task: ClassVar[str]

    head: str = "linear"
    groups: str | None = None
    covariates: str | Sequence[str] | None = None
    remove_covariates: str | Sequence[str] | None = None
    sample_split: float | None = None

    def _parameters(self) -> Parameters:
        """Here `covariates` are the head's, and those of `tl.integrate` are `remove_covariates`."""
        return replace(
            Parameters(**{name: getattr(self, name) for name in DEFAULTS}), covariates=self.remove_covariates
        )

    @blames("y")
    def _columns(self, X: Data, mdata: MuData, y: Any) -> list[pd.Series]:
        """`y` in the order of the samples."""
        parts = time_and_event(y) if self._task == "survival" else [y]
        return [_column(X, mdata, part, "y") for part in parts]

    @blames("X")
    def _known(self, X: Data, y: Any) -> tuple[ndarray, list[pd.Series], ndarray]:
        """The predictions and the targets of the samples that have one, and which those are."""
        mdata = as_mudata(X)
        columns = self._columns(X, mdata, y)
        known = np.all([column.notna().to_numpy() for column in columns], axis=0)
        return self.predict(mdata)[known], [column[known] for column in columns], known

    @blames("X")
    def fit(self, X: Data, y: Any, groups: Any = None) -> Self:
        """Learn the factors from all samples, and the head from those whose `y` is not missing.

        `y` holds a value for each sample, or names obs columns of a MuData. So does `groups`, which takes the place
        of the estimator's own.
        """
        mdata = as_mudata(X)
        check_head(self.head, self.sample_split)
        columns = self._columns(X, mdata, y)
        target = blames("y")(make_target)(columns, self._task)
        names = [str(column.name) for column in columns]
        study = read_study(mdata, target, names, self._grouping(X, mdata, groups), self.covariates)
        with running():
            reference, sample = self._integrate(mdata)
            options = {"head": self.head, "sample_split": self.sample_split, "seed": reference.parameters["rng"]}
            self._trained = train(mdata, reference, sample, study, **options)
        self._keep(reference)
        self.cv_scores_ = self._trained.scores
        return self

    def _grouping(self, X: Data, mdata: MuData, groups: Any) -> pd.Series | None:
        groups = self.groups if groups is None else groups
        return None if groups is None else _column(X, mdata, groups, "groups")

    def _cells(self, mdata: MuData) -> Cells:
        check_is_fitted(self)
        reference = self._trained.reference or self._reference
        return Cells.of(self._trained, mdata, reference, read_query(mdata, reference, repair=self.repair))

    @blames("X")
    def _predict(self, X: Data, coverage: float | None = None) -> Prediction:
        with running():
            return self._cells(as_mudata(X)).predict(coverage)

    @blames("X")
    def predict_groups(self, X: Data, groups: Any = None, *, interval: float = 0.9, times: Any = None) -> pd.DataFrame:
        """A row for each group of samples, as :func:`~daif_sc.tl.predict` gives it. `groups` is read as in `fit`."""
        check_is_fitted(self)
        mdata, coverage = as_mudata(X), share("interval", interval)
        if (grouping := self._grouping(X, mdata, groups)) is None:
            raise InputError("`groups` must name an obs column, or hold a label for each sample.", "groups")
        asked = None if times is None else check_times(times, self._trained.predictor)
        with running():
            cells = self._cells(mdata)
            return cells.predict_groups(grouping, cells.predict(coverage), coverage, asked)[0]


class DAIFRegressor(RegressorMixin, _Supervised):
    """Regression on a MuData or a dict of matrices.

    The parameters are those of :func:`~daif_sc.tl.integrate` and :func:`~daif_sc.tl.fit_predictor`. The attributes
    are those of :class:`DAIF`, and `cv_scores_`, the table of cross-validated scores.
    `covariates` are those to predict from; those that `integrate` would remove are `remove_covariates`.
    """

    _task = "regression"

    def predict(self, X: Data) -> ndarray:
        """The predicted values."""
        return self._predict(X).value

    def score(self, X: Data, y: Any, sample_weight: Any = None) -> float:
        """R squared, over the samples that have a target. `y` is read as in `fit`."""
        predicted, (truth,), known = self._known(X, y)
        return r2_score(truth.to_numpy(float), predicted, sample_weight=known_weights(sample_weight, known))

    def predict_interval(self, X: Data, *, interval: float = 0.9) -> ndarray:
        """The lower and upper ends of prediction intervals with this coverage, as two columns."""
        prediction = self._predict(X, share("interval", interval))
        return prediction.value[:, None] + np.outer(np.asarray(prediction.half_width), [-1, 1])


class DAIFClassifier(ClassifierMixin, _Supervised):
    """Binary or multiclass classification on a MuData or a dict of matrices.

    The parameters are those of :func:`~daif_sc.tl.integrate` and :func:`~daif_sc.tl.fit_predictor`. The attributes
    are those of :class:`DAIF`, and `cv_scores_`, the table of cross-validated scores.
    `covariates` are those to predict from; those that `integrate` would remove are `remove_covariates`.
    """

    _task = "multiclass"

    @property
    def classes_(self) -> ndarray:
        """The labels, sorted, in the order of `predict_proba`'s columns."""
        return np.sort(self._trained.predictor.classes)

    def predict(self, X: Data) -> ndarray:
        """The likeliest labels."""
        codes = self._predict(X).value
        return self._trained.predictor.classes[codes]

    def score(self, X: Data, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, over the samples that have a label. `y` is read as in `fit`."""
        predicted, (truth,), known = self._known(X, y)
        # Labels that are not numbers, such as intervals and dates, became text in `fit`.
        labels = [str(label) for label in truth] if predicted.dtype == object else truth.tolist()
        return float(np.average(predicted == np.array(labels, object), weights=known_weights(sample_weight, known)))

    def predict_proba(self, X: Data) -> ndarray:
        """The probability of each class."""
        return np.asarray(self._predict(X).probabilities)[:, np.argsort(self._trained.predictor.classes)]


class DAIFCox(_Supervised):
    """Cox survival regression on a MuData or a dict of matrices.

    `y` has two columns, time and event, or is a structured array with a boolean event as in scikit-survival.
    The parameters are those of :func:`~daif_sc.tl.integrate` and :func:`~daif_sc.tl.fit_predictor`. The attributes
    are those of :class:`DAIF`, and `cv_scores_`, the table of cross-validated scores.
    `covariates` are those to predict from; those that `integrate` would remove are `remove_covariates`.
    """

    _task = "survival"

    def predict(self, X: Data) -> ndarray:
        """The log-risk; higher is worse."""
        return self._predict(X).value

    @property
    def unique_times_(self) -> ndarray:
        """The training times, at which the survival curves can step."""
        return baseline(self._trained.predictor).times

    def predict_survival_function(self, X: Data, return_array: bool = False, *, times: Any = None) -> ndarray:
        """Each sample's chance of no event so far, in the forms of scikit-survival.

        By default an array of functions of time. With `times`, their values as (samples, times), which the Brier score
        takes; with `return_array`, those at `unique_times_`.
        """
        log_risk, hazard = self.predict(X), baseline(self._trained.predictor)
        if times is None and not return_array:
            return np.array([SurvivalCurve(hazard, risk) for risk in log_risk], dtype=object)
        return hazard.survival(log_risk, hazard.times if times is None else check_times(times, self._trained.predictor))

    def score(self, X: Data, y: Any) -> float:
        """Harrell's concordance index, over the samples that have an outcome."""
        risk, (time, event), _ = self._known(X, y)
        return concordance(time.to_numpy(float), event_indicator(event), risk)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
