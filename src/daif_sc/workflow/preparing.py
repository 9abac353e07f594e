"""From a reference's or a query's matrix to a `Modality`: the checks and repairs of `assays`, in their order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..assays import padding
from ..assays.cells import check_droplets
from ..assays.comparability import check_values, on_scale
from ..assays.detection import choose_assay
from ..assays.features import users_mask
from ..assays.matching import match_features
from ..assays.peaks import check_common_peaks
from ..assays.recipes import Recipe, apply, fit_recipe
from ..assays.scale import find_scale
from ..assays.survey import MAX_PANEL, Survey, survey
from ..assays.tags import is_tag, tag_features
from ..core.data.block import Block, map_values, split_missing
from ..core.data.design import Design
from ..core.data.matrix import column_moments
from ..core.data.modality import Modality
from ..io.container import Source
from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import logger
from .plan import Reading

# Centred measurements are negative half of the time, and centred sparse counts wherever they were zero.
MOSTLY_NEGATIVE = 2 / 3


def _repair_batches(source: Source, found: Survey, design: Design, labels: list[str]) -> tuple[Source, Survey, ndarray]:
    """Deal with zeros that pad a batch. Also returns which features are to be left out."""
    batch = design.groups()
    absent = padding.padded_in_batches(source.chunks, found, batch)
    first_rows = np.unique(batch, return_index=True)[1][absent.any(1)]
    padded = [" and ".join(labels[term] for term in design.batches[:, row]) for row in first_rows]
    lacking, where = np.asarray(absent.any(0)), f"the batches {examples(padded)}"
    if not lacking.any():
        return source, found, lacking
    # NaN makes blocks dense and the fit slow, and a wide modality can spare some features.
    if len(lacking) > MAX_PANEL and found.column_nonzeros[lacking].sum() < found.column_nonzeros.sum() / 2:
        padding.report_padding(source.name, source.features[lacking], where, "are left out for all cells")
        source = replace(source, chunks=source.chunks.zero(lacking))
        return source, survey(source.name, source.chunks), lacking
    padding.report_padding(source.name, source.features[lacking], where, "count as absent there")
    source = replace(source, chunks=padding.as_missing(source.chunks, absent, batch))
    return source, survey(source.name, source.chunks), np.zeros_like(lacking)


def _row_totals(block: Block) -> tuple[ndarray, None]:
    values, missing = split_missing(block)
    rows = values.row_sums()
    return rows if missing is None else rows / np.maximum(1 - missing.toarray().mean(1), 1e-3), None


def _row_positives(block: Block) -> tuple[ndarray, None]:
    return map_values(block, lambda values: 1.0 * (values > 0)).row_sums(), None


def _are_centred_counts(found: Survey, modality: Modality) -> bool:
    """As scaling and Pearson residuals leave sparse counts: a mean of zero, and yet mostly negative."""
    if found.negative < MOSTLY_NEGATIVE or modality.observed is not None:
        return False
    moments = column_moments(modality.chunks, modality.row_precision, modality.centre)
    return bool(np.mean(moments.mean**2 < 0.01 * moments.variance) > 0.5)


def _log_depth(recipe: Recipe, found: Survey, modality: Modality) -> ndarray | None:
    if recipe.assay == "adt":  # A few antibodies hold most of the counts, and the background shows in all.
        return modality.chunks.run(_row_totals)[0]
    if recipe.uses_depth:
        return np.log1p(found.row_sums)
    if _are_centred_counts(found, modality):  # Those above zero were detected.
        return np.log1p(modality.chunks.run(_row_positives)[0])
    # Of counts that the user has normalised, the number of non-zeros still shows it.
    return np.log1p(found.row_nonzeros) if recipe.scale is not None and found.density < 0.5 else None


def prepare_reference(source: Source, reading: Reading, design: Design, labels: list[str]) -> tuple[Recipe, Modality]:
    """`design` has the source's rows, and `labels` name its terms."""
    mask, found = users_mask(source, reading.mask_var), survey(source.name, source.chunks)
    assay = choose_assay(source, found, reading.normalize)
    tags = reading.may_be_tag and is_tag(source, assay != "none")
    usable = np.ones(len(source.var), bool)
    if not tags:
        if assay in ("rna", "atac"):
            check_droplets(source.name, found.row_sums)
        if check_common_peaks(source, found) and design.groups().any():
            source, found, lacking = _repair_batches(source, found, design, labels)
            usable &= ~lacking
        if assay == "adt":
            padding.check_stray_zeros(source, found)
        if reading.mask_var == "auto" and 0 < (hashtags := tag_features(source)).sum() < len(usable):
            logger.info(
                f"{source.name}: left out the sample tags {examples(source.features[hashtags])}; "
                f"{spell('mask_var', None, source.name)} keeps them"
            )
            usable &= ~hashtags
    # Tags are often all that tells the batches apart.
    design = Design.intercept(len(design)) if tags else design
    is_automatic = mask is None and reading.mask_var == "auto"
    recipe, modality = fit_recipe(source, found, assay, usable if mask is None else usable & mask, is_automatic, design)
    return recipe, replace(modality, is_tag=tags, log_depth=_log_depth(recipe, found, modality))


def _matched(recipe: Recipe, source: Source) -> tuple[Source, ndarray]:
    """The query's values of the reference's features, on its scale; and which of its features those are."""
    columns, chunks = match_features(recipe, source), source.chunks
    if recipe.scale is not None:
        # The query's total is over all of its own features, of which unknown ones may hold anything.
        theirs = find_scale(chunks, survey(source.name, chunks, allow_infinite=True))
        chunks = chunks if theirs is None else on_scale(source.name, chunks, theirs, recipe.scale, columns)
    return replace(source, chunks=chunks.select(columns[columns >= 0])), np.flatnonzero(columns >= 0)


def prepare_query(source: Source, recipe: Recipe, design: Design, is_tag: bool) -> tuple[Modality, ndarray]:
    """The query's modality, and the places of its columns among the features that the model uses."""
    (source, present), batch = _matched(recipe, source), design.groups()
    design = Design.intercept(len(design)) if is_tag else design
    found = survey(source.name, source.chunks)
    check_values(recipe, source.name, source.chunks, found)
    if recipe.uses_depth and not is_tag:
        check_droplets(source.name, found.row_sums)
    absent = padding.padded_in_query(source.chunks, found, batch, recipe.detected[present]) & (not is_tag)
    if absent.any():
        everywhere = absent[np.unique(batch)].all(0)
        where = "a batch of the query" if absent[:, ~everywhere].any() else "the query"
        padding.report_padding(source.name, recipe.features[present[absent.any(0)]], where, "count as absent")
        chunks = padding.as_missing(source.chunks.select(np.flatnonzero(~everywhere)), absent[:, ~everywhere], batch)
        source, present = replace(source, chunks=chunks), present[~everywhere]
        found = survey(source.name, source.chunks)
    features = np.flatnonzero(np.isin(recipe.used, present))
    if not len(features):
        raise InputError(f"Modality {source.name!r}: all features that the model uses are zero. Leave it out.")
    return apply(
        recipe, source, found, recipe.shares[present], np.searchsorted(present, recipe.used[features]), design
    ), features
