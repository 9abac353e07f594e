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
from .svd import COMPLETE_FEATURES, CONVERGED, MARGIN, Subspace

# The subspace grows until it holds all factors. Simple data needs no more than this.
FIRST_WIDTH = 40
# The SVD of over ten times as many cells begins on so many. With fewer cells, that start saves no pass.
START_CELLS = 5000
# Of the cells' weights, and of the subspace that rests on them.
MAX_ROUNDS = 10
# How far a cell's precision may fall below what it showed at first. Scaling down a type's cells scales up its markers,
# which makes those cells noisier again; without a bound, a type with markers of its own would end with no weight.
MAX_FALL = 2
MAX_STEPS = 24
# Measured again and again, the noise of a few features creeps towards zero.
WHITENING_STEPS = 5
# So many singular values for each factor may still be moving. Those nearest the edge are slow, and tell least.
UNSETTLED = 1 / 8


@dataclass(frozen=True)
class Decomposition:
    """The SVD of a whitened `matrix` over `sqrt(n)`, whose noise is like that of `n_features` columns of unit variance.

    `projected` is the matrix times the right vectors whose values are above `clear`, and `residual_squares` are the
    rows' sums of squares outside those. By feature, `noise_shares` is what they leave of its variance, and `support`
    the number of cells that carry it.
    """

    matrix: Matrix
    n_features: float
    clear: float
    singular: ndarray
    right: ndarray
    projected: ndarray
    residual_squares: ndarray
    noise_shares: ndarray
    cell_noise: CellNoise
    support: ndarray

    @property
    def rank(self) -> int:
        return self.projected.shape[1]


def _converge(
    scaling: Scaling, max_rank: int, seed: int, start: Decomposition | None, max_steps: int
) -> tuple[ndarray, ndarray, ndarray, ndarray, int]:
    """Step until whitening and rank have settled, in a subspace that grows with the rank.

    Returns the columns' scale, the shares of them that are noise, the singular values, the right vectors and the rank.
    """
    n, clear = scaling.matrix.shape[0] - 1, scaling.clear
    scale = scaling.columns(1 if start is None else floored(start.noise_shares))
    width = max(FIRST_WIDTH, 0 if start is None else min(3 * start.rank // 2, max_rank) + CONVERGED)
    known = None if start is None else start.right[:, : start.rank + CONVERGED] * scale[:, None]
    subspace = Subspace(scaling.matrix, width, seed, known)
    (previous, last_change), widened_at = np.zeros((2, len(scale))), 0
    for step in range(1, max_steps + 1):
        values, right, image = subspace.solve(scale)
        singular, lead = np.sqrt(values / n), np.s_[: len(values)]
        rank = min(int(np.sum(singular > clear)), max_rank)
        noise = scaling.noise(scale, values[:rank], right[:, :rank], image[:, :rank])
        # More digits would be lost in a value's own sampling error. One below the threshold need not settle at all,
        # as long as it is not on its way past it.
        allowed = np.maximum(MARGIN / 2 * singular, (clear - singular) / 4)
        change = np.abs(singular - previous[lead])
        # Where the changes fall fast, what is still to come is less than the last.
        to_come = change * np.clip(2 * change / (last_change[lead] + 1e-12), 0.2, 1)
        unsettled = np.sum((to_come >= allowed)[: rank + CONVERGED])
        is_settled = step > 1 + (start is None) and unsettled <= UNSETTLED * rank
        is_narrow = not subspace.is_complete and subspace.width < rank + CONVERGED
        if step == max_steps or (is_settled and not is_narrow):
            break
        previous[lead], last_change[lead] = singular, change * (step > 1)
        if is_narrow:
            subspace, widened_at = subspace.widened(min(3 * rank // 2, max_rank) + CONVERGED, seed), step
        if step < widened_at + WHITENING_STEPS:
            scale = scaling.columns(floored(noise))
        subspace.extend(scale)
    return scale, noise, singular, right.astype(float), rank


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
    priorities: ndarray,
    seed: int,
    earlier: Decomposition | None = None,
    max_steps: int = MAX_STEPS,
) -> Decomposition:
    """Whiten and decompose a modality without NaN, from which the design's `shifts` are removed.

    Features get a noise level each if `by_feature`. An `earlier` result on nearly the same data is started from.
    """
    max_rank, trusted = min(max_rank, min(modality.shape) // 2), np.ones(len(modality.cells))
    if earlier is None:
        scaling = _balanced(Scaling.of(modality, shifts, by_feature))
    else:
        scaling = Scaling(modality, shifts, earlier.matrix, earlier.support, by_feature)
        scaling = scaling.reweighted(earlier.matrix.amplitude**2 * (modality.row_precision > 0))
    found, first, lowest = earlier, scaling.matrix.amplitude**2, None
    if found is None and modality.shape[0] >= 10 * START_CELLS and modality.shape[1] > COMPLETE_FEATURES:
        rows = modality.first(priorities, START_CELLS)
        found = decompose(modality.take(rows), shifts, by_feature, max_rank, priorities[rows], seed, None, max_steps)

    for _ in range(MAX_ROUNDS):
        scale, shares, singular, right, rank = _converge(scaling, max_rank, seed, found, max_steps)
        white = scaling.whitened(scale)
        projected, squares = white.dot(right[:, :rank]), white.row_squares()
        outside, leverage = unexplained(squares, projected, scaling.n_features)
        precision, prior_features = scaling.rows(outside, leverage.sum())
        squares = np.maximum(squares - np.vecdot(projected, projected), 0)
        cell_noise = CellNoise(shares * scaling.variance * scale**2, prior_features)
        found = Decomposition(
            white,
            scaling.n_features,
            scaling.clear,
            singular,
            right,
            projected,
            squares,
            shares,
            cell_noise,
            scaling.support,
        )

        # Trust is not given back, or the factor that it removed would return. Nor may that factor make a cell precise.
        before, trusted = trusted, np.minimum(trusted, trust(leverage))
        lowest = np.minimum(precision, first) / MAX_FALL if lowest is None else lowest
        precision = np.where(trusted < 1, np.minimum(precision, first) * trusted, np.maximum(precision, lowest))
        if scaling.is_balanced(precision) and np.all(trusted > before / 2):
            break
        scaling = scaling.reweighted(precision)
    assert found is not None
    return found
