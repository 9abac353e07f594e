"""Whitening and the rank, which depend on each other and so are found together.

The noise of an entry is a level for its cell times a level for its feature. Both are measured by what the factors
leave, and the factors are the singular vectors that noise of unit variance would not give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..data.matrix import Matrix
from ..data.modality import CellNoise, Modality
from .cell_noise import trust, unexplained
from .scaling import Scaling, floored
from .svd import CONVERGED, MARGIN, Subspace, threshold

# The subspace doubles until it holds all factors. Simple data needs no more than this.
FIRST_WIDTH = 40
# Of the cells' weights, and of the subspace that rests on them.
MAX_ROUNDS = 10
# How far a cell's precision may fall below what it showed at first. Scaling down a type's cells scales up its markers,
# which makes those cells noisier again; without a bound, a type with markers of its own would end with no weight.
MAX_FALL = 2
MAX_STEPS = 16
WHITENING_STEPS = 5
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Decomposition:
    """The SVD of a whitened `matrix` over `sqrt(n)`, whose noise is like that of `n_features` columns of unit variance.

    `projected` is the matrix times the right vectors that are clear of the noise, and `residual_squares` are the rows'
    sums of squares outside those. `support` is the number of cells that carry each feature.
    """

    matrix: Matrix
    n_features: float
    singular: ndarray
    right: ndarray
    projected: ndarray
    residual_squares: ndarray
    cell_noise: CellNoise
    support: ndarray

    @property
    def rank(self) -> int:
        return self.projected.shape[1]


def _converge(
    scaling: Scaling, subspace: Subspace, scale: ndarray, max_rank: int, *, is_warm: bool
) -> tuple[ndarray, ndarray, ndarray, ndarray, int]:
    """Step until whitening and rank have settled, or the subspace proves too narrow.

    Returns the columns' scale and their noise variances at it, the singular values, the right vectors and the rank.
    """
    n = scaling.matrix.shape[0] - 1
    clear, is_white = threshold(n, scaling.n_features), False
    previous, last_change = np.zeros((2, subspace.width))
    for step in range(1, MAX_STEPS + 1):
        values, right, image = subspace.solve(scale)
        singular, own = np.sqrt(values / n), np.s_[: len(values)]
        rank = min(int(np.sum(singular > clear)), max_rank)
        noise = scaling.noise(scale, values[:rank], right[:, :rank], image[:, :rank])
        # More digits would be lost in a value's own sampling error. One below the threshold need not settle at all,
        # as long as it is not on its way past it.
        allowed = np.maximum(MARGIN / 2 * clear, (clear - singular) / 4)
        change = np.abs(singular - previous[own])
        # Where the changes fall fast, what is still to come is less than the last.
        to_come = change * np.clip(2 * change / (last_change[own] + 1e-12), 0.2, 1)
        is_settled = is_white and np.all((to_come < allowed)[: rank + 1])
        if step == MAX_STEPS or is_settled or (step > 1 and _is_narrow(subspace.width, rank, max_rank)):
            break
        previous[own], last_change[own] = singular, change * (step > 1)
        if not is_white:
            old, scale = scale, scaling.columns(floored(noise))
            # A cold start's first steps can agree by chance. A warm one begins near the answer.
            tolerance = 2 * TOLERANCE if is_warm else TOLERANCE * (step > 2)
            is_white = step >= WHITENING_STEPS or bool(np.std(scale / old) < tolerance)
        subspace.extend(scale)
    return scale, noise * scaling.variance * scale**2, singular, right.astype(float), rank


def _is_narrow(width: int, rank: int, max_rank: int) -> bool:
    """Whether more factors may hide beyond a subspace of this `width`."""
    return width - CONVERGED < rank and width < max_rank + CONVERGED


def _balanced(scaling: Scaling) -> Scaling:
    """Before any factor is known, all of a cell counts as noise. Rows and columns are scaled in turn."""
    lowest = None
    for _ in range(MAX_ROUNDS):
        precision = scaling.rows(scaling.whitened(scaling.columns(1)).row_squares(), 0)[0]
        lowest = precision / MAX_FALL if lowest is None else lowest
        if scaling.is_balanced(precision := np.maximum(precision, lowest)):
            break
        scaling = scaling.reweighted(precision)
    return scaling


def decompose(
    modality: Modality,
    shifts: ndarray,
    by_feature: bool,
    max_rank: int,
    seed: int,
    earlier: Decomposition | None = None,
) -> Decomposition:
    """Whiten and decompose a modality without NaN, from which the design's `shifts` are removed.

    Features get a noise level each if `by_feature`. An `earlier` result on nearly the same data is started from.
    """
    max_rank, trusted = min(max_rank, min(modality.shape) // 2), np.ones(len(modality.cells))
    if earlier is None:
        scaling, found, width = _balanced(Scaling.of(modality, shifts, by_feature)), None, FIRST_WIDTH
    else:
        scaling = Scaling(modality, shifts, earlier.matrix, earlier.support, by_feature)
        scaling = scaling.reweighted(earlier.matrix.amplitude**2 * (modality.row_precision > 0))
        found, width = earlier, max(FIRST_WIDTH, min(len(earlier.singular), earlier.rank + 2 * CONVERGED))
    first, lowest, subspace = scaling.matrix.amplitude**2, None, None

    for remaining in reversed(range(MAX_ROUNDS)):
        scale = scaling.columns(1) if found is None else found.matrix.scale / scaling.matrix.scale
        if subspace is None:
            subspace = Subspace(scaling.matrix, width, seed, None if found is None else found.right * scale[:, None])
        is_warm = found is not None and len(found.singular) >= subspace.width
        scale, noise, singular, right, rank = _converge(scaling, subspace, scale, max_rank, is_warm=is_warm)

        white = scaling.whitened(scale)
        projected, squares = white.dot(right[:, :rank]), white.row_squares()
        outside, leverage = unexplained(squares, projected, scaling.n_features)
        precision, prior_features = scaling.rows(outside, leverage.sum())
        squares = np.maximum(squares - np.vecdot(projected, projected), 0)
        cell_noise = CellNoise(noise, prior_features)
        found = Decomposition(
            white, scaling.n_features, singular, right, projected, squares, cell_noise, scaling.support
        )

        # Trust is not given back, or the factor that it removed would return. Nor may that factor make a cell precise.
        before, trusted = trusted, np.minimum(trusted, trust(leverage))
        lowest = np.minimum(precision, first) / MAX_FALL if lowest is None else lowest
        precision = np.where(trusted < 1, np.minimum(precision, first) * trusted, np.maximum(precision, lowest))
        is_narrow = _is_narrow(width, rank, max_rank)
        is_balanced = scaling.is_balanced(precision) and np.all(trusted > before / 2)
        if not remaining or (is_balanced and not is_narrow):
            break
        width = min(2 * width, max_rank + CONVERGED) if is_narrow else width
        if is_balanced:
            subspace = subspace.widened(width, seed)
        else:
            scaling, subspace = scaling.reweighted(precision), None
    assert found is not None
    return found
