"""A reference without its cells and batches, which can be given away."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..assays.recipes import Recipe
from ..core.data.modality import BatchEffects
from ..core.mixture.evidence import Sample
from ..core.mixture.posterior import Mixture
from ..core.novelty import FALSE_ALARMS, novelty
from ..heads.hazard import Hazard
from ..heads.predictor import Predictor
from ..io.names import names
from ..runtime.log import warn
from ..storage.abilities import drawn_cells
from ..storage.entry import load_predictor, predictor_names
from ..storage.predictors import Trained
from ..storage.reference import Reference

# The mean of a component with fewer cells than this would be little else than a cell's own factors.
MIN_COMPONENT_CELLS = 3
HAZARD_STEPS = 100


def _without_small_components(prior: Mixture, n_cells: int) -> Mixture:
    """Each joins the nearest other one."""
    weights, means, covariances, presence = prior.weights.copy(), prior.means.copy(), prior.covariances, prior.presence
    while len(weights) > 1 and weights[small := int(weights.argmin())] * n_cells < MIN_COMPONENT_CELLS:
        rest = np.delete(np.arange(len(weights)), small)
        near = rest[np.sum((means[rest] - means[small]) ** 2, axis=1).argmin()]
        weights[near] += weights[small]
        means[near] += (means[small] - means[near]) * weights[small] / max(weights[near], 1e-300)
        weights, means, covariances = weights[rest], means[rest], covariances if prior.is_tied else covariances[rest]
        presence = None if presence is None else presence[rest]
    return Mixture(weights, means, covariances, presence)


def _of_terms(effects: BatchEffects, terms: ndarray) -> BatchEffects:
    terms = terms[terms < len(effects.noise)]  # Tags have only the intercept.
    return BatchEffects(*(None if part is None else part[terms] for part in vars(effects).values()))  # type: ignore[arg-type]


def _unnamed(name: str, recipe: Recipe, is_tag: bool) -> Recipe:
    """Hashtags are often named for donors. They are a modality, or features of a panel that are not in use."""
    if not is_tag and (recipe.uses_depth or recipe.scale is not None):  # Unused features count toward the depth.
        return recipe
    is_read = np.isin(places := np.arange(len(recipe.features)), recipe.used) & (not is_tag)
    features = names(np.where(is_read, recipe.features, [f"{name} {j}" for j in places]))
    ids = names(np.where(is_read, recipe.ids, "") if len(recipe.ids) else [])
    symbols = None if recipe.symbols is None else names(np.where(is_read, recipe.symbols, ""))
    return replace(recipe, features=features, ids=ids, symbols=symbols)


def without_cells(reference: Reference, n_cells: int, kept: Sample | None) -> Reference:
    """Of a fit on so many cells, of which those `kept` tell how far real cells lie from ones drawn from the prior."""
    model, terms = reference.model, reference.terms
    if model.is_published:
        return reference
    shared = np.r_[0, terms.covariate_terms].astype(int)
    model = replace(
        model,
        modalities={
            name: replace(fitted, effects=_of_terms(fitted.effects, shared))
            for name, fitted in model.modalities.items()
        },
        priors=tuple(_without_small_components(prior, n_cells) for prior in model.priors),
        kept=None,
        state_shifts=(),
        spread=1.0,
    )
    if kept is not None:
        scores = novelty(model, drawn_cells(model), kept, {}, np.arange(kept.n_cells)).score
        model = replace(model, spread=max(float(np.quantile(scores, 1 - FALSE_ALARMS)), 1.0))
    recipes = {name: _unnamed(name, reference.recipes[name], found.is_tag) for name, found in model.modalities.items()}
    terms = replace(terms, batches={key: labels[:0] for key, labels in terms.batches.items()})
    return replace(reference, recipes=recipes, terms=terms, model=model, pairs=None)


def _on_grid(predictor: Predictor) -> Predictor:
    """The times of a baseline hazard are the patients' own."""
    if (hazard := predictor.hazard) is None:
        return predictor
    times = np.linspace(0, float(f"{hazard.times[-1]:.2g}"), HAZARD_STEPS + 1)[1:]
    return replace(predictor, hazard=Hazard(times, hazard.at(times)))


def published_predictors(mdata: MuData, reference: Reference, n_cells: int, key: str) -> dict[str, Trained]:
    """All but those that hold the labels of a column of batches or donors."""
    stored = {name: load_predictor(mdata, key, name) for name in predictor_names(mdata, key)}
    if reference.model.is_published:
        return stored
    private, found = {*reference.terms.batches, *(trained.groups for trained in stored.values() if trained.groups)}, {}
    tags = {name for name, fitted in reference.model.modalities.items() if fitted.is_tag}
    for name, trained in stored.items():
        labelled = [covariate.name for covariate in trained.covariates or () if covariate.levels is not None]
        columns = sorted(private.intersection([*labelled, *(trained.target if trained.predictor.classes.size else ())]))
        # The sample split of release 0.3 reads tags, by their names.
        columns += sorted(tags.intersection(trained.reference.recipes if trained.reference else ()))
        if columns:
            warn(f"The predictor {name!r} is left out of the model, since it holds the labels of {columns}.")
            continue
        found[name] = replace(
            trained,
            predictor=_on_grid(trained.predictor),
            by_group=trained.by_group and replace(trained.by_group, predictor=_on_grid(trained.by_group.predictor)),
            covariates=trained.covariates and tuple(replace(each, limits=None) for each in trained.covariates),
            reference=trained.reference and without_cells(trained.reference, n_cells - trained.n_labelled, None),
        )
    return found
