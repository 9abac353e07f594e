"""Training a predictor: the linear head, then networks or terms on residual features, then calibration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy import ndarray

from ..core.fitted import Model
from ..stats.groups import evidence_weights, intraclass_correlation
from .calibration import Calibration, calibrate_intervals, calibrate_probabilities, patterns
from .cohort import Cohort
from .direct import fit_direct, weigh
from .features import TuningFeatures
from .hazard import Hazard
from .head import Head
from .latents import Latents, Pooled, factor_columns
from .linear import Linear, cross_validate, held_out_outputs
from .network import average, fit_network
from .predictor import GroupPredictor, Predictor
from .residual import MIN_EVIDENCE, fit_terms
from .scores import HeldOut, set_name
from .target import MIN_LABELLED, Target

HEADS = ("linear", "mlp")
TRAINING_DRAWS = 16
# In held-out log-likelihood. Less than a residual term needs, since the blend gives a chance gain little weight.
MIN_DIRECT_GAIN = MIN_EVIDENCE**2 / 2
CELLS_FOR_ONE_NETWORK = 2000
# Enough held-out cells to choose one number by their loss: a network's last step, or a temperature. The far quantiles
# of an interval need more.
MAX_JUDGING_CELLS = 1000


@dataclass(frozen=True)
class Heads:
    """The `final` head, and those that have not seen the first folds. Networks have the `seed` of their draws.

    By modality, `residuals` are the coefficients of its term, and `held_out` (cells, width) is what the term adds for
    the cells of a fold when it is fitted without them.
    """

    final: Head
    by_fold: list[Head]
    residuals: dict[str, ndarray]
    held_out: dict[str, ndarray]
    seed: int | None = None

    def outputs(
        self, head: Head, cohort: Cohort, rows: ndarray, shown: dict[str, bool], with_variance: bool = False
    ) -> tuple[ndarray, ndarray]:
        """Of these `rows`, as if they had only the modalities that are `shown`.

        Terms on residual features enter as held out, because they fit their own cells far better than new ones.
        """
        latents, offset = cohort.latents.take(rows).only(np.array(list(shown.values()))), head.no_offset(len(rows))
        offset.mean[:] = sum(term[rows] for name, term in self.held_out.items() if shown[name])
        return head.outputs(latents, cohort.coded[rows], offset, self.seed, with_variance=with_variance)

    def unseen(self, cohort: Cohort, rows: ndarray, shown: dict[str, bool], with_variance: bool = False) -> HeldOut:
        """Likewise, each row from the head that left out its fold."""
        results = []
        for fold, head in enumerate(self.by_fold):
            if len(held := np.intersect1d(cohort.held_out(fold), rows)):
                results.append((*self.outputs(head, cohort, held, shown, with_variance), held, [fold] * len(held)))
        return HeldOut(*map(np.concatenate, zip(*results, strict=True)))


def fit_predictor(
    model: Model, cohort: Cohort, head: str, sources: Iterable[TuningFeatures], seed: int
) -> tuple[Predictor, HeldOut, dict[str, HeldOut]]:
    """Also returns its held-out outputs; and by name those of each set of fewer modalities that enough cells have."""
    heads, target = _fit_linear(cohort, sources if head == "linear" else ()), cohort.target
    if head == "mlp":
        heads = _fit_networks(cohort, heads.by_fold, seed)
    names, is_calibrated = list(factor_columns(model)), target.task != "survival"
    pool = cohort.tuning[np.isin(cohort.folds, range(len(heads.by_fold)))]
    calibrations, fewer, hazard = [], {}, None
    # A query may lack any of the modalities.
    for modalities in patterns(len(names)):
        having = pool[cohort.latents.measured[pool][:, modalities].all(1)]
        are_enough = len(having) >= min(MIN_LABELLED, len(pool))
        # Rows stand in the order of their priorities, so the first ones are a random choice.
        rows = (having if are_enough else pool)[: MAX_JUDGING_CELLS if target.classes.size else None]
        found = heads.unseen(cohort, rows, dict(zip(names, modalities, strict=True)), is_calibrated)
        if is_calibrated:
            calibrations.append(_calibration(modalities, found, target.take(found.rows)))
        if are_enough and 0 < modalities.sum() < len(names):
            fewer[set_name(compress(names, modalities))] = found
    everything = dict.fromkeys(names, True)
    if target.task == "survival":
        log_risk = heads.outputs(heads.final, cohort, np.arange(len(target)), everything)[0][:, 0]
        hazard = Hazard.efron(log_risk, target.values, target.weights)
    about = target.task, target.classes, cohort.centre, cohort.spread
    predictor = Predictor(*about, heads.final, tuple(calibrations), heads.seed, heads.residuals or None, hazard)
    return predictor, heads.unseen(cohort, pool, everything), fewer


def fit_group_predictor(model: Model, cohort: Cohort) -> tuple[GroupPredictor, HeldOut, dict[str, HeldOut]]:
    assert isinstance(cohort.latents, Pooled)
    predictor, held, fewer = fit_predictor(model, cohort, "linear", (), 0)
    return GroupPredictor(predictor, cohort.latents.scatter), held, fewer


def _fit_linear(cohort: Cohort, sources: Iterable[TuningFeatures]) -> Heads:
    design, free, folds = cohort.design, cohort.coded.shape[1], cohort.folds
    x, target = design[cohort.tuning], cohort.target.take(cohort.tuning)
    # Survival has no calibration that a lucky penalty could mislead.
    tuning = cross_validate(x, free, target, folds, nested=target.task != "survival")
    fits = [tuning.fit(design, free, cohort.target), *tuning.by_fold]
    if target.classes.size:
        return _with_direct(cohort, fits, held_out_outputs(x, folds, fits[1:]), () if tuning.is_separated else sources)
    terms, added, gain = fit_terms(sources, target, folds, np.array([fit(x) for fit in fits]))
    heads = [cohort.head(Linear(gain * fit.coefficients, gain * fit.intercept)) for fit in fits]
    held_out = {name: cohort.of_all(gain * values) for name, values in added.items()}
    return Heads(heads[0], heads[1:], {name: gain * values for name, values in terms.items()}, held_out)


def _with_direct(cohort: Cohort, fits: list[Linear], logits: ndarray, sources: Iterable[TuningFeatures]) -> Heads:
    """`fits` are the final one and those by fold, whose held-out `logits` these are.

    A modality's values are what the factors imply plus a residual. So a direct fit is a term on the residuals, and an
    addition to the head.
    """
    target, folds, factors = cohort.target.take(cohort.tuning), cohort.folds, cohort.latents.mean[cohort.tuning]
    found = []
    for source in sources:
        if direct := fit_direct(source.features, source.rows, factors[:, source.columns], target, folds):
            found.append((source.name, source.columns, source.features.loadings, direct))
    if found:
        held, seen = folds >= 0, target.take(folds >= 0)
        weights, intercept, surprise = weigh([logits[held], *(fit.held_out[held] for *_, fit in found)], seen)
    if not found or surprise > weigh([logits[held]], seen)[2] - MIN_DIRECT_GAIN:
        return Heads(cohort.head(fits[0]), [cohort.head(fit) for fit in fits[1:]], {}, {})

    heads = [cohort.head(Linear(weights[0] * fit.coefficients, weights[0] * fit.intercept + intercept)) for fit in fits]
    residuals, held_out = {}, {}
    for weight, (name, columns, loadings, direct) in zip(weights[1:], found, strict=True):
        if weight > 0:
            term = weight * direct.held_out
            for fold, (head, fit) in enumerate(zip(heads, [direct.final, *direct.by_fold], strict=True), start=-1):
                implied = Linear(weight * loadings.T @ fit.coefficients, weight * fit.intercept)
                head.linear.coefficients[columns] += implied.coefficients
                head.linear.intercept[:] += implied.intercept
                if fold >= 0:
                    term[folds == fold] -= implied(factors[folds == fold, columns])
            residuals[name], held_out[name] = weight * direct.final.coefficients, cohort.of_all(term)
    return Heads(heads[0], heads[1:], residuals, held_out)


def _fit_networks(cohort: Cohort, starts: list[Head], seed: int) -> Heads:
    """Each network leaves one fold for calibration, and stops on other cells. With few cells or with groups, one is
    fitted for each fold and they are averaged, so that every cell serves for both.
    """
    latents, target, count = cohort.latents, cohort.target, len(starts)
    assert isinstance(latents, Latents)
    draws, coded = latents.draws(TRAINING_DRAWS, seed, shared=False), np.nan_to_num(cohort.coded)
    is_read = cohort.scales > 0
    draws *= is_read
    has_all_folds = len(target) < CELLS_FOR_ONE_NETWORK or target.groups is not None

    def fit(fold: int) -> Head:
        rows = np.flatnonzero(~np.isin(target.units, target.units[cohort.held_out(fold)]))
        # Rows stand in the order of their priorities, so the last ones are a random choice.
        stopping = np.arange(len(rows)) >= len(rows) - min(len(target) // 10, MAX_JUDGING_CELLS)
        if has_all_folds:
            stopping = np.isin(target.units[rows], target.units[cohort.held_out((fold + 1) % count)])
            surplus = stopping & (np.cumsum(stopping) > MAX_JUDGING_CELLS)
            rows, stopping = rows[~surplus], stopping[~surplus]
        start = starts[fold]
        offset = np.zeros((len(rows), 1)) if start.covariates is None else coded[rows] @ start.covariates
        data = draws[rows], offset, target.take(rows)
        linear, network = fit_network(*data, start.linear, latents.clusters, stopping, seed + fold)
        return Head(linear, replace(network, inner=network.inner * is_read[:, None]), start.covariates)

    members = [fit(fold) for fold in range(count if has_all_folds else 1)]
    covariates = [member.covariates for member in members if member.covariates is not None]
    linear, network = average([(member.linear, member.network) for member in members if member.network])
    return Heads(Head(linear, network, np.mean(covariates, axis=0) if covariates else None), members, {}, {}, seed)


def _calibration(modalities: ndarray, held: HeldOut, truth: Target) -> Calibration:
    if truth.classes.size:
        return calibrate_probabilities(modalities, held.outputs, held.variance, truth.values, truth.weights)
    residuals = held.outputs - truth.values[:, None]
    # A donor's cells can share an error even where each has a target of its own.
    dependence = max(truth.dependence, intraclass_correlation(residuals, truth.units))
    return calibrate_intervals(modalities, residuals[:, 0], held.variance, evidence_weights(truth.units, dependence))
