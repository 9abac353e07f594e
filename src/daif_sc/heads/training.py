"""Training a predictor: the linear head, then networks or terms on residual features, then calibration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..core.fitted import Model
from ..stats.groups import evidence_weights, intraclass_correlation
from .calibration import Calibration, calibrate_intervals, calibrate_probabilities, patterns
from .cohort import Cohort
from .direct import fit_direct, weigh
from .features import Source
from .hazard import Hazard
from .head import Head, Offset
from .latents import Latents, Pooled, factor_columns
from .linear import Linear, blend, cross_validate, held_out_outputs
from .network import average, fit_network
from .predictor import GroupPredictor, Predictor
from .residual import fit_terms
from .scores import HeldOut, set_name
from .target import MIN_LABELLED, Target

HEADS = ("linear", "mlp")
TRAINING_DRAWS = 16
# In held-out log-likelihood. Less than a residual term needs, since the blend gives a chance gain little weight.
MIN_DIRECT_GAIN = 2
CELLS_FOR_ONE_NETWORK = 2000
MAX_STOPPING_CELLS = 1000
# One temperature needs fewer cells than the far quantiles of an interval do.
MAX_CELLS_FOR_TEMPERATURE = 1000


@dataclass(frozen=True)
class Heads:
    """The `final` head, and those that have not seen the first folds.

    By modality, `residuals` are the coefficients of its term, and `held_out` (cells, width) is what the term adds for
    the cells of a fold when it is fitted without them.
    """

    final: Head
    by_fold: list[Head]
    residuals: dict[str, ndarray]
    held_out: dict[str, ndarray]

    def offset(self, rows: ndarray, modalities: Iterable[str]) -> Offset:
        terms = [self.held_out[name][rows] for name in modalities if name in self.held_out]
        return Offset.exact(sum(terms, np.zeros((len(rows), len(self.final.linear.intercept)))))

    def outputs(self, head: Head, cohort: Cohort, rows: ndarray, seed: int | None) -> ndarray:
        """Terms on residual features enter as held out, because they fit their own cells far better than new ones."""
        inputs = cohort.latents.take(rows), cohort.coded[rows], self.offset(rows, self.held_out)
        return head.outputs(*inputs, seed, with_variance=False)[0]


def fit_predictor(
    model: Model, cohort: Cohort, head: str, sources: Iterable[Source], seed: int
) -> tuple[Predictor, list[ndarray], dict[str, HeldOut]]:
    """Also returns, for each of the first folds, its rows' outputs from a head that has not seen them; and by name
    those of each set of fewer modalities that enough cells have.
    """
    heads, target, draws_seed = _fit_linear(cohort, sources if head == "linear" else ()), cohort.target, None
    if head == "mlp":
        heads, draws_seed = _fit_networks(cohort, heads.by_fold, seed), seed
    names, calibrations, fewer = np.array(list(factor_columns(model))), [], {}
    for modalities in patterns(len(names)):
        found, variance, is_exact = _with_only(modalities, cohort, heads, names, draws_seed)
        if target.task != "survival":
            calibrations.append(_calibration(modalities, found.outputs, variance, target.take(found.rows)))
        if is_exact and 0 < modalities.sum() < len(names):
            fewer[set_name(names[modalities])] = found
    hazard = _baseline(cohort, heads, draws_seed) if target.task == "survival" else None
    about = target.task, target.classes, cohort.centre, cohort.spread
    predictor = Predictor(*about, heads.final, tuple(calibrations), draws_seed, heads.residuals or None, hazard)
    outputs = [heads.outputs(own, cohort, cohort.held_out(fold), draws_seed) for fold, own in enumerate(heads.by_fold)]
    return predictor, outputs, fewer


def fit_group_predictor(model: Model, cohort: Cohort) -> tuple[GroupPredictor, list[ndarray], dict[str, HeldOut]]:
    assert isinstance(cohort.latents, Pooled)
    predictor, outputs, fewer = fit_predictor(model, cohort, "linear", (), 0)
    return GroupPredictor(predictor, cohort.latents.scatter), outputs, fewer


def _fit_linear(cohort: Cohort, sources: Iterable[Source]) -> Heads:
    design, free, folds = cohort.design, cohort.coded.shape[1], cohort.folds
    x, target = design[cohort.tuning], cohort.target.take(cohort.tuning)
    # Survival has no calibration that a lucky penalty could mislead.
    tuning = cross_validate(x, free, target, folds, nested=target.task != "survival")
    fits = [tuning.fit(design, free, cohort.target), *tuning.by_fold]
    if target.classes.size:
        return _with_direct(cohort, fits, held_out_outputs(x, folds, fits[1:]), () if tuning.is_separated else sources)
    residuals = ((own.name, own.rows, own.features.beyond_loadings()) for own in sources)
    added = fit_terms(residuals, target, folds, fits[0](x), [fit(x) for fit in fits[1:]])
    heads = [cohort.head(blend([fit], np.array([added.gain]))) for fit in fits]
    held_out = {name: cohort.of_all(own) for name, own in added.held_out.items()}
    return Heads(heads[0], heads[1:], added.coefficients, held_out)


def _with_direct(cohort: Cohort, fits: list[Linear], logits: ndarray, sources: Iterable[Source]) -> Heads:
    """`fits` are the final one and those by fold, whose held-out `logits` these are.

    A modality's values are what the factors imply plus a residual. So a direct fit is a term on the residuals, and an
    addition to the head.
    """
    target, folds, factors = cohort.target.take(cohort.tuning), cohort.folds, cohort.latents.mean[cohort.tuning]
    found = []
    for own in sources:
        if (direct := fit_direct(own.features, own.rows, factors[:, own.columns], target, folds)) is not None:
            found.append((own.name, own.columns, own.features.loadings, direct))
    if found:
        held, seen = folds >= 0, target.take(folds >= 0)
        weights, intercept, surprise = weigh([logits[held], *(own[-1].held_out[held] for own in found)], seen)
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
        # Rows stand in the order of their keys, so the last ones are a random choice.
        stopping = np.arange(len(rows)) >= len(rows) - min(len(target) // 10, MAX_STOPPING_CELLS)
        if has_all_folds:
            stopping = np.isin(target.units[rows], target.units[cohort.held_out((fold + 1) % count)])
            surplus = stopping & (np.cumsum(stopping) > MAX_STOPPING_CELLS)
            rows, stopping = rows[~surplus], stopping[~surplus]
        start = starts[fold]
        offset = np.zeros((len(rows), 1)) if start.covariates is None else coded[rows] @ start.covariates
        data = draws[rows], offset, target.take(rows)
        linear, network = fit_network(*data, start.linear, latents.clusters, stopping, seed + fold)
        return Head(linear, replace(network, inner=network.inner * is_read[:, None]), start.covariates)

    members = [fit(fold) for fold in range(count if has_all_folds else 1)]
    covariates = [member.covariates for member in members if member.covariates is not None]
    linear, network = average([(member.linear, member.network) for member in members if member.network])
    return Heads(Head(linear, network, np.mean(covariates, axis=0) if covariates else None), members, {}, {})


def _baseline(cohort: Cohort, heads: Heads, seed: int | None) -> Hazard:
    log_risk = heads.outputs(heads.final, cohort, np.arange(len(cohort.target)), seed)[:, 0]
    return Hazard.efron(log_risk, cohort.target.values, cohort.target.weights)


def _with_only(
    modalities: ndarray, cohort: Cohort, heads: Heads, names: ndarray, seed: int | None
) -> tuple[HeldOut, ndarray, bool]:
    """Hide the other modalities of the cells that each head has not seen, since a query may lack any of them.

    Also returns the outputs' variance, and whether enough cells have all of these modalities.
    """
    unseen = [cohort.held_out(fold) for fold in range(len(heads.by_fold))]
    pool, limit = np.sort(np.concatenate(unseen)), MAX_CELLS_FOR_TEMPERATURE if cohort.target.classes.size else None
    usable, results = pool[cohort.latents.measured[pool][:, modalities].all(1)], []
    # Rows stand in the order of their keys, so the first ones are a random choice.
    usable = (usable if (is_exact := len(usable) >= min(MIN_LABELLED, len(pool))) else pool)[:limit]
    for fold, (head, held) in enumerate(zip(heads.by_fold, unseen, strict=True)):
        if len(rows := np.intersect1d(held, usable)):
            inputs = cohort.latents.take(rows).only(modalities), cohort.coded[rows]
            found = head.outputs(*inputs, heads.offset(rows, names[modalities]), seed, with_variance=True)
            results.append((*found, rows, np.full(len(rows), fold)))
    outputs, variance, rows, folds = (np.concatenate(parts) for parts in zip(*results, strict=True))
    return HeldOut(outputs, rows, folds), variance, is_exact


def _calibration(modalities: ndarray, outputs: ndarray, variance: ndarray, truth: Target) -> Calibration:
    if truth.classes.size:
        return calibrate_probabilities(modalities, outputs, variance, truth.values, truth.weights)
    residuals = outputs - truth.values[:, None]
    # A donor's cells can share an error even where each has a target of its own.
    dependence = max(truth.dependence, intraclass_correlation(residuals, truth.units))
    return calibrate_intervals(modalities, residuals[:, 0], variance, evidence_weights(truth.units, dependence))
