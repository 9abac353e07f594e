"""From a MuData to a fitted reference: the model with the preprocessing that leads to it."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np
from mudata import MuData

from ..checks.batches import failed_modality, unmatched_batches, unpaired_batches
from ..checks.cells import chance_pairing
from ..checks.derived import computed_modalities
from ..checks.findings import Review, Table
from ..checks.overlap import check_overlap, check_ties
from ..checks.spelling import check_spelling
from ..checks.tags import is_tag_name
from ..core import model as core
from ..core.batch.effects import Outcome
from ..core.mixture.evidence import Sample
from ..core.pairing.tying import described_cells
from ..core.spectral.estimate import MAX_RANK
from ..io.container import cell_priorities, read_source
from ..io.names import names
from ..runtime.errors import InputError, spell
from ..runtime.log import logger, warn
from ..runtime.threads import announce
from ..storage.reference import Reference, Terms, new_model_id
from .pairing import across_sides, paired_features, pairing
from .plan import Plan
from .preparing import prepare_reference
from .terms import is_cohort, reference_design


def fit_reference(mdata: MuData, plan: Plan) -> tuple[Reference, Sample, Table]:
    """Run phases 1 to 4 on a MuData, which is only read. Also returns the table of findings."""
    sources = [read_source(mdata, name, reading.layer) for name, reading in plan.readings.items()]
    terms, design = reference_design(mdata, plan.batch_keys, plan.covariates)
    announce("normalising")
    recipes, modalities, readers, review = {}, {}, {}, Review(plan.settings.repair)
    listed = {source.name: source.cells[: 0 if is_tag_name(source.name) else None] for source in sources}
    paired = paired_features(across_sides(plan.pairs, listed))
    for source in sources:
        name, reading = source.name, plan.readings[source.name]
        about = design[source.cells], terms.labels, review, paired.get(name)
        recipes[name], modality, readers[name] = prepare_reference(source, reading, *about)
        if plan.settings.options[name].low_dim and modality.shape[1] > MAX_RANK:
            raise InputError(
                f"Modality {name!r}: {spell('low_dim', True)} is limited to {MAX_RANK} features, and it has "
                f"{modality.shape[1]}. Give it by modality, as in {spell('low_dim', False, name)}.",
                "low_dim",
            )
        modalities[name] = modality
    pairs = across_sides(plan.pairs, described_cells(modalities))
    if len(pairs) < len(plan.pairs):
        logger.info(f"{spell('pairs')} is not used for modalities that most of their cells relate already")
    if pairs and plan.settings.weights:
        raise InputError(
            f"{spell('weights')} cannot be set with {spell('pairs')}: tied modalities share their axes.",
            "weights",
        )
    check_spelling({name: mdata.mod[name].obs_names for name in modalities})
    if all(reading.may_be_tag for reading in plan.readings.values()):
        review.note(*computed_modalities(modalities, recipes))
    check_overlap(modalities, [pair.modalities for pair in pairs])
    pairings = [pairing(pair, recipes, readers) for pair in pairs]
    del readers
    settings = replace(plan.settings, is_cohort=is_cohort(mdata, recipes.values(), design))
    model, sample, outcome = core.fit(modalities, design, cell_priorities(mdata, settings.seed), settings, pairings)
    check_ties(model)
    _report_batches(outcome, terms, review)
    check_sample(sample)
    review.note(chance_pairing(model, recipes))
    recipes = {name: recipes[name] for name in model.modalities}
    pairs = tuple(pair for pair in pairs if recipes.keys() >= set(pair.modalities))
    reference = Reference(recipes, terms, model, json.dumps(plan.arguments), new_model_id(model), pairs=pairs or None)
    return reference, sample, review.table()


def _report_batches(outcome: Outcome, terms: Terms, review: Review) -> None:
    review.note(*(failed_modality(name, names(terms.labels)[failed]) for name, failed in outcome.failed.items()))
    review.note(unpaired_batches(names(terms.labels)[list(outcome.unpaired)]))
    for key, labels in terms.batches.items():
        review.note(unmatched_batches(key, labels, outcome.island[terms.first(key) :][: len(labels)]))


def check_sample(sample: Sample) -> None:
    """Refuse evidence that is not finite, and report the cells that have none."""
    for name, evidence in sample.evidence.items():
        if broken := int(np.sum(~np.isfinite(evidence.b).all(1))):
            raise InputError(
                f"Modality {name!r}: {broken} cells have values too large for the model's scale. Check their units."
            )
        if empty := int(np.sum(evidence.codes < 0)):
            logger.info(f"{name}: {empty} empty cells count as not measured in this modality")
    if blank := int(np.sum(~sample.measured(*sample.evidence))):
        warn(f"{blank} cells have no data in any modality in use. They get the prior's mean and its full sd.")
