"""Each modality's part of the joint embedding: as the data earns it, or as the user sets it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .data.modality import Modality
from .embedding import Placement, fit_placements
from .fitted import Model
from .mixture.evidence import Sample
from .withheld import Halves, reproduced_shares

# Of the variance that the best modality earns, every other gets so much on trust: a rare type may show in it alone.
TRUST = 0.04


def with_placements(
    model: Model,
    sample: Sample,
    modalities: dict[str, Modality],
    halves: dict[str, Halves],
    rows: dict[str, ndarray],
    priorities: ndarray,
) -> Model:
    fitted, placements = dict(model.modalities), {}
    for cluster, (prior, evidence) in enumerate(model.by_cluster(sample)):
        shares = reproduced_shares(prior, sample, {name: halves[name] for name in model.ranks(cluster)})
        found = fit_placements(
            prior, evidence, [(modalities[name], rows[name], shares[name]) for name in shares], priorities
        )
        for name, (weights, placement, technical) in zip(shares, found, strict=True):
            counts = not fitted[name].is_tag
            fitted[name] = replace(fitted[name], weights=weights * counts, technical=technical if counts else None)
            placements[name] = placement.scaled(counts)
    earned = {name: placement.variance or 0 for name, placement in placements.items()}
    by = {name: np.sqrt(1 + TRUST * max(earned.values()) / (part or np.inf)) for name, part in earned.items()}
    return _scaled(replace(model, modalities=fitted), placements, by)


def _scaled(model: Model, placements: dict[str, Placement], by: dict[str, float]) -> Model:
    fitted = {name: replace(fitted, weights=fitted.weights * by[name]) for name, fitted in model.modalities.items()}
    placements = {name: placement.scaled(by[name]) for name, placement in placements.items()}
    return replace(model, modalities=fitted, placements=placements)


def with_shares(model: Model, wanted: dict[str, float]) -> Model:
    """With these shares of the embedding's variance, which itself stays.

    The other modalities split what is left as they would have split the whole. Without any, the shares are relative.
    """
    if not wanted or model.placements is None:
        return model
    earned = {name: share for name, share in model.shares.items() if share}
    if unused := [name for name, share in wanted.items() if share and name not in earned]:
        warn(f"{unused} are tags or have no factor, so their {spell('weights')} go to the other modalities.")
    shares = {name: share for name, share in wanted.items() if name in earned}
    others = {name: share for name, share in earned.items() if name not in shares}
    left = max(1 - sum(shares.values()), 0)
    shares |= {name: left * share / sum(others.values()) for name, share in others.items()}
    if not (total := sum(shares.values())):
        raise InputError(f"{spell('weights')} leave nothing to {list(earned)}, which alone have factors.", "weights")
    by = {name: float(np.sqrt(shares.get(name, 0) / total / earned.get(name, 1))) for name in model.modalities}
    return _scaled(model, model.placements, by)
