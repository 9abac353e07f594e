"""Whether a query's values are of the kind, and on the scale, of its reference's."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy import ndarray

from ..assays.detection import are_fractional_counts
from ..assays.recipes import Recipe
from ..assays.scale import Scale, converted
from ..core.data.matrix import Moments
from ..core.data.modality import FittedModality
from ..core.projection import MIN_NEW_BATCH
from ..runtime.errors import InputError, spell
from ..runtime.log import logger
from .findings import Draft, Finding, Repair

MAX_NEGATIVE = 0.2
MAX_DISTANCE = 3
# Totals that differ by less than this factor give the same result.
SAME_TOTAL = 1.05
# The mix of cell types moves the typical feature's mean rate, or its spread, by less than these factors.
MAX_RATE_RATIO = 1.7
MAX_SPREAD_RATIO = 2.5
# In standard errors. A sample's mean or spread comes this close to a given one in under 1% of its features.
EXACT = 0.01
_ADVICE = "Check that both were normalised in the same way, or integrate and map raw counts."


def other_values(draft: Draft, recipe: Recipe) -> Finding | None:
    """Refuses values that the recipe cannot read."""
    name, chunks, found = draft.name, draft.source.chunks, draft.found
    if recipe.values == "counts" and found.fractional and are_fractional_counts(chunks, found):
        logger.info(f"{name}: the query's fractional values are taken for corrected counts")
    elif (recipe.values == "counts" and not found.is_whole) or (recipe.assay != "none" and found.negative):
        raise InputError(
            f"Modality {name!r}: the reference was raw counts, but the query is normalised (it has fractional or "
            f"negative values). Give the query's counts, in `X` or with {spell('layer')}."
        )
    # A few whole numbers can be chance.
    looks_like_counts = found.is_whole and found.above_one * found.row_nonzeros.sum() >= 3
    if recipe.scale is not None and recipe.scale.log_base and found.above_fifty:
        looks_like_counts |= are_fractional_counts(chunks, found)
    if recipe.values.endswith("fractional") and recipe.assay == "none" and looks_like_counts:
        raise InputError(
            f"Modality {name!r}: the reference was normalised, but the query looks like raw counts. "
            "Normalise the query in the same way, or integrate the reference from its counts."
        )
    if not recipe.values.startswith("signed") and found.negative > MAX_NEGATIVE:
        raise InputError(
            f"Modality {name!r}: the reference had no negative value, but {found.negative:.0%} of the query's are, as "
            "after scaling. Normalise the query in the same way as the reference."
        )
    if recipe.values == "whole" and found.fractional:
        return Finding(name, "other scale", "the reference held whole numbers and the query does not.", _ADVICE)
    return None


def other_total(name: str, theirs: Scale, ours: Scale, columns: ndarray, n_cells: int) -> Finding | None:
    """For normalised counts. `columns` are the query's places for our features, and the repair is of its `Chunks`."""
    matched = columns >= 0
    # A panel of some features may have been normalised alone, and then its total is not meant like ours.
    share = ours.means[matched].sum() / ours.means.sum(), theirs.means[columns[matched]].sum() / theirs.means.sum()
    if ours.total and theirs.total and min(share) > 0.8:
        if ours.log_base == theirs.log_base and 1 / SAME_TOTAL < theirs.total / ours.total < SAME_TOTAL:
            return None
        return Finding(
            name,
            "other total",
            f"the query was normalised to {theirs}, and the reference to {ours}.",
            "Normalise both alike.",
            Repair("The query is read on the reference's scale.", partial(converted, given=theirs, wanted=ours)),
        )
    if ours.log_base == theirs.log_base and n_cells >= MIN_NEW_BATCH:
        our_means, their_means = ours.means[matched], theirs.means[columns[matched]]
        # The features that hold most of the counts; the median among them ignores markers.
        common = (our_means >= np.quantile(our_means, 0.9)) & (their_means > 0)
        ratio = np.median(their_means[common] / our_means[common]) if common.sum() >= 20 else 1
        if not 1 / MAX_RATE_RATIO < ratio < MAX_RATE_RATIO:
            evidence = f"under the logarithm, the query is {ratio:.2g} times the reference."
            return Finding(name, "other scale", evidence, _ADVICE)
    return None


def other_moments(name: str, moments: Moments, fitted: FittedModality, features: ndarray) -> Finding | None:
    """For data that the user normalised. Even one cell lies only about one sd from the reference's mean."""
    noise, evidence = 1 / fitted.scale[features], None
    spread, seen = np.sqrt(1 + np.sum(fitted.loadings[features] ** 2, axis=1)) * noise, moments.observed > 0
    distance = np.linalg.norm(((moments.mean - fitted.mean[features]) / spread)[seen]) / np.sqrt(max(seen.sum(), 10))
    if distance > MAX_DISTANCE:
        evidence = f"the query's features lie {distance:.0f} standard deviations from the reference's."
    elif (varies := moments.support > MIN_NEW_BATCH / 3).sum() >= 10:
        # One cell type may show no more than the noise, and no mix of types much more than the whole spread.
        sd = np.sqrt(moments.variance[varies])
        low, high = np.median(sd / noise[varies]), np.median(sd / spread[varies])
        if low < 1 / MAX_SPREAD_RATIO or high > MAX_SPREAD_RATIO:
            evidence = f"the query's features vary {high:.2g} times as much as the reference's."
    return None if evidence is None else Finding(name, "other scale", evidence, _ADVICE)


def standardised_alone(name: str, moments: Moments, n_cells: int, ours: ndarray | None) -> Finding | None:
    """Means of 0 or variances of 1 that are more exact than those of any sample of other cells would be.

    The reference's own cells have them too. They are known by the `Moments.support` that is `ours`.
    """
    varies = moments.variance > 0
    if (
        ours is None
        or n_cells < 3
        or varies.sum() < 5
        or np.mean(np.isclose(moments.support, ours, 1e-4)[varies]) > 0.5
    ):
        return None
    n, mean, variance = n_cells * moments.observed[varies], moments.mean[varies], moments.variance[varies]
    off_one = np.minimum(np.abs(variance - 1), np.abs(variance * n / (n - 1) - 1)) * np.sqrt(moments.support[varies])
    # Scaling often cuts off large values, and then only the features without any stay exact.
    is_centred, is_scaled = (np.mean(off < EXACT) > 0.25 for off in (np.abs(mean) * np.sqrt(n / variance), off_one))
    if not is_centred and not is_scaled:
        return None
    return Finding(
        name,
        "standardised alone",
        f"the query was {'centred' if is_centred else 'scaled'} on its own cells, which hides how they differ from "
        "the reference's as a whole, as a sorted type or a cohort of cases does.",
        "Give both sides unscaled, or scale the query with the reference's means and standard deviations.",
    )
