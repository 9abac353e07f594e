"""Which of a batch's cell types are which of a pool's, and whether to believe it.

Any one type can be laid on any other, so a match earns nothing from that. What counts is that the matched types
differ from each other in the same way on both sides, which no batch effect would arrange by chance. A match is believed
if that evidence outweighs the surprise at the length of its shift, and at departures that are larger than the shift.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .states import States, distances

STEPS = 5
# Single pairs are tried as starts among this many of the largest types on either side.
PAIRINGS = (6, 16)
# No one direction proves a match, however well it agrees.
MAX_AGREEMENT = 0.9
# What the best of all starts earns among unrelated types.
SEARCH_COST = 0.6
# No search among unrelated types earns this, so it ends the search.
BEYOND_DOUBT = 8
# The states of one sorted type differ by depth and donor, as those of any other do. So the chance of a shift falls with
# this power of its squared length, from twice the batch's own diameter on.
NARROWNESS = 3


@dataclass(frozen=True)
class Match:
    """Pairs of types as (2, pairs), and the `shift` between them. A positive `score` is to be believed.

    `length` is the squared length of the batch's effect, within the factors and outside them, and `longest` that
    of any move that the evidence vouches for. The `gain` spreads the types around their `centre` as the pool's are.
    """

    score: float
    pairs: ndarray
    shift: ndarray
    length: float
    longest: float
    gain: float
    centre: ndarray


def mutual_pairs(costs: ndarray) -> ndarray:
    """The rows and columns that are each other's nearest, as (2, pairs), the closest first."""
    nearest = costs.argmin(1)
    rows = np.flatnonzero(costs.argmin(0)[nearest] == np.arange(len(costs)))
    rows = rows[np.argsort(costs[rows, nearest[rows]], kind="stable")]
    return np.array([rows, nearest[rows]])


def _votes(states: States) -> ndarray:
    """Each type counts once, whatever its size, unless it is too small to be placed."""
    return states.sizes / (states.sizes + 3)


def _covariances(weight: ndarray, products: ndarray) -> ndarray:
    """For each row of weights, the trace of two sides' covariance matrix, from the `products` of their points."""
    return np.maximum(weight @ np.diag(products) - np.vecdot(weight @ products, weight), 0)


def _squares(weight: ndarray, products: ndarray) -> ndarray:
    """Likewise, the trace of that matrix's square."""
    left, right = weight @ products, weight @ products.T
    return np.vecdot(weight @ (products * products.T) - 2 * left * right, weight) + np.vecdot(left, weight) ** 2


@dataclass(frozen=True)
class Judge:
    """Scores matches of types. `chance` is the squared correlation that a search finds between unrelated ones.

    `outside` is the squared length of the part of the shift that the factors do not show, and `usual` that of a shift
    which would surprise nobody.
    """

    own: States
    pool: States
    chance: float
    outside: float
    usual: float

    def best_prefix(self, pairs: ndarray) -> Match:
        """The best match among the first one, two, ... of these pairs. Arrays have a row for each of those."""
        weight = np.tri(pairs.shape[1]) * _votes(self.own)[pairs[0]] * _votes(self.pool)[pairs[1]]
        freedom = np.sum(weight**2, 1) - np.max(weight**2, 1)  # A few strays hardly give a direction.
        weight /= weight.sum(1, keepdims=True)
        sides, floor = (self.own.centres[pairs[0]], self.pool.centres[pairs[1]]), self.own.radius / 20
        # All follows from the types' products with each other, which saves an array of (prefixes, pairs, factors).
        a, b = (side - side.mean(0) for side in sides)
        spread_a, spread_b, covariance = (_covariances(weight, x @ y.T) for x, y in ((a, a), (b, b), (a, b)))
        agreement = np.minimum(covariance**2 / ((spread_a + floor) * (spread_b + floor)), MAX_AGREEMENT)
        directions = np.minimum(covariance**2 / np.maximum(_squares(weight, a @ b.T), 1e-12), freedom)
        evidence = directions * np.log((1 - self.chance) / (1 - agreement))
        evidence -= np.clip(evidence, 0, SEARCH_COST)

        shifts = weight @ (sides[0] - sides[1])
        errors = self.own.radius * weight**2 @ (1 / self.own.sizes[pairs[0]] + 1 / self.pool.sizes[pairs[1]])
        lengths = np.maximum(np.vecdot(shifts, shifts) - errors, 0) + self.outside
        # A shift is short beside the distances between types that agree.
        scales = self.usual + np.minimum(spread_a, spread_b) * (evidence > 0)
        surprise, width = np.log((1 + lengths / scales) / 2), 2 * (self.usual + self.own.diameter)
        surprise += NARROWNESS * np.log(np.maximum(lengths / width, 1))
        departures = (spread_a + spread_b - 2 * covariance) / (self.usual + lengths)
        scores = evidence - surprise - np.arange(len(a)) * np.log(np.maximum(departures, 1))
        k = int(np.argmax(scores))
        gain = ((spread_b[k] + floor) / (spread_a[k] + floor)) ** (agreement[k] / 2 * (evidence[k] > 0))
        longest = width * np.exp(np.clip(evidence[k] / NARROWNESS, 0, 50)) - self.outside
        return Match(scores[k], pairs[:, : k + 1], shifts[k], lengths[k], longest, gain, weight[k] @ sides[0])

    def best_match(self) -> Match:
        """Pair the types and move by the pairs' shift in turn: from no shift, that of the means, and single pairs'."""
        own, pool, seen = self.own, self.pool, dict[bytes, Match]()
        first, second = (side.centres[np.argsort(-side.sizes, kind="stable")] for side in (own, pool))
        single = (first[: PAIRINGS[0], None] - second[: PAIRINGS[1]]).reshape(-1, first.shape[1])
        for tried, shift in enumerate([0 * own.mean, own.mean - pool.mean, *single]):
            for _ in range(STEPS):
                if (key := (pairs := mutual_pairs(distances(own.centres - shift, pool.centres))).tobytes()) in seen:
                    break
                seen[key] = self.best_prefix(pairs)
                shift = seen[key].shift
            best = max(seen.values(), key=lambda match: match.score)
            if tried and best.score > BEYOND_DOUBT:
                break
        return best
