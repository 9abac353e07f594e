"""The effects of batches and covariates on each feature, once it is known which cells are alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..data.block import Block, compact, logged, split_missing, unlogged
from ..data.chunks import Chunks
from ..data.design import Design
from ..data.matrix import design_sums
from ..data.modality import Modality

RATE_STEPS = 4
# After a step in the log rates of less than this, the shifts can do the rest.
LINEAR_STEP = 0.4
MAX_RATE = 20.0
# A rate rests on a feature's counts in one batch; these many are added to both sides of its ratio.
PSEUDO_COUNTS = 2.0
# In cells. Shares an effect between keys that cannot be told apart, and leaves alone a batch that meets no other.
RIDGE = 0.1

# From the data to each term's mean in the shared states, and its shift there; both as (terms, features).
ShiftMeasure = Callable[[Chunks], tuple[ndarray, ndarray]]


def _multiply_rates(rates: ndarray, is_relative: bool, block: Block, design: Design) -> Block:
    before = after = unlogged(block)
    for batch in design.batches:
        after = after.scale_entries(rates, batch)
    if is_relative:  # The batch effect was part of each cell's depth too, by an amount that depends on its type.
        old, new = (split_missing(side)[0].row_sums() for side in (before, after))
        after = after.scale_rows(np.divide(old, new, out=np.ones_like(old), where=new > 0))
    return logged(after)


def with_rates(modality: Modality, rates: ndarray) -> Modality:
    """The modality with each batch's rates multiplied under the logarithm."""
    if np.all(rates == 1):
        return modality
    chunks = modality.chunks.then(partial(_multiply_rates, rates, modality.is_relative), modality.design).then(compact)
    return replace(modality, chunks=chunks)


def _slopes(block: Block) -> Block:
    """Of `log1p(x)` in `log(x)`."""
    return block.map(lambda values: 1 - np.exp(-values))


def calibrate(
    modality: Modality, measure: ShiftMeasure, means: ndarray, shifts: ndarray, share: ndarray, sizes: ndarray
) -> tuple[Modality, ndarray, ndarray]:
    """The modality under rates that take this `share` of the `shifts` off the `means` of terms with so many cells;
    those rates, which Newton's method finds; and the shifts that are left.

    A gene that a batch doubles moves by `log 2` where it is high and hardly at all where it is off, so a subtraction
    alone leaves each cell type a batch effect of its own.
    """
    rates, is_free, corrected = np.ones_like(means), (sizes > 0) & (share[:, 0] > 0), modality
    if modality.is_logged and modality.observed is None and is_free.any():
        everyone = Design.intercept(len(modality.cells))
        slope, level = (design_sums(chunks, everyone) for chunks in (modality.chunks.then(_slopes), modality.chunks))
        pseudo, gain = PSEUDO_COUNTS / np.maximum(sizes[is_free, None], 1), (level / (slope + 1e-9)).astype(np.float32)
        for _ in range(RATE_STEPS):
            step = gain * np.log((np.maximum(means - shifts * share, 0)[is_free] + pseudo) / (means[is_free] + pseudo))
            rates[is_free] = np.clip(rates[is_free] * np.exp(np.minimum(step, 10)), 1 / MAX_RATE, MAX_RATE)
            means, shifts = measure((corrected := with_rates(modality, rates.copy()).cached()).chunks)
            if np.mean(step**2 @ level[0]) < LINEAR_STEP**2 * level.sum():
                break
    return corrected, rates, shifts * share


def relative_sizes(shifts: ndarray, loadings: ndarray) -> ndarray:
    """The lengths of whitened shifts, over a typical cell's distance from the mean once its noise is gone."""
    return np.linalg.norm(shifts, axis=1) / max(np.linalg.norm(loadings), 1)


def regression(design: Design, weight: ndarray, n_terms: int) -> ndarray:
    """The map from a design's weighted sums to its coefficients. Of its first `n_terms`, the intercept gets none."""
    ridge = np.where(np.arange(design.size) < n_terms, RIDGE, 1e-6)
    ridge[0] = 1e-6 if design.size == n_terms else 1e6  # Further terms, the states, stand in for the intercept.
    solve = np.linalg.inv(design.gram(weight) + np.diag(ridge))[:n_terms]
    solve[0] = 0
    return solve


def within_states(design: Design, states: ndarray, precision: ndarray) -> tuple[ShiftMeasure, ndarray, ndarray]:
    """A regression on the design with a mean for each state, so that a batch's mix of types is no effect of it.

    Also returns, by term, the number of cells that share a state with other batches, and the variance of its shift
    under unit noise.
    """
    groups = design.groups()
    pairs = states * (groups.max() + 1) + groups
    own_share = np.bincount(pairs, precision)[pairs] / np.maximum(np.bincount(states, precision)[states], 1e-12)
    weight = precision * (1.01 - own_share if design.n_keys else 1)
    full = design.beside(states)
    solve, sizes = regression(full, weight, design.size), np.zeros(design.size)
    for batch in design.batches:
        sizes += np.bincount(batch, weight, design.size)

    def measure(chunks: Chunks) -> tuple[ndarray, ndarray]:
        sums = design_sums(chunks, full.weighted(weight))
        shifts = (solve @ sums).astype(np.float32)
        return np.divide(sums[: design.size], np.maximum(sizes, 1e-12)[:, None], dtype=np.float32), shifts

    return measure, sizes, np.vecdot(solve @ full.gram(weight**2 / np.maximum(precision, 1e-12)), solve)
