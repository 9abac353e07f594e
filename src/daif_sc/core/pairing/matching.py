"""The directions that two sides' embeddings share, and which of their cell states are the same.

Paired features' profiles are rows with a value on either side, as paired cells are. The SVD of their product gives the
first shared directions. In those the states are matched by unbalanced transport, and then in turn: the matched states
add their own product, which reaches what no paired feature shows, and each side is centred on its matched states, so
that the two need not hold a like mix of types.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..batch.states import weighted_quantile
from ..batch.transport import plan
from ..data.tall import inner
from ..fusion.dependence import PERMUTATIONS
from ..mixture.seeding import bisect, weighted_means
from ..mixture.states import ROWS_PER_COMPONENT

STATES = 200
ROUNDS = 10
# As one less the cosine of two states: the blur of their plan, and the cost at which mass is dropped.
BLUR, REACH = 0.03, 0.15
# Of the mean variance. Whitening would otherwise undo the weights that keep depth and noise out of an embedding.
RIDGE = 0.02


def unit(points: ndarray) -> ndarray:
    return points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-12)


def _whitener(covariance: ndarray) -> ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values + RIDGE * values.mean() + 1e-30)


@dataclass(frozen=True)
class Cloud:
    """One side's states: their `shares` and `centres`, the covariance `within` them, and each cell's label.

    A paired feature of unit variance has these `slopes` on the embedding, and a variance `left` by them.
    """

    shares: ndarray
    centres: ndarray
    within: ndarray
    labels: ndarray
    slopes: ndarray
    left: ndarray

    @classmethod
    def of(cls, points: ndarray, profiles: ndarray, covariance: ndarray) -> Cloud:
        """The `profiles` were measured in cells whose points have this `covariance`."""
        ones = np.ones(len(points))
        labels = bisect(points, ones, int(np.clip(len(points) // ROWS_PER_COMPONENT, 2, STATES)))
        sizes, centres = weighted_means(points, ones, labels)
        residuals, slopes = points - centres[labels], profiles @ np.linalg.pinv(covariance, 1e-6, hermitian=True)
        left = np.maximum(1 - np.vecdot(slopes, profiles), 0)
        return cls(sizes / len(points), centres, inner(residuals, residuals) / len(points), labels, slopes, left)


@dataclass(frozen=True)
class Frame:
    """A side as it would be if its states had other shares: its `centre`, `covariance` and `whitener`; and in
    whitened coordinates its `states` and the paired features' `profiles`.
    """

    centre: ndarray
    covariance: ndarray
    whitener: ndarray
    states: ndarray
    profiles: ndarray

    @classmethod
    def of(cls, cloud: Cloud, shares: ndarray) -> Frame:
        states = cloud.centres - (centre := shares @ cloud.centres)
        whitener = _whitener(covariance := (states.T * shares) @ states + cloud.within)
        profiles = cloud.slopes @ covariance
        profiles = profiles @ whitener / np.sqrt(cloud.left + np.vecdot(profiles, cloud.slopes) + 1e-9)[:, None]
        # What all features share is part depth and part biology, and few features cannot tell which.
        return cls(centre, covariance, whitener, states @ whitener, profiles - profiles.mean(0) / 2)

    def whitened(self, points: ndarray) -> ndarray:
        return (points - self.centre) @ self.whitener


def agreement(first: ndarray, second: ndarray, seed: int) -> tuple[float, float, float]:
    """The size of the product of paired rows, its usual size with the rows shuffled, and the p-value of the excess."""
    rng, (first, second) = np.random.default_rng(seed), (side.astype(np.float32) for side in (first, second))
    real = float(np.linalg.norm(first.T @ second))
    null = np.array([np.linalg.norm(first.T @ rng.permutation(second)) for _ in range(PERMUTATIONS)])
    return real, float(np.sqrt(np.mean(null**2))) + 1e-30, float(np.mean(np.r_[real, null] >= real * (1 - 1e-5)))


@dataclass(frozen=True)
class Alignment:
    """For each side: its `centre`, and the maps from its centred points to the `shared` directions and to what is
    `private` to it. Its points have unit variance in the first, and at most that in the second. A cell
    `has_partner` unless next to nothing of its state was matched.
    """

    centres: list[ndarray]
    shared: list[ndarray]
    private: list[ndarray]
    has_partner: tuple[ndarray, ...] = ()


def _alignment(frames: list[Frame], product: ndarray) -> Alignment:
    left, strength, right = np.linalg.svd(product, full_matrices=False)
    shared, private = [], []
    for frame, turn in zip(frames, (left, right.T), strict=True):
        to_shared, covariance = frame.whitener @ turn * np.sqrt(strength + 1e-12), frame.covariance
        to_shared /= np.sqrt(np.sum(to_shared * (covariance @ to_shared)) + 1e-30)
        # A ridge regression on the shared directions, by which those that are hardly shared stay private.
        gram = to_shared.T @ covariance @ to_shared
        slopes = np.linalg.solve(gram + (RIDGE * gram.max() + 1e-30) * np.eye(len(gram)), to_shared.T @ covariance)
        shared.append(to_shared)
        private.append((np.eye(len(covariance)) - to_shared @ slopes) / np.sqrt(np.trace(covariance) + 1e-30))
    return Alignment([frame.centre for frame in frames], shared, private)


def _costs(clouds: list[Cloud], found: Alignment) -> ndarray:
    """A state that lies mostly in its side's private directions is far from all of the other's."""
    directions = []
    for cloud, centre, shared, private in zip(clouds, found.centres, found.shared, found.private, strict=True):
        directions.append(unit((cloud.centres - centre) @ np.hstack([shared, private / 2]))[:, : shared.shape[1]])
    return 1 - directions[0] @ directions[1].T


def _at_odds(first: Frame, second: Frame, shares: list[ndarray]) -> ndarray:
    """Which states both stand out in the paired features, and yet agree there less than half as well as a usual match.

    Two types without partners agree in all shared directions, since both are none of the rest. Only this parts them.
    """
    frames = first, second
    lengths = [np.sqrt(np.vecdot(side.states @ (side.profiles.T @ side.profiles), side.states)) for side in frames]
    cosines = first.states @ (first.profiles.T @ second.profiles) @ second.states.T / (np.outer(*lengths) + 1e-30)
    stand_out = [lengths[side] >= weighted_quantile(lengths[side], shares[side], 0.5) for side in (0, 1)]
    return np.outer(*stand_out) & (cosines < weighted_quantile(cosines.max(1), shares[0], 0.5) / 2)


def _toward_unmatched(cloud: Cloud, matched: Frame) -> ndarray:
    """Lengthens the directions of types without a partner, in which all states vary more than the matched ones."""
    whole = matched.whitener.T @ Frame.of(cloud, cloud.shares).covariance @ matched.whitener
    ratios, axes = np.linalg.eigh(whole)
    return matched.whitener @ (axes * np.maximum(ratios, 1)) @ np.linalg.inv(matched.whitener @ axes)


def align(clouds: list[Cloud], bridge: list[ndarray], trust: tuple[float, float]) -> Alignment:
    """`bridge` holds the points of the cells that both sides have. `trust` weighs the features' product and theirs."""
    shares, sent = [cloud.shares for cloud in clouds], np.zeros(0)
    for _ in range(ROUNDS + 1):
        first, second = frames = [Frame.of(cloud, mix) for cloud, mix in zip(clouds, shares, strict=True)]
        product = trust[0] * first.profiles.T @ second.profiles
        product += trust[1] * first.whitened(bridge[0]).T @ second.whitened(bridge[1])
        found = _alignment(frames, product := product / (np.linalg.norm(product, 2) + 1e-30))
        costs = _costs(clouds, found)
        if sent.size:
            left, correlation, right = np.linalg.svd(first.states.T @ sent @ second.states, full_matrices=False)
            found = _alignment(frames, product + (left * correlation**2) @ right)
            # A match confirms itself, so the paired features keep half of the say.
            costs = (costs + _costs(clouds, found)) / 2
        sent = plan(costs, clouds[0].shares, clouds[1].shares, BLUR, REACH)
        # A state without a partner would teach the next round to lay it on one that has a better.
        sent *= np.exp(-(costs - np.minimum.outer(costs.min(1), costs.min(0))) / REACH)
        sent[_at_odds(first, second, shares) & bool(trust[0])] *= 1e-6
        sent /= sent.sum()
        shares = [0.9 * sent.sum(1 - side) + 0.1 * cloud.shares for side, cloud in enumerate(clouds)]
    private = [_toward_unmatched(clouds[side], frames[side]) @ found.private[side] for side in (0, 1)]
    matched = ((sent.sum(1 - side) > 0.01 * cloud.shares)[cloud.labels] for side, cloud in enumerate(clouds))
    return replace(found, private=private, has_partner=tuple(matched))
