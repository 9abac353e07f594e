"""How good a predictor is, on the folds that it was tuned on."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from .cohort import Cohort
from .linear import cross_validate, held_out_outputs
from .losses import concordance
from .target import Target

METRICS = {"regression": "r2", "binary": "accuracy", "multiclass": "accuracy", "survival": "c_index"}
RECALL = "recall of "


@dataclass(frozen=True)
class HeldOut:
    """The `outputs` for some `rows` of a cohort and their `variance`, from the heads that left out their `folds`."""

    outputs: ndarray
    variance: ndarray
    rows: ndarray
    folds: ndarray

    def by_fold(self, score: Callable[[ndarray, Target, ndarray], Any], target: Target) -> list[Any]:
        return [score(self.outputs[self.folds == k], target, self.rows[self.folds == k]) for k in np.unique(self.folds)]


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


def _guess(target: Target) -> ndarray:
    """The same outputs for all rows: the target's mean, or its classes' shares."""
    y, weight = target.values, target.weights
    usual = np.bincount(y, weight, target.width) if target.classes.size else np.mean(weight @ y) / weight.sum()
    return np.full((len(target), target.width), usual)


def _recalls(outputs: ndarray, target: Target, rows: ndarray) -> ndarray:
    """NaN for a class that these rows lack."""
    y, weight = target.values[rows], target.weights[rows]
    with np.errstate(invalid="ignore"):
        return np.bincount(y, weight * (outputs.argmax(1) == y), target.width) / np.bincount(y, weight, target.width)


def _linear(x: ndarray, free: int, target: Target, folds: ndarray) -> ndarray:
    return held_out_outputs(x, folds, cross_validate(x, free, target, folds, nested=True).by_fold)


def score_table(cohort: Cohort, held: HeldOut) -> pd.DataFrame:
    """The mean over the folds and their sd.

    With covariates the predictor's row is "both", and a linear head on either set of columns stands before it.
    """
    target, held = cohort.target.take(cohort.tuning), replace(held, rows=np.searchsorted(cohort.tuning, held.rows))
    outputs = {"factors": held.outputs}
    if free := cohort.coded.shape[1]:
        factors, covariates = np.split(cohort.design[cohort.tuning], [-free], axis=1)
        outputs = {
            "covariates": _linear(covariates, free, target, cohort.folds)[held.rows],
            "factors": _linear(factors, 0, target, cohort.folds)[held.rows],
            "both": held.outputs,
        }
    outputs["guessing"] = _guess(target)[held.rows]
    scores = {name: replace(held, outputs=values).by_fold(_score, target) for name, values in outputs.items()}
    if target.classes.size:
        recalls = np.transpose(held.by_fold(_recalls, target))
        scores |= {f"{RECALL}{label}": by_fold for label, by_fold in zip(target.classes, recalls, strict=True)}
    return _over_folds(scores, target)


def modality_scores(target: Target, fewer: dict[str, HeldOut]) -> pd.DataFrame | None:
    """Likewise, with a row for each set of modalities that a query may have in place of all."""
    return _over_folds({name: held.by_fold(_score, target) for name, held in fewer.items()}, target) if fewer else None


def _over_folds(by_fold: dict[str, Any], target: Target) -> pd.DataFrame:
    scores, headings = pd.DataFrame(map(list, by_fold.values())), pd.Index([METRICS[target.task], "sd"], dtype=object)
    return pd.DataFrame(np.c_[scores.mean(axis=1), scores.std(axis=1)], pd.Index([*by_fold], dtype=object), headings)


def summary(scores: pd.DataFrame) -> str:
    """The scores in a line, with the lowest recall for all."""
    means, is_recall = scores.iloc[:, 0], scores.index.str.startswith(RECALL)
    line = ", ".join(f"{name} {score:.3f}" for name, score in means[~is_recall].items())
    if (recalls := means[is_recall]).notna().any():
        line += f"; lowest: {recalls.idxmin()} {recalls.min():.2f}"
    return f"cross-validated {scores.columns[0]}: {line}"
