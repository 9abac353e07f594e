"""The whitened data as its two products, and its column moments. Nothing here densifies."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy import ndarray

from ...runtime.threads import row_blocks
from .block import Block, has_missing, split_missing
from .chunks import Chunks
from .design import Design
from .products import aligned_zeros
from .sparse import shift_powers
from .tall import fill, inner

# Over some rows: a product with the data, and with the design.
Sums = tuple[ndarray, ndarray]


@dataclass(frozen=True)
class Matrix:
    """`amplitude[:, None] * (X - design @ offsets) * scale`, with cells in rows. `offsets[0]` is the mean."""

    chunks: Chunks
    amplitude: ndarray
    design: Design
    offsets: ndarray
    scale: ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The rows that count, and the columns."""
        return int(np.count_nonzero(self.amplitude)), len(self.scale)

    def take(self, mask: ndarray) -> Matrix:
        """These rows, in memory."""
        return replace(self, chunks=self.chunks.take(mask), amplitude=self.amplitude[mask], design=self.design[mask])

    def dot(self, right: ndarray) -> ndarray:
        """`Y @ right`, as float32."""
        return self.chunks.run(partial(_dot, *self._prepare(right)), self.amplitude, self.design)[0]

    def tdot(self, left: ndarray, rows: ndarray | None = None) -> ndarray:
        """`Y.T @ left`, or `Y[rows].T @ left`."""
        if rows is None:
            return self._summed(_tdot, left)
        places = np.full(len(self.amplitude), -1)
        places[rows] = np.arange(len(rows))
        return self._summed(partial(_tdot_of_some, left), places)

    def gram(self, right: ndarray, waves: ndarray | None = None) -> ndarray:
        """`Y.T @ (Y @ right)` in one pass. With `waves`, `Y.T @ cos((Y @ right) * waves[0] + waves[1])`."""
        return self._summed(partial(_gram, *self._prepare(right), waves))

    def row_squares(self) -> ndarray:
        """Each row's sum of squares."""
        offsets, design = self.offsets, self.design
        if design.n_keys:
            offsets, design = offsets.copy(), design.without_intercept()
            for term in np.unique(self.design.batches[0]):
                offsets[term] += offsets[0]
        # Rounded as the sparse loop sees them, so that a column far from zero still cancels.
        parts = ((offsets[:, at] * self.scale[at]).astype(np.float32) for at in row_blocks(len(self.scale), 4096))
        products = reduce(np.add, (np.matmul(part, part.T, dtype=float) for part in parts))
        return self.chunks.run(partial(_row_squares, offsets, self.scale, products), design)[0] * self.amplitude**2

    def _prepare(self, right: ndarray) -> tuple[ndarray, ndarray]:
        scaled = fill(
            aligned_zeros(*right.shape)[:, : right.shape[1]], lambda rows: right[rows] * self.scale[rows, None]
        )
        # The offsets meet the same rounded matrix as the data does, so that the two cancel exactly.
        return scaled, inner(self.offsets.T, scaled)

    def _summed(self, function: Callable[..., Sums], *by_row: ndarray) -> ndarray:
        product, by_term = self.chunks.reduce(function, _total, self.amplitude, self.design, *by_row)
        return fill(
            product, lambda rows: (product[rows] - np.dot(self.offsets.T[rows], by_term)) * self.scale[rows, None]
        )


def _total(parts: Iterable[Sums]) -> Sums:
    parts = iter(parts)
    product, by_term = (part.copy() for part in next(parts))
    for more, terms in parts:
        product = np.add(product, more, out=product if product.dtype >= more.dtype else None)
        by_term += terms
    return product, by_term


def _dot(right: ndarray, shifts: ndarray, block: Block, amplitude: ndarray, design: Design) -> tuple[ndarray, None]:
    return ((block.dot(right) - design @ shifts) * amplitude[:, None]).astype(np.float32), None


def _tdot(block: Block, amplitude: ndarray, design: Design, left: ndarray) -> Sums:
    left = np.multiply(left, amplitude[:, None], dtype=np.float32)
    return block.tdot(left), design.tdot(left)


def _tdot_of_some(left: ndarray, block: Block, amplitude: ndarray, design: Design, places: ndarray) -> Sums:
    return _tdot(block, amplitude * (places >= 0), design, left[places])


def _gram(
    right: ndarray, shifts: ndarray, waves: ndarray | None, block: Block, amplitude: ndarray, design: Design
) -> Sums:
    scores = _dot(right, shifts, block, amplitude, design)[0]
    return _tdot(block, amplitude, design, scores if waves is None else np.cos(scores * waves[0] + waves[1]))


def _row_squares(
    offsets: ndarray, scale: ndarray, products: ndarray, block: Block, design: Design
) -> tuple[ndarray, None]:
    return block.row_squares(offsets, design, scale, products), None


@dataclass(frozen=True)
class Moments:
    """Weighted column statistics over the observed entries.

    `support` is the number of cells that carry a feature's variance: a third of them for a Gaussian feature,
    and the number of non-zeros for a rare one. It does not depend on the feature's scale.
    """

    observed: ndarray
    mean: ndarray
    variance: ndarray
    support: ndarray


def _powers(centre: ndarray, block: Block, weight: ndarray) -> tuple[None, ndarray]:
    if not has_missing(block):
        return None, np.column_stack([np.full(len(centre), weight.sum()), block.powers(weight, centre)])
    x = block.toarray()
    missing = np.isnan(x)
    x = np.where(missing, 0, x - centre)
    return None, np.column_stack([weight @ ~missing, *(weight @ x**power for power in (1, 2, 3, 4))])


def column_moments(chunks: Chunks, weight: ndarray, centre: ndarray) -> Moments:
    """One pass. `centre` is a guess of the means, which keeps the digits of features that lie far from zero."""
    sums = chunks.run(partial(_powers, centre), weight)[1]
    total = np.maximum(sums[:, 0], 1e-300)
    shift = sums[:, 1] / total
    _, second, _, fourth = shift_powers(sums[:, 1:], total, shift).T / total
    mean, observed = centre + shift, sums[:, 0] / weight.sum()
    varies = second > (1e-7 * mean) ** 2 + 1e-12 * shift**2
    support = np.divide(second**2, fourth, out=np.zeros_like(second), where=varies & (fourth > 0))
    return Moments(observed, mean, np.where(varies, second, 0), support * observed * np.count_nonzero(weight))


def _design_sums(of_absent: bool, block: Block, design: Design) -> tuple[ndarray, ndarray | None]:
    """Also says, in every row, whether the block has NaN."""
    values, absent = split_missing(block)
    summed = absent if of_absent else values
    return np.full(len(design), absent is not None), None if summed is None else summed.design_sums(design)


def design_sums(chunks: Chunks, design: Design, fallback: ndarray | None = None) -> ndarray:
    """`design.T @ X`. NaN counts as the mean of its batch; or else as `fallback`, by default the mean of term 0."""

    def run(of_absent: bool) -> tuple[ndarray, ndarray]:
        flags, sums = chunks.run(
            partial(_design_sums, of_absent), design.without_intercept() if design.n_keys else design
        )
        if design.n_keys:
            sums[0] = np.isin(np.arange(design.size), design.batches[0]) @ sums
        return flags, sums

    has_nan, sums = run(False)
    if not has_nan.any():
        return sums
    absent = run(True)[1]
    totals = design.tdot(np.ones((len(design), 1)))
    is_mean = (totals - absent > 1e-3 * totals) & (totals > 0)
    is_mean[np.unique(design.terms[design.values < 0])] = False
    means = np.divide(sums, totals - absent, out=np.zeros_like(sums), where=is_mean)
    return sums + absent * np.where(is_mean, means, means[0] if fallback is None else fallback)
