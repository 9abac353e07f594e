"""From a reference and a target to a trained predictor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mudata import MuData

from ..core.mixture.evidence import Sample
from ..donors.columns import check_removed
from ..heads.cohort import Cohort, cohort_of_cells, cohort_of_groups
from ..heads.covariates import prior_sizes
from ..heads.features import TuningFeatures
from ..heads.latents import factor_columns
from ..heads.missing import check_labelled
from ..heads.residual import affordable_cells
from ..heads.scores import modality_scores, score_table, summary
from ..heads.training import HEADS, fit_group_predictor, fit_predictor
from ..io.container import cell_priorities
from ..io.names import names
from ..reference.rereading import OwnData, features_of, read_cells
from ..runtime.arguments import one_of, share
from ..runtime.log import logger
from ..stats.groups import is_constant_within
from ..storage.predictors import Trained
from ..storage.reference import Reference
from .splitting import held_out_part, refit_without
from .study import LabelledStudy

# A term from a smaller share of the cells cannot add much to a head that has seen them all.
MIN_SHARE_FOR_RESIDUALS = 0.25


def check_head(head: str, sample_split: float | None) -> None:
    one_of("head", head, HEADS)
    if sample_split is not None:
        share("sample_split", sample_split)


def train(
    mdata: MuData,
    reference: Reference,
    sample: Sample,
    study: LabelledStudy,
    *,
    head: str,
    sample_split: float | None,
    seed: int,
) -> Trained:
    priorities, target, refitted = cell_priorities(mdata, seed), study.target, None
    if sample_split is not None:
        target = held_out_part(target, sample_split, priorities)
        reference = refitted = refit_without(mdata, reference, target.rows, priorities)
        sample = read_cells(mdata, refitted, target.rows, list(refitted.model.modalities)).sample
    model = reference.model
    check_removed(mdata, reference.terms.batches, target.rows, target.values, study.names)
    check_labelled(model, sample, study.target.rows, priorities, study.names[0])
    sizes = prior_sizes(study.covariates, study.coded[target.rows])
    cohort = replace(cohort_of_cells(model, sample, study.coded, target, head, priorities), coded_sizes=sizes)
    sources = _sources(OwnData(mdata, reference, sample), cohort)
    predictor, held_out, fewer = fit_predictor(model, cohort, head, sources, seed)
    by_group = None
    if target.groups is not None and is_constant_within(target.values, target.groups):
        cohort = replace(cohort_of_groups(model, sample, study.coded, target, priorities), coded_sizes=sizes)
        by_group, held_out, fewer = fit_group_predictor(model, cohort)
    seen = [name for name in model.modalities if sample.measured(name)[target.rows].any()]
    trained = Trained(
        predictor,
        names(study.names),
        n_labelled=len(target),
        n_missing=mdata.n_obs - len(study.target),
        reference=refitted,
        groups=study.groups,
        by_group=by_group,
        covariates=study.covariates or None,
        scores=score_table(cohort, held_out),
        modality_scores=modality_scores(cohort.target, fewer),
        seen=names(seen) if model.ties else None,
    )
    _report(trained, head, None if target.groups is None else target.units.max() + 1)
    return trained


def _sources(data: OwnData, cohort: Cohort) -> Iterator[TuningFeatures]:
    """The modalities whose features a head can read beside the factors, one at a time."""
    model, cells, is_label = data.reference.model, cohort.target.rows[cohort.tuning], bool(cohort.target.classes.size)
    # A narrow panel goes first: it learns from fewer cells, and leaves less for a wide modality to chase.
    for name, fitted in sorted(model.modalities.items(), key=lambda item: len(item[1].loadings)):
        having, columns = np.flatnonzero(data.sample.measured(name)[cells]), factor_columns(model)[name]
        rows = having if is_label else having[: affordable_cells(len(fitted.loadings))]
        has_no_residual = fitted.rank == len(fitted.loadings) and not is_label
        if fitted.is_tag or has_no_residual or len(rows) < max(1, MIN_SHARE_FOR_RESIDUALS * len(having)):
            continue
        factors = cohort.latents.mean[cohort.tuning[rows], columns]
        if (features := features_of(data, data.reference, name, cells[rows], factors)) is not None:
            yield TuningFeatures(name, rows, features, columns)


def _report(trained: Trained, head: str, n_groups: int | None) -> None:
    groups = "" if n_groups is None else f" in {n_groups} groups"
    logger.info(
        f"{trained.predictor.task}, {head} head: trained on {trained.n_labelled} cells{groups}; "
        f"left out {trained.n_missing} without a target"
    )
    if trained.predictor.residuals:
        logger.info(f"added a term on the features of {', '.join(trained.predictor.residuals)}")
    if trained.scores is not None:
        logger.info(("" if trained.by_group is None else "for whole groups, ") + summary(trained.scores))
    if trained.modality_scores is not None:
        scores = trained.modality_scores.iloc[:, 0]
        alone = (f"{name} {score:.3f}" for name, score in scores.items() if " + " not in name)
        logger.info(f"with one modality alone: {', '.join(alone)}")
