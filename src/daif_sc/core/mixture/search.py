"""The number of components of a mixture, chosen from the data."""

from __future__ import annotations

from collections.abc import Callable

from . import em
from .evidence import Evidence
from .posterior import Mixture
from .seeding import merge

STEPS_PER_SIZE = 8
# Among fewer components than this, their exact number matters and is cheap to find.
FEW = 16


def search(
    evidence: Evidence,
    parent: Mixture,
    cost: Callable[[int], float],
    refine: Callable[[Mixture], tuple[Mixture, float]] | None = None,
) -> tuple[Mixture, float]:
    """The mixture whose log-likelihood, less the `cost` of its size, is highest; and that score.

    It merges down from a tied `parent` with too many components, which recovers from the bad starts that trap EM at the
    right size. Sizes fall by a quarter, and among few components then by one around the best.
    `refine` turns a tied mixture into another family.
    """
    tied: dict[int, Mixture] = {}
    found: dict[int, tuple[Mixture, float]] = {}

    def visit(size: int, parent: Mixture) -> None:
        start = merge(parent, evidence.least_noise, size)
        # A gain that would not pay for one component decides nothing.
        tolerance = (cost(size + 1) - cost(size)) / len(evidence)
        result = em.fit(start, evidence, em.free, max_steps=STEPS_PER_SIZE, tolerance=tolerance)
        tied[size] = result[0]
        prior, log_likelihood = result if refine is None else refine(result[0])
        found[size] = prior, log_likelihood - cost(size)

    def best() -> int:
        return max(found, key=lambda size: found[size][1])

    size = len(parent.weights)
    while size >= 1 and sum(other < best() for other in found) < 1 + (size < FEW):
        visit(size, parent)
        parent, size = tied[size], min(size - 1, round(0.75 * size))
    while best() < min(max(found), FEW) and (untried := {best() - 1, best() + 1} - {0, *found}):
        visit(max(untried), tied[min(size for size in tied if size > max(untried))])
    return found[best()]
