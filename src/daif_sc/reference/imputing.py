"""What `impute` does beyond the posterior: adding ridges on other modalities' features, and removing background.

The ridges are fitted when asked for, from the reference's own matrices: stored, they would hold a coefficient for every
pair of features, and every integration would pay for it.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy import ndarray

from ..assays.background import Background, are_controls
from ..core.data.sampling import sampled
from ..heads.features import Features
from ..heads.imputation import Imputer
from ..heads.latents import Latents, factor_columns
from ..heads.residual import affordable_cells
from ..heads.target import MIN_LABELLED
from ..io.container import cell_priorities
from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import logger
from ..storage.reference import Reference
from .mapping import Query
from .rereading import OwnData, features_of

MAX_CELLS = 5000
# The ridges are tuned on this many features, whichever are asked for, so a feature's values do not depend on others.
TUNING_FEATURES = 250
FEATURES_PER_STEP = 512


def background_of(reference: Reference, name: str) -> Background:
    """From the prior alone, so that a model without cells has it too, and a cell's values do not depend on others."""
    recipe, fitted, prior = reference.recipes[name], reference.model.modalities[name], reference.model.marginal(name)
    if recipe.assay != "adt":
        raise InputError(
            f"{spell('remove_background')} is for counts of antibodies, and modality {name!r} was integrated with the "
            f"recipe {recipe.assay!r}. If it holds antibodies, integrate their counts with "
            f"{spell('normalize', 'adt', name)}.",
            "remove_background",
        )
    features, loadings = recipe.features[recipe.used], fitted.loadings / fitted.scale[:, None]
    within = loadings @ np.tensordot(prior.weights, prior.untied().covariances, 1) @ loadings.T
    found = Background.of(fitted.reconstruct(prior.means), prior.weights, within, is_control := are_controls(features))
    controls = (
        f"the controls {examples(features[is_control], 12)}" if is_control.any() else "no control among the names"
    )
    kept = f"; every cell seems to carry {examples(features[found.everywhere], 12)}" * bool(found.everywhere.any())
    logger.info(f"{name}: background from the lowest cell states, with {controls}{kept}")
    return found


def improve(
    values: ndarray, target: str, chosen: ndarray, query: Query | OwnData, factors: ndarray, data: OwnData
) -> None:
    """Change `values` (cells, `chosen` features of `target`) in place, for the cells that lack that modality.

    `factors` are the query's posterior means, and `data` holds the reference's cells.
    """
    model = data.reference.model
    fitted = model.modalities[target]
    if not (partners := [name for name in model.ranks(model.clusters[target]) if name != target]):
        return
    # A narrow panel goes first: it learns from fewer cells, and leaves less for a wide modality to chase.
    partners.sort(key=lambda name: len(model.modalities[name].loadings))
    has = np.column_stack([query.sample.measured(name) for name in partners])
    has[query.sample.measured(target)] = False
    for pattern in np.unique(has[has.any(1)], axis=0):
        cells, names = np.flatnonzero((has == pattern).all(1)), list(compress(partners, pattern))
        if (trained := _train(data, target, names)) is None:
            continue
        imputer, observed = trained
        read = [_features(query, data.reference, name, cells, factors[cells, model.columns[name]]) for name in names]
        if len(sources := [part for part in read if part is not None]) < len(read):
            continue
        logger.info(f"{target}: added ridges on the features of {', '.join(names)} for {len(cells)} cells")
        for first in range(0, len(chosen), FEATURES_PER_STEP):
            step = slice(first, first + FEATURES_PER_STEP)
            ridges, coefficients = imputer.coefficients(observed.values(chosen[step]))
            if fitted.n_borrowed and not data.reference.abilities.fits_ridge_share:
                ridges = 0 * ridges  # Its means were shrunk, and the intercept would put their noise back.
            for source, slopes in zip(sources, coefficients, strict=True):
                ridges = ridges + source.product(slopes)
            replaced = imputer.share * (values[cells, step] - fitted.mean[chosen[step]])
            values[cells, step] += ridges / fitted.scale[chosen[step]] - replaced


def _features(
    data: Query | OwnData, reference: Reference, name: str, cells: ndarray, factors: ndarray
) -> Features | None:
    """With their batches' shifts by state left in, so that a stored model imputes the values that it always did."""
    found = features_of(data, reference, name, cells, factors)
    return found and replace(found, whitened=replace(found.whitened, state_shifts=None))


def _train(data: OwnData, target: str, sources: list[str]) -> tuple[Imputer, Features] | None:
    """An imputer, and the target's values in the reference's cells that it was fitted on.

    Those have all of these modalities, and are as many as the widest source affords.
    """
    model, priorities = data.reference.model, cell_priorities(data.mdata, data.reference.parameters["rng"])
    paired = np.all([data.sample.measured(name) for name in (target, *sources)], axis=0)
    size = min(MAX_CELLS, *(affordable_cells(len(model.modalities[name].loadings)) for name in sources))
    if len(cells := sampled(priorities, size, paired)) < MIN_LABELLED:
        return None
    latents, columns = Latents.of(model, data.sample, cells), factor_columns(model)
    read = [_features(data, data.reference, name, cells, latents.mean[:, columns[name]]) for name in (target, *sources)]
    whole = [part for part in read if part is not None and len(part.whitened.features) == len(part.loadings)]
    if len(whole) < len(read):
        return None
    observed, width = whole[0], len(whole[0].loadings)
    tuning = np.linspace(0, width - 1, min(width, TUNING_FEATURES)).astype(int)
    posterior = None
    if data.reference.abilities.fits_ridge_share:
        posterior = latents.only(np.isin(list(columns), sources)).mean[:, columns[target]] @ observed.loadings[tuning].T
    imputer = Imputer.fit(whole[1:], observed.values(tuning), posterior)
    return None if imputer is None else (imputer, observed)
