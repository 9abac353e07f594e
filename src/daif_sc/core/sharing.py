"""What a modality may borrow factors from: other modalities, and the cell states of its fusion cluster."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy import ndarray

from .fusion.clustering import Rule
from .mixture.evidence import Sample
from .mixture.prior import fine_states
from .settings import Settings
from .spectral.borrowing import borrow
from .spectral.estimate import MAX_RANK, Estimate

# States are an array of cells by states. Beyond this many cells the noise edge itself is low enough.
MAX_STATE_CELLS = 20_000
MAX_PARTNER_CELLS = 5 * MAX_STATE_CELLS
# In sd of a cell's noise. States show many true factors that move none of them as far, and so tell no cells apart.
LEAST_SHIFT = 3


def _may_fuse(rule: Rule, pair: tuple[str, str]) -> bool:
    """Whether two modalities that depend on each other are sure to end in one cluster."""
    if isinstance(rule, str | int):
        return rule in ("auto", "early", 1)
    return any(set(pair) <= set(group) for group in rule)


def share_factors(
    own: dict[str, Estimate], rows: dict[str, ndarray], keys: ndarray, tags: set[str], settings: Settings
) -> tuple[dict[str, Estimate], list[tuple[str, str]]]:
    """Let each modality borrow from the others, the strongest first. Also returns the pairs in which one did."""
    lenders = sorted((name for name in own if own[name].rank), key=lambda name: -np.log1p(own[name].strength).sum())
    estimates, linked = dict(own), []
    for name, lender in product(own, lenders):
        if name != lender and not tags & {name, lender} and _may_fuse(settings.fusion, (name, lender)):
            cells, before = np.flatnonzero((rows[name] >= 0) & (rows[lender] >= 0)), estimates[name]
            if len(cells) > MAX_PARTNER_CELLS:
                cells = cells[np.argsort(keys[cells], kind="stable")[:MAX_PARTNER_CELLS]]
            partner, limit = own[lender].scores[rows[lender][cells]], settings.options[name].rank or MAX_RANK
            estimates[name] = borrow(before, rows[name][cells], partner, keys[cells], limit, settings.seed)
            linked += [(name, lender)] * (estimates[name].rank > before.rank)
    return estimates, linked


def through_states(
    cluster: dict[str, Estimate], cells: dict[str, ndarray], rows: dict[str, ndarray], keys: ndarray, settings: Settings
) -> dict[str, Estimate]:
    """Let each modality of a fusion cluster borrow from the cell states that all of them show together.

    Fine types can be told apart in the factors that a modality has, although those span only a part of what differs
    between the types. Averaged over a state's cells, the rest stands clear of the noise.
    """
    if all(own.amp is None for own in cluster.values()):
        return cluster
    chosen = np.argsort(keys, kind="stable")
    chosen = chosen[np.any([rows[name][chosen] >= 0 for name in cluster], axis=0)][:MAX_STATE_CELLS]
    sample = Sample(
        {name: own.evidence for name, own in cluster.items()}, {name: cells[name] for name in cluster}, len(keys)
    )
    evidence = sample.take(chosen).joined({name: own.rank for name, own in cluster.items()})
    shares, estimates = fine_states(evidence, keys[chosen]), dict(cluster)
    for name, estimate in cluster.items() if shares.shape[1] > 1 else ():
        has, limit = rows[name][chosen] >= 0, settings.options[name].rank or MAX_RANK
        own = chosen[has]
        estimates[name] = borrow(
            estimate, rows[name][own], shares[has], keys[own], limit, settings.seed, LEAST_SHIFT**2
        )
    return estimates
