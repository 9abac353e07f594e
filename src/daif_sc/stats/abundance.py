"""Whether a cell type's abundance follows a donor's column.

Shares have one sum, so only ratios can be tested. Each type is held against the types that show no change, which must
be most of them.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..core.data.tall import without
from .contrasts import Contrast
from .counts import Evened
from .slopes import Slopes, combined, slopes

# A type leaves the reference if it differs at this level, after a Bonferroni correction.
LEVEL = 0.05


def _noise(evened: Evened, sizes: ndarray, contrast: Contrast) -> tuple[ndarray, ndarray]:
    """Of logarithms: each type's variance among the donors, and the part of it that counting gives each donor."""
    counting = contrast.mixing**2 @ (sizes.sum() * evened.least / np.outer(sizes, evened.mean))
    centred = without(contrast.nuisance, contrast.mixing @ evened.values / evened.gain)
    return np.sum((centred - np.median(centred, axis=1)[:, None]) ** 2, axis=0) / contrast.freedom, counting


def _test(ratios: ndarray, spread: ndarray, counting: ndarray, contrast: Contrast) -> Slopes:
    # Donors are never taken to be so alike that the largest alone would count.
    weights = 1 / np.sqrt(np.maximum(spread - counting.mean(0), spread / 10) + counting)
    return slopes(contrast.mixing @ ratios, contrast, weights, least=np.mean(weights**2 * counting, axis=0))


def abundance(counts: ndarray, score: ndarray, contrasts: list[Contrast]) -> Slopes:
    """For `counts` of cells as (samples, types), of at least two types that each have some. Effects are log2 ratios."""
    sizes, n_types = counts.sum(1), counts.shape[1]
    evened = Evened.of(counts, sizes)
    noises = [_noise(evened, sizes, contrast) for contrast in contrasts]
    # Steady and common types make the better reference, but none may have it to itself.
    reference = 1 / np.sum([spread + np.median(spread) + counting.mean(0) for spread, counting in noises], axis=0)
    while True:
        # The values are logarithms only near a type's mean, so most of the reference goes into the sizes.
        shift = (evened.values - evened.values.mean(0)) / evened.gain @ (reference / np.sum(reference))
        evened = Evened.of(counts, sizes := sizes * np.exp(np.clip(shift, -1, 1)))
        logs = evened.values / evened.gain
        ratios = logs - ((logs @ reference)[:, None] - logs * reference) / (np.sum(reference) - reference)
        found = combined([_test(ratios, *noise, each) for noise, each in zip(noises, contrasts, strict=True)])
        p_values, count = np.where(reference > 0, found.p_value, 1), np.count_nonzero(reference)
        if p_values.min() > LEVEL / count or count - 1 <= n_types / 2:
            return evened.in_log2(Slopes(found.effect * evened.gain, found.se * evened.gain, found.freedom), score)
        reference[p_values.argmin()] = 0
