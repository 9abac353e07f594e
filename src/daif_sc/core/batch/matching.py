"""Which of a batch's cell types are which of a pool's, and whether to believe it.

Any one type can be laid on any other, so a match earns nothing from that. What counts is that the matched types
differ from each other in the same way on both sides, which no batch effect would arrange by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .states import States, distances
import os
def A(n): return n in os.environ.get("AB","").split(",")

STEPS = 5
# Single pairs are tried as starts among this many of the largest types on either side.
PAIRINGS = (6, 16)
# A shift within this share of the distance between cells needs no evidence.
SMALL_SHIFT = 0.05
# No one direction proves a match, however well it agrees.
MAX_AGREEMENT = 0.9
# What the best of all starts earns among unrelated types of one tissue.
SEARCH_COST = 0.45
# No search among unrelated types earns this, so it ends the search.
BEYOND_DOUBT = 8
DISCOUNT = 0.8
GAINS = (0.5, 2)


@dataclass(frozen=True)
class Frame:
    """Compares `gain * (own - own_centre)` with `pool - pool_centre`, by distance or `by_angle`.

    Between species or chemistries a type keeps its direction from the centre, but little of its length.
    """

    own_centre: ndarray
    pool_centre: ndarray
    gain: float = 1
    by_angle: bool = False

    def costs(self, own: States, pool: States) -> ndarray:
        sides = [self.gain * (own.centres - self.own_centre), pool.centres - self.pool_centre]
        if not self.by_angle:
            return distances(*sides)
        first, second = (side / np.sqrt(np.vecdot(side, side) + own.radius / 20)[:, None] for side in sides)
        return 1 - first @ second.T


@dataclass(frozen=True)
class Match:
    """Pairs of types as (2, pairs), in the `frame` that they give. A positive `score` is to be believed.

    `shift` is the squared length of the batch's effect, and `agreement` the squared correlation of the two sides.
    """

    score: float
    frame: Frame
    pairs: ndarray
    shift: float
    agreement: float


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
    return weight @ np.diag(products) - np.vecdot(weight @ products, weight)


def _squares(weight: ndarray, products: ndarray) -> ndarray:
    """Likewise, the trace of that matrix's square."""
    left, right = weight @ products, weight @ products.T
    return np.vecdot(weight @ (products * products.T) - 2 * left * right, weight) + np.vecdot(left, weight) ** 2


@dataclass(frozen=True)
class Judge:
    """Scores matches. `chance` is the squared correlation that a search finds between unrelated types.

    `outside` is the squared length of the part of the shift that the factors do not show, and `usual` that of a shift
    which would surprise nobody. Along the `usual_directions` a shift surprises far less.
    """

    own: States
    pool: States
    chance: float
    outside: float
    usual: float
    usual_directions: ndarray

    def best_prefix(self, pairs: ndarray, by_angle: bool) -> Match:
        """The best match among the first one, two, ... of these pairs. Arrays have a row for each of those."""
        weight = np.tri(pairs.shape[1]) * _votes(self.own)[pairs[0]] * _votes(self.pool)[pairs[1]]
        weight /= weight.sum(1, keepdims=True)
        sides = self.own.centres[pairs[0]], self.pool.centres[pairs[1]]
        centres = [weight @ side for side in sides]
        # All follows from the types' products with each other, which saves an array of (prefixes, pairs, factors).
        a, b = (side - side.mean(0) for side in sides)
        spread_a, spread_b, covariance = (_covariances(weight, x @ y.T) for x, y in ((a, a), (b, b), (a, b)))
        spread_a, spread_b, covariance = np.maximum([spread_a, spread_b, covariance], 0)
        radius = self.own.radius

        agreement = covariance**2 / ((spread_a + radius / 20) * (spread_b + radius / 20))
        directions = np.minimum(covariance**2 / np.maximum(_squares(weight, a @ b.T), 1e-12), range(len(a)))
        evidence = directions * np.log((1 - self.chance) / (1 - np.minimum(agreement, MAX_AGREEMENT)))
        evidence = np.maximum(evidence - SEARCH_COST, np.minimum(evidence, 0))
        step = centres[0] - centres[1]
        shift = np.vecdot(step, step) - DISCOUNT * np.sum((step @ self.usual_directions) ** 2, axis=1) + self.outside * (not A("out"))
        gain = np.sqrt((spread_b + radius / 2) / (spread_a + radius / 2))
        surprise = np.log((1 + shift / (self.usual + np.minimum(spread_a, spread_b))) / 2) + np.log(gain) ** 2 * (not A("pen"))

        k = int(np.argmax(evidence - surprise))
        frame = Frame(centres[0][k], centres[1][k], 1 if A("gain") else float(np.clip(gain[k], *GAINS)), by_angle)
        return Match(float(evidence[k] - surprise[k]), frame, pairs[:, : k + 1], float(shift[k]), float(agreement[k]))


def _starts(own: States, pool: States) -> Iterator[tuple[Frame, bool]]:
    """No shift. Then both sides centred, by cells and by types; and, marked, single pairs laid on each other."""
    yield Frame(0 * own.centres[0], 0 * own.centres[0]), False
    gain = float(np.clip(np.sqrt((pool.diameter + own.radius) / (own.diameter + own.radius)), *GAINS))
    for weigh in [(lambda states: states.sizes), _votes][A("sizes"):2-A("votes")]:
        centres = [np.average(side.centres, 0, weigh(side)) for side in (own, pool)]
        yield from ((Frame(centres[0], centres[1], *how), False) for how in ((1, False), (gain, False), (1, True)) if not (A("angle") and how[1]) and not (A("gain") and how[0]!=1))
    for first in own.centres[np.argsort(-own.sizes, kind="stable")[: PAIRINGS[0]]]:
        for second in pool.centres[np.argsort(-pool.sizes, kind="stable")[: PAIRINGS[1]]]:
            yield Frame(first, second), True


def best_match(judge: Judge) -> Match:
    """From each start, pair the types and move to the pairs' centre in turn."""
    found: list[Match] = []
    seen = set()
    for frame, is_pairing in _starts(judge.own, judge.pool):
        if is_pairing and max(match.score for match in found) > BEYOND_DOUBT:
            break
        for _ in range(STEPS):
            pairs = mutual_pairs(frame.costs(judge.own, judge.pool))
            if (key := (pairs.tobytes(), frame.by_angle)) in seen:
                break
            seen.add(key)
            found.append(judge.best_prefix(pairs, frame.by_angle))
            frame = found[-1].frame
    return max(found, key=lambda match: match.score)
