"""From a reference's or a query's matrix to a `Modality`, through the checks in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy import ndarray

from ..assays.depth import with_depth
from ..assays.detection import choose_assay
from ..assays.features import users_mask
from ..assays.matching import require_overlap, same_names
from ..assays.recipes import Recipe, apply, describe, fit_recipe
from ..assays.scale import find_scale
from ..assays.survey import survey
from ..checks import cells, comparability, derived, names, padding, peaks, scales, tags, zeros
from ..checks.findings import Draft, Review
from ..core.data.design import Design
from ..core.data.matrix import column_moments
from ..core.data.modality import Modality
from ..core.fitted import Model
from ..io.container import Source
from ..runtime.errors import InputError
from .plan import Reading


def _batches(design: Design, labels: list[str]) -> tuple[ndarray, ndarray]:
    """A code for each row's combination of batches, and the names of those."""
    batch = design.groups()
    first = design.batches[:, np.unique(batch, return_index=True)[1]].T
    return batch, np.array([" and ".join(labels[term] for term in terms) for terms in first], object)


def prepare_reference(
    source: Source, reading: Reading, design: Design, labels: list[str], review: Review, paired: ndarray | None
) -> tuple[Recipe, Modality, Callable[[ndarray], Modality]]:
    """`design` has the source's rows, and `labels` name its terms. The last result normalises any other columns."""
    mask, draft = users_mask(source, reading.mask_var), Draft.of(source, *_batches(design, labels))
    assay = choose_assay(source, draft.found, reading.normalize)
    if reading.may_be_tag:
        draft = review.treat(tags.tag_modality(draft, assay) or derived.label_scores(draft), draft)
    if draft.is_tag:  # Tags are often all that tells the batches apart.
        design, recipe = Design.intercept(len(design)), describe(source, draft.found, assay)
    else:
        separate = peaks.separate_peaks(draft)
        review.note(scales.mixed_scales(draft, assay), cells.empty_droplets(draft, assay), separate)
        padded = None if separate else padding.padded_batches(draft, assay)
        draft = review.treat(padded, draft)
        if reading.mask_var == "auto":
            draft = review.treat(tags.tag_features(draft, assay), draft)
            draft = review.treat(derived.total_among_features(draft), draft)
        recipe = describe(draft.source, draft.found, assay)
        if padded is None:
            review.note(zeros.stray_zeros(draft, assay), zeros.undetected_zeros(draft, recipe))
    usable = draft.usable if mask is None else draft.usable & mask
    is_automatic = mask is None and reading.mask_var == "auto"
    recipe, modality = fit_recipe(recipe, draft.source, draft.found, usable, is_automatic, design, paired)
    reader = partial(apply, recipe, draft.source, draft.found, recipe.shares, design=design)
    return recipe, with_depth(replace(modality, is_tag=draft.is_tag), recipe, draft.source, draft.found), reader


def _matched(recipe: Recipe, source: Source, batches: tuple[ndarray, ndarray], review: Review) -> tuple[Draft, ndarray]:
    """The query's values of the reference's features, on its scale; and which of its features those are."""
    columns, chunks, found = same_names(recipe, source), source.chunks, None
    for finding in names.other_names(recipe, source, columns):
        columns = review.treat(finding, columns)
    review.note(names.duplicate_names(recipe, source, columns))
    require_overlap(recipe, source, columns)
    present = np.flatnonzero(columns >= 0)
    is_whole = np.array_equal(columns[present], np.arange(len(source.var)))
    if recipe.scale is not None:
        # The query's total is over all of its own features, of which unknown ones may hold anything.
        found = survey(source.name, chunks, batches[0], allow_infinite=not is_whole)
        if (theirs := find_scale(chunks, found)) is not None:
            total = comparability.other_total(source.name, theirs, recipe.scale, columns, chunks.n_rows)
            chunks = review.treat(total, chunks)
    chunks = chunks if is_whole else chunks.select(columns[present])
    matched = replace(source, chunks=chunks, var=pd.DataFrame(index=recipe.features[present]))
    return Draft.of(matched, *batches, found if chunks is source.chunks else None), present


def _levels(model: Model, name: str, recipe: Recipe, present: ndarray, mask: ndarray) -> tuple[ndarray, ndarray]:
    """By component of the prior: the share of its values that these features hold, over the usual; and its weight."""
    fitted, prior, chosen = model.modalities[name], model.marginal(name), np.isin(recipe.used, present[mask])
    if recipe.values.startswith("signed") or not chosen.any():
        return np.ones(1), np.ones(1)
    sets = np.column_stack([chosen, np.ones(len(chosen))])
    part, whole = (1 + prior.means @ (fitted.loadings.T / fitted.scale @ sets) / (fitted.mean @ sets)).T
    return part / np.maximum(whole, 1e-9), prior.weights


def prepare_query(
    source: Source, recipe: Recipe, model: Model, design: Design, labels: list[str], review: Review
) -> tuple[Modality, ndarray]:
    """The query's modality, and the places of its columns among the features that the model uses."""
    name, assay, fitted = source.name, recipe.assay, model.modalities[source.name]
    draft, present = _matched(recipe, source, _batches(design, labels), review)
    review.note(comparability.other_values(draft, recipe))
    if fitted.is_tag:
        design = Design.intercept(len(design))
    else:
        review.note(scales.mixed_scales(draft, assay), cells.empty_droplets(draft, assay))
        levels = partial(_levels, model, name, recipe, present)
        padded = padding.padded_query(draft, assay, recipe.detected[present], levels)
        draft = review.treat(padded, draft)
        if padded is None:
            review.note(zeros.undetected_zeros(draft, recipe))
    features = np.flatnonzero(np.isin(recipe.used, present[draft.usable]))
    if not len(features):
        raise InputError(f"Modality {name!r}: all features that the model uses are zero. Leave it out.")
    columns = np.searchsorted(present, recipe.used[features])
    modality = apply(recipe, draft.source, draft.found, recipe.shares[present] * draft.usable, columns, design)
    if assay == "none" and modality.shape[0]:
        moments = column_moments(modality.chunks, modality.row_precision, modality.centre)
        # Whole numbers can cancel exactly by chance.
        ours = None if recipe.support is None or not draft.found.fractional else recipe.support[features]
        alone = comparability.standardised_alone(name, moments, modality.shape[0], ours)
        review.note(alone if alone or design.n_keys else comparability.other_moments(name, moments, fitted, features))
    return modality, features
