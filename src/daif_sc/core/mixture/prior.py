"""Phase 3: empirical Bayes priors for the cells of a fusion cluster, and for the loadings of a modality."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from . import em
from .evidence import Evidence
from .posterior import Mixture, responsibilities
from .regularise import own_share, shrink_between_modalities, shrunk, smooth
from .search import STEPS_PER_SIZE, search, seed_mixture
from .subsample import SAMPLED_CELLS, subsample

# Features have no keys to draw a sample by, and rounding can change an evenly spaced one. So this bound is high.
MAX_FEATURES = 20_000
LEAST_MEAN_SQUARE = 0.1
OFFERED_COMPONENTS = 48, 256
MAX_LOADING_COMPONENTS = 10
ROWS_PER_COMPONENT = 10
UNTIED_STEPS = 2
# Of all covariances together. Beyond this they would be most of the time of a fit and of a query.
MAX_UNTIED_ENTRIES = 400_000
NPMLE_MAX_DIM = 10
NPMLE_ATOMS = 200


def _bic(evidence: Evidence, parameters: float) -> float:
    """What BIC charges for these parameters, in log-likelihood."""
    return parameters * np.log(len(evidence)) / 2


def _occam(evidence: Evidence, size: int) -> float:
    """BIC for a tied mixture, in which each mean is learnt from its own component's rows and not from all."""
    return size * (evidence.dim + 1) * np.log(len(evidence) / size + 1) / 2


def _affordable(evidence: Evidence, components: int) -> int:
    return max(1, min(components, len(evidence) // ROWS_PER_COMPONENT))


def _npmle(evidence: Evidence) -> Mixture:
    """Point masses that start on a fine partition of the rows, and are moved and weighted by EM."""
    start = seed_mixture(evidence, _affordable(evidence, NPMLE_ATOMS))
    start = replace(start, covariances=np.zeros_like(start.covariances))
    return em.fit(start, evidence, em.point_masses, max_steps=200, tolerance=2e-5)[0]


def _untied(evidence: Evidence, constraint: em.Constraint, parameters: float) -> Mixture:
    """By BIC among up to the cube root of the rows, as in the paper."""
    rough = evidence.with_common_precision()
    largest, cost = _affordable(evidence, int(np.cbrt(len(evidence)))), _bic(evidence, evidence.dim + 1 + parameters)
    prior = search(
        rough, largest, lambda size: cost * size, lambda tied: em.fit(tied.untied(), rough, constraint, max_steps=15)
    )[0]
    return em.fit(prior, evidence, constraint, max_steps=50)[0]


def _most_components(evidence: Evidence) -> int:
    """A modality needs a factor for every type that is no blend of others, so its rank says how many there may be."""
    widest = max(own.stop - own.start for own in evidence.slices)
    return _affordable(evidence, int(np.clip(2 * widest, *OFFERED_COMPONENTS)))


def _tied(evidence: Evidence, exact_steps: int = 5) -> tuple[Mixture, float]:
    prior = search(evidence.with_common_precision(), _most_components(evidence), partial(_occam, evidence))[0]
    return em.fit(prior, evidence, em.free, max_steps=exact_steps)


def fine_states(evidence: Evidence, keys: ndarray) -> ndarray:
    """Each row's shares (rows, states) in more states than the data may need, without those of a few rows."""
    sample = subsample(evidence, keys, SAMPLED_CELLS).with_common_precision()
    prior = em.fit(seed_mixture(sample, _most_components(sample)), sample, em.free, max_steps=STEPS_PER_SIZE)[0]
    shares = responsibilities(prior, evidence.with_common_precision())
    return shares[:, shares.sum(0) >= ROWS_PER_COMPONENT]


def _regularised(prior: Mixture, evidence: Evidence, *, keep_tied: bool) -> Mixture:
    return smooth(shrink_between_modalities(prior, evidence), evidence.with_common_precision(), keep_tied=keep_tied)


def _automatic(prior: Mixture, log_likelihood: float, evidence: Evidence) -> Mixture:
    """From a tied mixture, whose components get covariances of their own if those pay for themselves by AIC."""
    keep_tied = len(prior.weights) * evidence.dim**2 > MAX_UNTIED_ENTRIES
    if len(prior.weights) > 1 and not keep_tied:
        # A step costs a matrix inverse for each component and precision, so only the last sees the exact precisions.
        untied = em.fit(prior.untied(), evidence.with_common_precision(), shrunk, max_steps=UNTIED_STEPS)[0]
        statistics = em.expect(untied, evidence)
        untied, reached = em.maximise(untied, statistics, evidence, shrunk), statistics.log_likelihood
        freedom = own_share(len(evidence) * untied.weights, evidence.dim).sum() * evidence.dim * (evidence.dim + 1) / 2
        prior = untied if reached - log_likelihood > freedom else prior
    return _regularised(prior, evidence, keep_tied=keep_tied)


def fit_prior(evidence: Evidence, kind: str, keys: ndarray | None = None) -> Mixture:
    """Fit a prior of this `kind`. `keys` are the rows' uniform numbers for subsampling."""
    evidence = subsample(evidence, keys, SAMPLED_CELLS)
    if kind == "npmle":
        return _npmle(evidence)
    if kind == "isotropic":
        return _untied(evidence, em.isotropic, 1)
    if kind == "full":
        return _untied(evidence, em.free, evidence.dim * (evidence.dim + 1) / 2)
    return _tied(evidence)[0] if kind == "tied" else _automatic(*_tied(evidence), evidence)


def first_prior(evidence: Evidence, kind: str, keys: ndarray) -> tuple[Mixture, Mixture]:
    """The prior that AMP runs with, and the start for `final_prior`.

    The loadings gain nothing from covariances by component, which would be most of an iteration's work.
    """
    if kind != "auto":
        return (prior := fit_prior(evidence, kind, keys)), prior
    evidence = subsample(evidence, keys, SAMPLED_CELLS)
    tied = _tied(evidence, 1)[0]
    return _regularised(tied, evidence, keep_tied=True), tied


def final_prior(start: Mixture, evidence: Evidence, kind: str, keys: ndarray) -> Mixture:
    """The prior that a model keeps, given the evidence that AMP ended with."""
    if kind != "auto":
        return start
    evidence = subsample(evidence, keys, SAMPLED_CELLS)
    return _automatic(*em.fit(start, evidence, em.free, max_steps=3), evidence)


def fit_loading_prior(evidence: Evidence, kind: str) -> Mixture:
    """The prior of one loading matrix.

    Most features load on nothing and a few load heavily. So "auto" lets BIC choose between components that differ
    in location, and components that start alike but for their spread.
    """
    if kind != "auto":
        return fit_prior(evidence, kind)
    evidence = subsample(evidence, None, MAX_FEATURES)
    dim = evidence.dim
    prior, score = search(
        evidence, _affordable(evidence, MAX_LOADING_COMPONENTS), lambda size: _bic(evidence, size * (dim + 1))
    )
    candidates = [(prior, score - _bic(evidence, dim * (dim + 1) / 2))]
    for size in 2, 4:
        spreads = np.geomspace(0.1, 4, size)[:, None, None] * np.eye(dim)
        start = Mixture(np.full(size, 1 / size), np.zeros((size, dim)), spreads)
        prior, log_likelihood = em.fit(start, evidence, em.diagonal, max_steps=10, tolerance=3e-3)
        candidates.append((prior, log_likelihood - _bic(evidence, size * (2 * dim + 1))))
    return _spanning(max(candidates, key=lambda candidate: candidate[1])[0])


def _spanning(prior: Mixture) -> Mixture:
    """The loadings have a mean square of 1 in every direction. Where cells are few, a sample of the features can miss
    that, and a prior without a direction would make two factors one.
    """
    moments = prior.untied().covariances + prior.means[:, :, None] * prior.means[:, None]
    values, vectors = np.linalg.eigh(np.tensordot(prior.weights, moments, 1))
    lacking = (vectors * np.maximum(LEAST_MEAN_SQUARE - values, 0)) @ vectors.T
    return Mixture(prior.weights, prior.means, prior.covariances + lacking)
