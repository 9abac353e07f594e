"""Phase 3: the empirical Bayes prior of the cells of a fusion cluster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from . import em
from .evidence import Evidence
from .posterior import Mixture
from .regularise import shrink_between_modalities, smooth
from .search import search
from .states import OFFERED_COMPONENTS, occam, seed_mixture

NPMLE_MAX_DIM = 10
NPMLE_ATOMS = 200


def bic(evidence: Evidence, parameters: float) -> float:
    """What BIC charges for these parameters, in log-likelihood."""
    return parameters * np.log(len(evidence)) / 2


def _npmle(evidence: Evidence) -> Mixture:
    """Point masses that start on a fine partition of the rows, and are moved and weighted by EM."""
    start = seed_mixture(evidence, NPMLE_ATOMS)
    start = replace(start, covariances=np.zeros_like(start.covariances))
    return em.fit(start, evidence, em.point_masses, max_steps=200, tolerance=2e-5)[0]


def _untied(evidence: Evidence, constraint: em.Constraint, parameters: float) -> Mixture:
    """By BIC among up to the cube root of the rows, as in the paper."""
    rough, cost = evidence.rough, bic(evidence, evidence.dim + 1 + parameters)
    start = seed_mixture(rough, int(np.cbrt(len(evidence))))
    prior = search(
        rough, start, lambda size: cost * size, lambda tied: em.fit(tied.untied(), rough, constraint, max_steps=15)
    )[0]
    return em.fit(prior, evidence, constraint, max_steps=50)[0]


def fit_prior(evidence: Evidence, kind: str, start: Mixture | None = None) -> Mixture:
    """Fit a prior of this `kind`. A tied one is merged down from the `start`, if there is any."""
    if kind == "npmle":
        return _npmle(evidence)
    if kind == "isotropic":
        return _untied(evidence, em.isotropic, 1)
    if kind == "full":
        return _untied(evidence, em.free, evidence.dim * (evidence.dim + 1) / 2)
    rough = evidence.rough
    tied = search(rough, start or seed_mixture(rough, OFFERED_COMPONENTS[0]), partial(occam, evidence))[0]
    tied = em.maximise(tied, em.expect(tied, evidence), evidence, em.free)
    return tied if kind == "tied" else smooth(shrink_between_modalities(tied, evidence), rough)
