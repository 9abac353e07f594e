"""What the default prior does beyond maximum likelihood."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from . import em
from .evidence import Evidence
from .posterior import Mixture, responsibilities

# Removing all of the chance correlation, not half, imputed one modality from another a little worse on bulk data.
CHANCE_SHARE = 0.5
# Components that share a smaller part of their rows than this have a valley between them.
TOUCHING = 0.03
WIDENINGS = (4, 2, 1)
# Of all covariances together. Beyond this they would be most of the time of a fit and of a query.
MAX_UNTIED_ENTRIES = 400_000
# The log-likelihood a row that a smoother prior may cost.
SMOOTHING_TOLERANCE = 0.04


def shrink_between_modalities(prior: Mixture, evidence: Evidence) -> Mixture:
    """Lower the covariances between modalities by the share of their canonical correlations that chance explains."""
    spread = prior.within + evidence.least_noise
    chance = found = 0.0
    for (i, a), (j, b) in combinations(enumerate(evidence.slices), 2):
        if shared := np.count_nonzero((evidence.codes[:, [i, j]] >= 0).all(1)):
            found += shared * np.sum(
                np.linalg.solve(spread[a, a], spread[a, b]).T * np.linalg.solve(spread[b, b], spread[b, a])
            )
            chance += spread[a, b].size
    factor = np.full(spread.shape, max(0, 1 - CHANCE_SHARE * chance / found) if found else 1.0, float)
    for columns in evidence.slices:
        factor[columns, columns] = 1
    return replace(prior, covariances=prior.covariances * factor)


def smooth(prior: Mixture, evidence: Evidence) -> Mixture:
    """Widen each component towards those that it shares rows with, as far as the likelihood allows.

    Through noise, a string of beads fits a trajectory as well as a thread does, and would then pull the cells into
    beads. Distinct states share no rows, or lose likelihood, and so stay as they are. Many components in many
    dimensions all get the mean widening.
    """
    shares = responsibilities(prior, evidence)
    shared = (shares.T * evidence.row_weights) @ shares
    shared /= shared.sum(1, keepdims=True) + 1
    shared *= np.minimum(1, shared / TOUCHING) ** 2
    # The sum over pairs of the outer products of their steps, without an array of all the steps.
    links = prior.weights[:, None] * shared
    bridges = (prior.means.T @ (np.diag(links.sum(0) + links.sum(1)) - links - links.T) @ prior.means)[None]
    if np.sum(bridges * evidence.ceiling) < 0.1:
        return prior
    if prior.means.size * evidence.dim <= MAX_UNTIED_ENTRIES:
        steps = prior.means - prior.means[:, None]
        bridges = (steps.mT * shared[:, None]) @ steps
    lowest = em.log_likelihood(prior, evidence) - SMOOTHING_TOLERANCE * len(evidence)
    wider = (replace(prior, covariances=prior.covariances + amount * bridges) for amount in WIDENINGS)
    return next((candidate for candidate in wider if em.log_likelihood(candidate, evidence) > lowest), prior)
