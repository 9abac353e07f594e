"""Each modality's share of the information about a cell's state, which is its component of the mixture prior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..core.fitted import Model
from ..core.mixture.evidence import CELLS_AT_ONCE, Evidence, Sample, split
from ..core.mixture.posterior import Mixture, responsibilities

# Information about the factors decides only where there is none about states, as under a prior of one component.
TIE_BREAK = 1e-4


def _states(prior: Mixture, evidence: Evidence, used: ndarray) -> ndarray:
    """The components' probabilities (cells, K), had only the `used` modalities been measured."""
    columns = np.repeat(used, [block.shape[1] for block in evidence.precisions])
    return responsibilities(prior, replace(evidence, b=evidence.b * columns, codes=np.where(used, evidence.codes, -1)))


def _log_odds(shares: ndarray) -> ndarray:
    """Of each state against all others. The others are summed, since `1 - shares` would round to 0."""
    shares = shares.astype(float) + 1e-30
    return np.log(shares) - np.log(shares @ (1 - np.eye(shares.shape[-1])) + 1e-30)


def _about_states(prior: Mixture, evidence: Evidence, counted: ndarray) -> ndarray:
    """(cells, modalities): the weight of evidence, or how far a modality alone raises the log-odds of the cell's state.

    That state is known from all modalities together. Unlike an entropy, log-odds still differ between two modalities
    that are both fairly sure.
    """
    states, information = _states(prior, evidence, counted), np.zeros(evidence.codes.shape)
    for m in np.flatnonzero(counted):
        alone = _states(prior, evidence, np.arange(len(counted)) == m)
        information[:, m] = np.vecdot(states, _log_odds(alone) - _log_odds(prior.weights))
    return np.maximum(information, 0)


def _about_factors(prior: Mixture, evidence: Evidence) -> ndarray:
    """(cells, modalities): the information of a Gaussian channel with each cell's precision."""
    spread, columns = prior.gaussian().covariances[0], []
    for span, precisions, codes in zip(evidence.slices, evidence.precisions, evidence.codes.T, strict=True):
        by_code = np.linalg.slogdet(np.eye(precisions.shape[1]) + spread[span, span] @ precisions)[1] / 2
        columns.append(np.r_[by_code, 0][codes])
    return np.column_stack(columns)


def modality_shares(model: Model, sample: Sample) -> dict[str, ndarray]:
    """For each modality, its share in every cell. Fusion clusters are independent, so their information adds."""
    found: dict[str, ndarray] = {}
    for cluster, (prior, evidence) in enumerate(model.by_cluster(sample)):
        names = list(model.ranks(cluster))
        counted = np.array([not model.modalities[name].is_tag for name in names])
        steps = split(np.arange(len(evidence)), CELLS_AT_ONCE)
        information = np.vstack([_about_states(prior, evidence.take(rows), counted) for rows in steps])
        information += TIE_BREAK * _about_factors(prior, evidence)
        found |= dict(zip(names, (information * (counted & (evidence.codes >= 0))).T, strict=True))
    total = np.maximum(np.sum(list(found.values()), axis=0), 1e-300)
    return {name: found[name] / total for name in model.modalities}
