"""The number of components of a mixture, chosen from the data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import em
from .evidence import Evidence
from .posterior import Mixture, posterior
from .seeding import bisect, group_means, merge

STEPS_PER_SIZE = 8
TOLERANCE = 2e-3


def seed_mixture(evidence: Evidence, size: int) -> Mixture:
    """A tied mixture on a bisection of the rows, after a Gaussian prior has filled in their absent modalities."""
    single = em.fit(Mixture.standard(evidence.dim), evidence, em.free, max_steps=20)[0]
    points, weight = posterior(single, evidence).mean, evidence.row_weights
    # Halfway between units of the factors and units of the noise: weak factors count, and strong ones count more.
    labels = bisect(points * np.diag(evidence.ceiling) ** 0.25, weight, size)
    sizes, means = group_means(points, weight, labels)
    residual = points - means[labels]
    return Mixture(sizes / sizes.sum(), means, ((residual.T * weight) @ residual / weight.sum())[None])


def _beside(best: int, tried: list[int]) -> list[int]:
    step = 1 + best // 16
    return [size for size in (best - step, best + step) if size >= 1 and min(abs(size - own) for own in tried) >= step]


def search(
    evidence: Evidence,
    largest: int,
    cost: Callable[[int], float],
    refine: Callable[[Mixture], tuple[Mixture, float]] | None = None,
) -> tuple[Mixture, float]:
    """The mixture whose log-likelihood, less the `cost` of its size, is highest; and that score.

    It merges down from too many components, which recovers from the bad starts that trap EM at the right size.
    Sizes fall by a quarter, and then by a sixteenth, or by one, around the best.
    `refine` turns a tied mixture into another family.
    """
    noise = np.linalg.pinv(evidence.ceiling, hermitian=True)
    tied: dict[int, Mixture] = {}
    found: dict[int, tuple[Mixture, float]] = {}

    def visit(size: int, parent: Mixture) -> None:
        start = merge(parent, np.linalg.pinv(parent.covariances[0] + noise, hermitian=True), size)
        result = em.fit(start, evidence, em.free, max_steps=STEPS_PER_SIZE, tolerance=TOLERANCE)
        tied[size] = result[0]
        prior, log_likelihood = result if refine is None else refine(result[0])
        found[size] = prior, log_likelihood - cost(size)

    def best() -> int:
        return max(found, key=lambda size: found[size][1])

    parent = seed_mixture(evidence, largest)
    size = len(parent.weights)
    while size >= 1 and sum(other < best() for other in found) < 2:
        visit(size, parent)
        parent, size = tied[size], min(size - 1, round(0.75 * size))
    # Data that wants the most components on offer gains nothing from a search for the exact number.
    while best() < max(found) and (untried := _beside(best(), list(found))):
        visit(untried[0], tied[min(size for size in tied if size > untried[0])])
    return found[best()]
