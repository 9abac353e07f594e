"""Factors that a modality cannot find by itself, with loadings that are carried over from its partner's features.

The partner's profiles, handed to the paired features, are directions that owe nothing to this modality's noise. Along
those that are right, its cells vary more than they do along the same profiles with the pairs shuffled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag

from ..data.modality import CellNoise
from ..data.tall import inner, times
from ..mixture.evidence import Evidence
from ..mixture.posterior import plain_factors
from ..settings import Settings
from ..spectral.estimate import MAX_RANK, Estimate, orientation
from ..spectral.svd import orthonormal
from .profiles import Pairing, Side

# Shuffled directions, from which the noise of a variance is measured.
NULL_DIRECTIONS = 48
# In its sd: the excess of variance that the leading directions must have together.
CLEARANCE = 5


def _beyond(estimate: Estimate, carried: ndarray) -> tuple[ndarray, Evidence]:
    """The `carried` loadings' principal axes, made orthonormal to the modality's own; and the evidence along them.

    What its own loadings hold is taken out through their evidence, which is free of each cell's pull on them.
    """
    matrix, loadings = estimate.matrix, estimate.loadings
    axes, sizes, _ = np.linalg.svd(carried, full_matrices=False)
    axes = axes[:, sizes >= 1e-3 * sizes[0]]
    overlap = np.linalg.solve(inner(loadings, loadings), inner(loadings, axes))
    new = axes - times(loadings, overlap)
    turn = np.linalg.inv(np.linalg.cholesky(inner(new, new) + 1e-6 * np.eye(new.shape[1]))).T
    b = matrix.dot(times(axes, turn)) * matrix.amplitude[:, None].astype(np.float32)
    along = Evidence.scaled(b, np.eye(len(turn)), matrix.amplitude**2)
    return times(new, turn), replace(along, b=along.b - times(estimate.evidence.b, overlap @ turn))


def _variances(along: Evidence) -> ndarray:
    """Of each direction, with every cell at the same noise."""
    codes = along.codes[:, 0]
    return np.var(along.b[codes >= 0] / np.sqrt(along.precisions[0][codes[codes >= 0], :1, 0]), axis=0)


def _lent_profiles(lender: Side, evidence: Evidence) -> ndarray:
    """On whitened factors, and without what all features share, which is depth."""
    rows = np.flatnonzero(evidence.codes[:, 0] >= 0)
    factors = plain_factors(evidence)[rows]
    profiles = lender.profiles(orthonormal(factors - factors.mean(0)), rows)
    return profiles - profiles.mean(0)


def _at_noise(estimate: Estimate, noise: float) -> Estimate:
    """On the scale on which this variance is 1. Rare features, which carry most of a pairing, have less."""
    found, evidence = estimate.decomposition, estimate.evidence
    assert found is not None
    cell_noise = CellNoise(found.cell_noise.features / noise, found.cell_noise.prior_features / noise)
    return replace(
        estimate,
        matrix=replace(estimate.matrix, scale=estimate.matrix.scale / np.sqrt(noise)),
        loadings=estimate.loadings / noise**0.5,
        loading_scale=estimate.loading_scale / np.sqrt(noise),
        strength=estimate.strength / noise,
        evidence=Evidence(evidence.b / noise, (evidence.precisions[0] / noise,), evidence.codes),
        decomposition=replace(found, cell_noise=cell_noise),
    )


def _carry(estimate: Estimate, side: Side, profiles: ndarray, limit: int, seed: int) -> Estimate:
    """With any further factors, up to the rank `limit`."""
    members, rng = side.used[has := np.flatnonzero(side.used.sum(1))], np.random.default_rng(seed)
    # With hardly more features than factors, shuffled profiles span the same directions.
    if len(has) < 2 * (estimate.rank + profiles.shape[1]):
        return estimate
    directions, along = _beyond(estimate, members.T @ profiles[has])
    shuffled = (members.T @ profiles[rng.permutation(has)] for _ in range(1 + NULL_DIRECTIONS // max(along.dim, 6)))
    null = np.concatenate([_variances(_beyond(estimate, carried)[1]) for carried in shuffled])
    excess = (_variances(along) - null.mean()) / (null.std() + 1e-12)
    # The axes come strongest first, so only their number is chosen.
    count = int(np.argmax(np.cumsum(np.r_[0, excess - 1][: limit - estimate.rank + 1])))
    if np.max(np.cumsum(excess) / np.sqrt(np.arange(along.dim) + 1)) < CLEARANCE or not count:
        return estimate
    signal, b = np.maximum(excess[:count], 1) * null.std(), along.b[:, :count]
    scale, old, multiples = np.sqrt(signal) * orientation(b), estimate.evidence, along.precisions[0][:, 0, 0]
    blocks = [block_diag(block, np.diag(signal * by)) for block, by in zip(old.precisions[0], multiples, strict=True)]
    b, strength = np.hstack([old.b, b * scale], dtype=np.float32), np.r_[estimate.strength, signal]
    wider = replace(
        estimate,
        scores=b / np.sqrt(strength * (1 + strength), dtype=np.float32),
        loadings=np.hstack([estimate.loadings, directions[:, :count] * scale], dtype=np.float32),
        loading_scale=np.r_[estimate.loading_scale, np.sqrt(signal / len(directions))],
        strength=strength,
        evidence=Evidence(b, (np.array(blocks),), old.codes),
        amp=None,
        n_held=estimate.n_borrowed + count,
    )
    return _at_noise(wider, min(float(null.mean()), 1))


def carry(
    estimates: dict[str, Estimate], pairings: Sequence[Pairing], takers: set[str], settings: Settings
) -> dict[str, Estimate]:
    """The estimates of those `takers` that gain factors. No pass of AMP may follow, so they have no input for it."""
    found: dict[str, Estimate] = {}
    for side, lender in (order for pairing in pairings for order in (pairing, pairing[::-1])):
        estimate, limit = found.get(side.name, estimates[side.name]), settings.options[side.name].rank or MAX_RANK
        has_room = estimate.decomposition is not None and estimate.rank < limit
        if side.name in takers and has_room and estimates[lender.name].evidence.dim:
            profiles = _lent_profiles(lender, estimates[lender.name].evidence)
            if (wider := _carry(estimate, side, profiles, limit, settings.seed)).rank > estimate.rank:
                found[side.name] = wider
    return found
