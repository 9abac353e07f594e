"""From a trained predictor and a query to predictions for its cells and their groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from mudata import MuData
from numpy import ndarray

from ..core.fitted import Model
from ..core.mixture.evidence import Sample
from ..donors.covariates import code_covariates
from ..heads.hazard import Hazard
from ..heads.head import Offset
from ..heads.latents import Latents, Pooled
from ..heads.predictor import Prediction, Predictor, predict
from ..heads.scores import set_name
from ..reference.mapping import Query
from ..reference.placing import by_modality
from ..reference.rereading import OwnData, features_of
from ..runtime.errors import InputError, spell
from ..runtime.labels import label_codes
from ..runtime.log import logger, warn
from ..stats.groups import group_means
from ..storage.predictors import Trained
from ..storage.reference import Reference
from ..storage.slots import Placed


@dataclass(frozen=True)
class Cells:
    """All that a predictor reads of a query: the evidence, the `coded` covariates and the residual terms.

    `matched` says how well each cell is matched across a tie, if that is known already.
    """

    trained: Trained
    model: Model
    sample: Sample
    coded: ndarray
    offset: Offset
    matched: ndarray | None

    @classmethod
    def of(
        cls, trained: Trained, mdata: MuData, reference: Reference, found: Query | OwnData, placed: Placed | None = None
    ) -> Cells:
        """`reference` is the one that the predictor was trained on, and that `found` was read with and `placed` in."""
        model, coded = reference.model, code_covariates(mdata, trained.covariates or ())
        offset, residuals = trained.predictor.head.no_offset(mdata.n_obs), trained.predictor.residuals or {}
        means = placed.means if placed else by_modality(model, found.sample)[0] if residuals else {}
        for name, coefficients in residuals.items():
            if not len(cells := np.flatnonzero(found.sample.measured(name))):
                continue
            if isinstance(found, OwnData) and found.is_replaced(name):  # `evidence_of` has warned of it.
                logger.info(f"{name}: the predictions lack the term on its residual features, which the scores include")
                continue
            factors = means[name][found.sample.rows[name][cells]]
            if (features := features_of(found, reference, name, cells, factors)) is None:
                warn(
                    f"The values of modality {name!r} are no longer those that were integrated. These predictions "
                    "are for the old values, and lack the term on their residual features, which the scores include."
                )
                continue
            term = features.term(coefficients)
            offset.mean[cells] += term.mean
            offset.variance[cells] += term.variance
        return cls(trained, model, found.sample, coded, offset, placed.matched if placed else None)

    def predict(self, coverage: float | None, temperature: ndarray | float = 1.0) -> Prediction:
        """`temperature` divides each cell's logits, which lowers its confidence and keeps its label."""
        if self.trained.seen is not None:  # A label from across a tie is as doubtful as the cell's match.
            matched = self.model.matched(self.sample) if self.matched is None else self.matched
            is_seen = self.sample.measured(*self.trained.seen)
            temperature = temperature / np.where(is_seen, 1, np.clip(2 * matched, 0.05, 1))
        size, work = self.sample.n_cells, partial(_predict, self.trained.predictor, self.model.for_cells(), coverage)
        by_cell = self.coded, self.offset.mean, self.offset.variance, np.broadcast_to(temperature, size)
        prediction = Prediction.gathered(self.sample.map(work, *by_cell), size)
        if prediction.half_width is not None:
            _check_support(coverage, prediction.count or self.trained.n_labelled)
        return prediction

    def log_scores(self) -> None:
        """The cross-validated score for each set of modalities that a tenth of the cells have."""
        if (scores := self.trained.scores) is None:
            return
        names = np.array(list(self.model.modalities))
        metric = scores.columns[0] + ("" if self.trained.by_group is None else " for whole groups")
        known = {} if self.trained.modality_scores is None else dict(self.trained.modality_scores.iloc[:, 0])
        known[set_name(names)] = whole = scores.iloc[:, 0]["both" if "both" in scores.index else "factors"]
        for has, count in pd.DataFrame({name: self.sample.measured(name) for name in names}).value_counts().items():
            if (name := set_name(names[np.ravel(has)])) and count >= self.sample.n_cells / 10:
                score = f"{known[name]:.3f}" if name in known else f"not known, and {whole:.3f} with every modality"
                logger.info(f"{count} cells have {name}; with that, the cross-validated {metric} is {score}")

    def predict_groups(
        self, column: pd.Series, cells: Prediction, coverage: float | None, times: ndarray | None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A table with a row for each group; and by suffix, the obs columns that give each cell its group's prediction.

        `column` holds each cell's group, and `cells` their own predictions.
        """
        codes, labels = label_codes(column)
        if not len(rows := np.flatnonzero(codes >= 0)):
            raise InputError(f"{spell('groups')}: no cell has a value in {column.name!r}.", "groups")
        groups, index = codes[rows], pd.Index(labels, dtype=object)
        if (by_group := self.trained.by_group) is None:
            predictor, prediction = self.trained.predictor, _averaged(cells, rows, groups)
        else:
            pooled = Pooled(Latents.of(self.model, self.sample, rows), groups, by_group.scatter)
            predictor, coded = by_group.predictor, group_means(self.coded[rows], groups)
            prediction = predict(predictor, pooled, coded, predictor.head.no_offset(len(pooled)), coverage)
        obs, obsm = columns(predictor, prediction, index, times)
        plain = {"n_cells": np.bincount(groups)} | {s[1:] or "prediction": v for s, v in obs.items()}
        table = pd.concat([pd.DataFrame(plain, index), *(t.add_prefix(f"{s[1:]}_") for s, t in obsm.items())], axis=1)
        return table, {f"_group{s}": pd.api.extensions.take(v, codes, allow_fill=True) for s, v in obs.items()}


def _predict(
    predictor: Predictor, model: Model, coverage: float | None, sample: Sample, *by_cell: ndarray
) -> Prediction:
    coded, mean, variance, temperature = by_cell
    return predict(predictor, Latents.of(model, sample), coded, Offset(mean, variance), coverage, temperature)


def _averaged(cells: Prediction, rows: ndarray, groups: ndarray) -> Prediction:
    """For a target that varies within groups: the mean value or probabilities of the cells `rows`, by group."""
    if cells.probabilities is None:
        return Prediction(group_means(cells.value[rows, None], groups)[:, 0])
    probabilities = group_means(cells.probabilities[rows], groups)
    return Prediction(probabilities.argmax(1), probabilities)


def _check_support(coverage: float | None, count: float) -> None:
    if coverage is not None and coverage > count / (count + 1):
        needed, vouched = np.ceil(coverage / (1 - coverage) - 1e-6), np.floor(1000 * count / (count + 1)) / 10
        warn(
            f"{spell('interval', coverage)} needs {needed:.0f} independent samples to calibrate on. The predictor had "
            f"{count:.0f}, which vouch for {vouched:g}% at most, so these intervals may cover less than was asked."
        )


def baseline(predictor: Predictor) -> Hazard:
    if predictor.task != "survival":
        raise InputError(f"{spell('times')} is for a survival predictor, and this is a {predictor.task} one.", "times")
    if predictor.hazard is None:
        raise InputError("This predictor was stored without a baseline hazard. Fit it again to get curves.", "times")
    return predictor.hazard


def check_times(times: Any, predictor: Predictor) -> ndarray:
    """The times at which survival is asked for, as numbers."""
    last, values = baseline(predictor).times[-1], np.atleast_1d(times)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(
            f"{spell('times')} must be numbers, in the unit of the training times; got {times!r}.", "times"
        )
    if values.max() > last:
        warn(
            f"Nobody in training was followed beyond the time {last:g}. Survival at later {spell('times')} is given "
            "as it was then, which is too high. Check that the unit is the same."
        )
    return values.astype(float)


def columns(
    predictor: Predictor, prediction: Prediction, rows: pd.Index, times: ndarray | None
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The obs and obsm entries, by the suffix of their names."""
    value = prediction.value
    if prediction.probabilities is not None:
        # A table's columns become HDF5 keys, which cannot hold a slash or be one of a few reserved names.
        safe = [str(label).replace("/", "|") for label in predictor.classes]
        labels = make_index_unique(pd.Index([f"({s})" if s in ("", ".", "_index") else s for s in safe], dtype=object))
        obs = {"": pd.Categorical.from_codes(value, predictor.classes), "_confidence": prediction.probabilities.max(1)}
        return obs, {"_proba": pd.DataFrame(prediction.probabilities, index=rows, columns=labels)}
    if prediction.half_width is not None:
        return {"": value, "_lower": value - prediction.half_width, "_upper": value + prediction.half_width}, {}
    if times is None:
        return {"": value}, {}
    times = pd.unique(times)
    headings = pd.Index([np.format_float_positional(time, trim="-") for time in times], dtype=object)
    return {"": value}, {"_survival": pd.DataFrame(baseline(predictor).survival(value, times), rows, headings)}
