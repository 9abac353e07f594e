"""A start for a batch whose states stay far from all others after its common shift, as between species."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .states import States, distances, weighted_quantile

ROUNDS = 8
# Relative to a matched state's typical gap: the blur of the plan, and the cost at which mass is dropped.
BLUR = 0.1
REACH = 1.5
# The gap to the pool is that of the nearest of the matched states, up to this share.
NEAREST = 0.3
# Without any departure, states are less than this many times as far from the others' as from their own batch's.
APART = 2.5


def plan(costs: ndarray, own: ndarray, pool: ndarray, blur: float = BLUR, reach: float = REACH) -> ndarray:
    """Unbalanced optimal transport between these shares: mass that would have to go far is dropped instead."""
    kernel, power, rows = np.exp(-np.minimum(costs / blur, 300)), reach / (reach + blur), np.ones(len(own))
    for _ in range(2 * ROUNDS):
        columns = ((own * rows) @ kernel) ** -power
        rows = (kernel @ (pool * columns)) ** -power
    return (own * rows)[:, None] * kernel * (pool * columns)


def closest(states: States, pool: States, matched: ndarray) -> ndarray:
    """Of no shift, the `matched` one, and that between the means: the one that leaves the states nearest the pool's.

    The types of a continuum are arbitrary cuts, and place it only roughly.
    """

    def gap(shift: ndarray) -> float:
        apart = distances(states.centres - shift, pool.centres).min(1)
        return np.average(np.log(apart + states.radius / 20), weights=states.sizes)

    return min(0 * matched, matched, states.mean - pool.mean, key=gap)


def carried(states: States, pool: States, shifts: ndarray, is_matched: ndarray) -> ndarray:
    """What to subtract from each state to bring it near the pool.

    That is the match's `shifts`, if they suffice where a state `is_matched`: the others may have no partner.
    """
    near = states.kernel(pool.diameter)
    votes = states.sizes / (near @ states.sizes + 3)
    gap = weighted_quantile(distances(states.centres - shifts, pool.centres).min(1), votes * is_matched, NEAREST)
    within = distances(states.centres, states.centres) + np.diag(np.full(len(votes), np.inf))
    if gap < APART * min(weighted_quantile(within.min(1), votes, NEAREST), states.radius):
        return shifts
    own, theirs = states.sizes / states.sizes.sum(), pool.sizes / pool.sizes.sum()
    for _ in range(ROUNDS):
        costs = distances(states.centres - shifts, pool.centres)
        sent = plan(costs / (weighted_quantile(costs.min(1), votes * is_matched, 0.5) + 1e-12), own, theirs)
        mass = sent.sum(1)
        # States that send far less than their share stay where the others have put them.
        total = near @ (mass + 0.1 * own * mass.sum())
        shifts = shifts + near @ (mass[:, None] * (states.centres - shifts) - sent @ pool.centres) / total[:, None]
    return shifts
