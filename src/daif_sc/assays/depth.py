"""How much of a modality each cell shows for technical reasons: its depth, or the background of its antibodies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..core.data.block import Block, split_missing
from ..core.data.matrix import column_moments
from ..core.data.modality import Modality
from ..io.container import Source
from .detection import declared_assay
from .recipes import Recipe
from .survey import Survey

# Centred measurements are negative half of the time, and centred sparse counts wherever they were zero.
MOSTLY_NEGATIVE = 2 / 3


def row_totals(block: Block) -> tuple[ndarray, None]:
    values, missing = split_missing(block)
    rows = values.row_sums()
    return rows if missing is None else rows / np.maximum(1 - missing.toarray().mean(1), 1e-3), None


def _row_positives(block: Block) -> tuple[ndarray, None]:
    return block.map(lambda values: 1.0 * (values > 0)).row_sums(), None


def _are_centred_counts(found: Survey, modality: Modality) -> bool:
    """As scaling and Pearson residuals leave sparse counts: a mean of zero, and yet mostly negative."""
    if found.negative < MOSTLY_NEGATIVE or modality.observed is not None:
        return False
    moments = column_moments(modality.chunks, modality.row_precision, modality.centre)
    return bool(np.mean(moments.mean**2 < 0.01 * moments.variance) > 0.5)


def _log_depth(recipe: Recipe, found: Survey, modality: Modality) -> ndarray | None:
    if recipe.assay == "adt":  # A few antibodies hold most of the counts, and the background shows in all.
        return modality.chunks.run(row_totals)[0]
    if recipe.uses_depth:
        return np.log1p(found.row_sums)
    if _are_centred_counts(found, modality):  # Those above zero were detected.
        return np.log1p(modality.chunks.run(_row_positives)[0])
    # Of counts that the user has normalised, the number of non-zeros still shows it.
    return np.log1p(found.row_nonzeros) if recipe.scale is not None and found.density < 0.5 else None


def with_depth(modality: Modality, recipe: Recipe, source: Source, found: Survey) -> Modality:
    if (log_depth := _log_depth(recipe, found, modality)) is None and declared_assay(source, by_type=False) == "adt":
        return replace(modality, background=modality.chunks.run(row_totals)[0])
    return replace(modality, log_depth=log_depth)
