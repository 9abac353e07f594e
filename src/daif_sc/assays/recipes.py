"""Recipes for raw counts, and the choice of features. A fitted recipe treats each new cell on its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..core.data.block import Block, compact, logged, split_missing
from ..core.data.chunks import Chunks
from ..core.data.design import Design
from ..core.data.matrix import column_moments
from ..core.data.modality import Modality
from ..core.mixture.evidence import quantise
from ..io.container import Source
from ..runtime.errors import InputError, spell
from ..runtime.log import logger
from .detection import are_fractional_counts
from .features import MIN_CELLS, candidates, variable
from .scale import Scale, find_scale
from .survey import Survey


@dataclass(frozen=True)
class Recipe:
    """How one modality's matrix becomes normalised values of the features in use.

    `assay` is "none" for data that is used as it is. `shares` is each feature's part of a cell's depth, so that
    the depth of a cell that lacks some features can be worked out; `depth` is the median.
    `values` says what the reference held: "counts", or other "whole" or "fractional" numbers, maybe "signed ...".
    `zero_is_empty` says that a row of zeros is a failed measurement, and not a cell that is negative for everything.
    `ids` and `symbols` are the features' other names, if the reference had any, and `detected` the share
    of cells that show each.
    `scale` is for counts that the user normalised. A model that does not measure each cell's noise
    `weighs_by_depth` instead. Of other data, the `support` of the features in use recognises the reference's own cells.
    """

    assay: str
    values: str
    features: ndarray
    used: ndarray
    shares: ndarray
    depth: float
    zero_is_empty: bool
    ids: ndarray
    detected: ndarray
    scale: Scale | None
    weighs_by_depth: bool = False
    support: ndarray | None = None
    symbols: ndarray | None = None

    @property
    def uses_depth(self) -> bool:
        return self.assay in ("rna", "atac")


def normalise(assay: str, columns: ndarray, block: Block, inverse_size: ndarray) -> Block:
    block = (block.signs() if assay == "atac" else block).select(columns)
    if assay in ("rna", "atac"):
        block = block.scale_rows(inverse_size)
    return block if assay == "none" else logged(block)


def _missing_weight(weights: ndarray, block: Block) -> tuple[ndarray, None]:
    missing = split_missing(block)[1]
    return (block.row_sums() * 0 if missing is None else missing.dot(weights[:, None])[:, 0].astype(float)), None


def depths(assay: str, chunks: Chunks, found: Survey, shares: ndarray) -> ndarray:
    """Each cell's depth, as it would be with all of the reference's features."""
    covered = shares.sum() - (chunks.run(partial(_missing_weight, shares))[0] if found.row_missing.any() else 0)
    return (found.row_nonzeros if assay == "atac" else found.row_sums) / np.maximum(covered, 1e-9)


def apply(recipe: Recipe, source: Source, found: Survey, shares: ndarray, columns: ndarray, design: Design) -> Modality:
    """Normalise the source's `columns`. `found` and `shares` describe all of its columns, `design` its rows."""
    size = np.ones(source.chunks.n_rows)
    if recipe.uses_depth:
        size = depths(recipe.assay, source.chunks, found, shares) / recipe.depth
    elif recipe.zero_is_empty and shares.sum() > 0.5:
        size = (found.row_nonzeros > 0).astype(float)
    inverse = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    chunks = source.chunks.then(partial(normalise, recipe.assay, columns), inverse).then(compact)
    row_precision = quantise(np.sqrt(size)) if recipe.weighs_by_depth else np.sign(size)
    observed = None
    if found.column_missing[columns].any():
        observed = 1 - chunks.run(partial(_missing_weight, np.ones(len(columns))))[0] / len(columns)
        row_precision = row_precision * (observed > 0)
    centre = found.column_means[columns] if recipe.assay == "none" else np.zeros(len(columns))
    is_relative = recipe.uses_depth or bool(recipe.scale and recipe.scale.total)
    return Modality(chunks, centre, source.cells, row_precision, design, observed, recipe.uses_depth, is_relative)


def describe(source: Source, found: Survey, assay: str) -> Recipe:
    """All of a recipe but the features to use."""
    totals = found.column_nonzeros if assay in ("atac", "none") else found.column_sums
    means = totals / np.maximum(source.chunks.n_rows - found.column_missing, 1)
    shares = means / max(means.sum(), 1e-300)
    known = depths(assay, source.chunks, found, shares)[found.row_nonzeros > 0]
    depth = float(np.median(known)) if len(known) else 1.0
    values = ("signed " if found.negative else "") + ("fractional" if found.fractional else "whole")
    if assay != "none" and (found.is_whole or are_fractional_counts(source.chunks, found)):
        values = "counts"
    zero_is_empty = found.zero_is_empty(values == "counts")
    detected = found.column_nonzeros / (found.column_cells + 1)
    scale = find_scale(source.chunks, found) if assay == "none" else None
    about = shares, depth, zero_is_empty, source.ids, detected, scale
    return Recipe(assay, values, source.features, np.zeros(0, int), *about, symbols=next(iter(source.symbols), None))


def _check_size(name: str, modality: Modality) -> None:
    if modality.shape[0] < MIN_CELLS:
        raise InputError(
            f"Modality {name!r} has only {modality.shape[0]} cells with data; at least {MIN_CELLS} are "
            f"needed. Leave it out with {spell('modalities')}."
        )


def _surely_vary(found: Survey, columns: ndarray) -> bool:
    """Whether each of these features, which some cells show, is zero in another cell that has data."""
    shown = found.column_nonzeros[columns] + found.column_missing[columns]
    return bool(shown.max() < np.count_nonzero(found.row_nonzeros))


def fit_recipe(
    recipe: Recipe,
    source: Source,
    found: Survey,
    mask: ndarray,
    is_automatic: bool,
    design: Design,
    paired: ndarray | None,
) -> tuple[Recipe, Modality]:
    """Choose a recipe's features, and apply it. If `is_automatic`, the assay's rule chooses within the `mask`."""
    assay, rule = recipe.assay, recipe.assay if is_automatic else "none"
    if recipe.values == "counts" and found.fractional:
        logger.info(
            f"{source.name}: fractional values are taken for counts; "
            f"{spell('normalize', None, source.name)} would use them as they are"
        )
    used = candidates(found, mask, rule, paired)
    if len(used):
        modality = apply(recipe, source, found, recipe.shares, used, design)
        _check_size(source.name, modality)
        # Only genes are mostly dropped here. Other features are kept at once, which saves a pass over the input.
        modality = modality if rule == "rna" else modality.cached()
        kept = np.arange(len(used))
        if rule == "rna" or assay == "none" or not _surely_vary(found, used):
            kept = variable(moments := column_moments(modality.chunks, modality.row_precision, modality.centre), rule)
            recipe = replace(recipe, support=moments.support[kept].astype(np.float32) if assay == "none" else None)
    if not len(used) or not len(kept):
        raise InputError(
            f"Modality {source.name!r} has no feature that varies. Leave it out with {spell('modalities')}."
        )
    if len(kept) < len(used):
        modality = apply(recipe, source, found, recipe.shares, used[kept], design)
    return replace(recipe, used=used[kept]), modality.cached()
