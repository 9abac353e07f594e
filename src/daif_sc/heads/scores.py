"""How good a predictor is, on the folds that it was tuned on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from .cohort import Cohort
from .linear import cross_validate
from .losses import concordance
from .target import Target

METRICS = {"regression": "r2", "binary": "accuracy", "multiclass": "accuracy", "survival": "c_index"}
RECALL = "recall of "


@dataclass(frozen=True)
class HeldOut:
    """The `outputs` for some `rows` of a cohort, each from the head that has not seen its fold."""

    outputs: ndarray
    rows: ndarray
    folds: ndarray


def set_name(modalities: Iterable[str]) -> str:
    return " + ".join(sorted(modalities))


def _score(outputs: ndarray, target: Target, rows: ndarray) -> float:
    y, weight = target.values[rows], target.weights[rows]
    if target.task == "survival":
        return concordance(y[:, 0], y[:, 1], outputs[:, 0])
    if target.classes.size:
        return float(np.average(outputs.argmax(1) == y, weights=weight))
    # Against the variance of all samples, since a fold of one donor has none.
    total = np.cov(target.values, aweights=target.weights, ddof=0)
    return float(1 - np.average((outputs[:, 0] - y) ** 2, weights=weight) / total)


def _guess(target: Target, rows: ndarray) -> ndarray:
    """The same outputs for all `rows`: the target's mean, or its classes' shares."""
    y, weight = target.values, target.weights
    usual = np.bincount(y, weight, target.width) if target.classes.size else np.mean(weight @ y) / weight.sum()
    return np.full((rows.sum(), target.width), usual)


def _recalls(outputs: ndarray, target: Target, rows: ndarray) -> ndarray:
    """NaN for a class that these rows lack."""
    y, weight = target.values[rows], target.weights[rows]
    with np.errstate(invalid="ignore"):
        return np.bincount(y, weight * (outputs.argmax(1) == y), target.width) / np.bincount(y, weight, target.width)


def _linear(x: ndarray, free: int, target: Target, folds: ndarray) -> list[ndarray]:
    fits = cross_validate(x, free, target, folds, nested=True).by_fold
    return [fit(x[folds == fold]) for fold, fit in enumerate(fits)]


def score_table(cohort: Cohort, outputs: Sequence[ndarray]) -> pd.DataFrame:
    """The mean over the folds and their sd, from the predictor's held-out `outputs` for each of the first folds.

    With covariates the predictor's row is "both", and a linear head on either set of columns stands before it.
    """
    target, sets = cohort.target.take(cohort.tuning), {"factors": outputs}
    if free := cohort.coded.shape[1]:
        factors, covariates = np.split(cohort.design[cohort.tuning], [-free], axis=1)
        sets = {
            "covariates": _linear(covariates, free, target, cohort.folds),
            "factors": _linear(factors, 0, target, cohort.folds),
            "both": outputs,
        }
    by_fold = []
    for fold, own in enumerate(outputs):
        rows = cohort.folds == fold
        scores = [_score(each, target, rows) for each in (*(one[fold] for one in sets.values()), _guess(target, rows))]
        by_fold.append([*scores, *(_recalls(own, target, rows) if target.classes.size else ())])
    index = pd.Index([*sets, "guessing", *(f"{RECALL}{label}" for label in target.classes)], dtype=object)
    return _over_folds(pd.DataFrame(by_fold, columns=index), target)


def _over_folds(scores: pd.DataFrame, target: Target) -> pd.DataFrame:
    headings = pd.Index([METRICS[target.task], "sd"], dtype=object)
    return pd.DataFrame(np.c_[scores.mean(), scores.std()], scores.columns.astype(object), headings)


def modality_scores(target: Target, fewer: dict[str, HeldOut]) -> pd.DataFrame | None:
    """Likewise, with a row for each set of modalities that a query may have in place of all."""
    by_fold = {
        name: {k: _score(own.outputs[own.folds == k], target, own.rows[own.folds == k]) for k in np.unique(own.folds)}
        for name, own in fewer.items()
    }
    return _over_folds(pd.DataFrame(by_fold), target) if fewer else None


def summary(scores: pd.DataFrame) -> str:
    """The scores in a line, with the lowest recall for all."""
    means, is_recall = scores.iloc[:, 0], scores.index.str.startswith(RECALL)
    line = ", ".join(f"{name} {score:.3f}" for name, score in means[~is_recall].items())
    if (recalls := means[is_recall]).notna().any():
        line += f"; lowest: {recalls.idxmin()} {recalls.min():.2f}"
    return f"cross-validated {scores.columns[0]}: {line}"
