"""How unlike the reference a new cell is.

A cell's offset from its nearest reference cells is mostly noise. Cells of a type that the reference lacks share the
direction of their offsets, so those of neighbouring query cells are averaged. Neighbours are taken within a radius
that the reference sets, so a known type does not look stranger for being commoner in the query.

A small reference has few factors, and most of a new type lies outside them, where it passes for the cell's noise.
Noise is not shared, though. So what a cell's residual has in common with those of its neighbours counts too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..runtime.threads import parallel_map
from .data.products import PANEL
from .data.sampling import sampled
from .data.tall import table_blocks
from .fitted import Model
from .mixture.evidence import Evidence, Sample
from .neighbours import NEIGHBOURS, SEARCHED_CELLS, far_side, mean_of, nearest_of, squared_distances
from .whitened import Whitened

# Of the distance to the last neighbour: the radius within which query cells are averaged.
RADIUS = 1.3
MAX_POOL = 2000
FOLDS = 3
# The share of the reference's own cells that would count as novel, with a margin for new cells' wider spread.
FALSE_ALARMS = 0.01
# In units of a feature's noise. Known types share a few hundredths of their residuals, and distinct new ones over this.
SHARED_RESIDUAL = 0.25
# New cells also differ from the reference's own in that the loadings were not fitted to them.
MARGIN = 0.1
# A query with this share of the reference's variance holds cells of many kinds.
VARIED = 0.25


@dataclass(frozen=True)
class Novelty:
    """By cell. A `score` above 1 is novel. A `misfit` above 1 is an offset from the reference larger than the noise.

    The query `is_varied` if it holds cells of many kinds.
    """

    score: ndarray
    misfit: ndarray
    is_varied: bool = False

    @property
    def doubt(self) -> ndarray:
        """What a cell's logits are divided by: 1 unless it lies further from the reference than noise explains."""
        return np.maximum(np.sqrt(np.maximum(self.score, 0) * np.maximum(self.misfit, 0)), 1)


@dataclass(frozen=True)
class _Offsets:
    """Cells' `points`, their `offsets`, the squared length that is `usual` for one there, and their squared `reach`.

    Scores are in a `unit` halfway between that length and the reference's typical one, since the cells nearest to a new
    type are often odd themselves.
    """

    points: ndarray
    offsets: ndarray
    usual: ndarray
    unit: ndarray
    reach: ndarray

    def take(self, rows: ndarray | slice) -> _Offsets:
        return _Offsets(self.points[rows], self.offsets[rows], self.usual[rows], self.unit[rows], self.reach[rows])

    def shared(self, pool: _Offsets, *, is_first: bool = False) -> ndarray:
        """As (2, cells): the squared length, beyond noise, of each cell's offset averaged with its neighbours' among
        the `pool`; and the number of cells in that average. The pool `is_first` if these cells begin with it.
        """
        others = far_side(pool.points)
        table = np.column_stack([pool.offsets, pool.usual, np.ones(len(pool.usual), np.float32)])

        def average(rows: slice) -> ndarray:
            block = self.take(rows)
            is_near = squared_distances(block.points, others) < RADIUS**2 * block.reach[:, None]
            if is_first:
                np.fill_diagonal(is_near[:, rows], False)
            sums = is_near.astype(np.float32) @ table
            total, count = sums[:, :-2] + block.offsets, sums[:, -1] + 1
            return np.array([(np.vecdot(total, total) - sums[:, -2] - block.usual) / count**2 / block.unit, count])

        return np.hstack(list(parallel_map(average, table_blocks(len(self.points), len(table)))))


@dataclass(frozen=True)
class _Known:
    """The reference's `points`, what is `expected` of a cell beside each, and their offsets' `squares` and `reach`."""

    points: ndarray
    expected: ndarray
    squares: ndarray
    reach: ndarray

    @classmethod
    def of(cls, points: ndarray) -> _Known:
        nearest, reach = nearest_of(points, points, are_known=True)
        # Near the edge of a cloud the neighbours all lie inward, for the reference's own cells too.
        expected = 2 * points - mean_of(points, nearest)
        offsets = points - mean_of(expected, nearest)
        squares = np.vecdot(offsets, offsets)
        return cls(points, expected, squares + 0.1 * np.median(squares) + 1e-12, reach)

    def offsets(self, points: ndarray, *, are_known: bool = False) -> _Offsets:
        nearest = nearest_of(points, self.points, are_known=are_known)[0]
        offsets, usual = points - mean_of(self.expected, nearest), mean_of(self.squares, nearest)
        return _Offsets(points, offsets, usual, np.sqrt(usual * np.median(self.squares)), mean_of(self.reach, nearest))


def _bounds(known: ndarray, counts: ndarray) -> ndarray:
    """What held-out reference cells seldom exceed when this many are averaged."""
    known, trials = known[:SEARCHED_CELLS], []
    for fold in range(FOLDS if len(known) < SEARCHED_CELLS else 1):
        is_held_out = np.arange(len(known)) % FOLDS == fold
        held_out = _Known.of(known[~is_held_out]).offsets(known[is_held_out])
        pools = (held_out.take(np.s_[: is_held_out.sum() // thinning]) for thinning in (1, 4, 2**30))
        trials += [held_out.shared(pool, is_first=True) for pool in pools]
    scores, sizes = np.hstack(trials)
    bins = np.unique(np.log2(sizes).astype(int), return_inverse=True)[1]
    bins = np.minimum(bins, max(0, int(np.sum(np.cumsum(np.bincount(bins)[::-1]) >= 2 / FALSE_ALARMS)) - 1))
    found = [
        (np.log(sizes[held]).mean(), np.quantile(scores[held], 1 - FALSE_ALARMS))
        for held in (bins == code for code in np.unique(bins))
    ]
    places, bounds = np.transpose(found)
    return np.interp(np.log(counts), places, np.maximum(np.minimum.accumulate(bounds), 0) + MARGIN)


def _offsets(model: Model, scale: ndarray, known: _Known, are_known: bool, sample: Sample) -> _Offsets:
    return known.offsets(model.posteriors(sample, is_joint=True)[0] * scale, are_known=are_known)


def _shared_residuals(points: ndarray, ours: ndarray, pool: ndarray, theirs: ndarray, *, are_known: bool) -> ndarray:
    """The product of `ours`, the cells' residuals, with the mean of their neighbours' in the pool, in the modality
    where it is largest. Residuals are (cells, modalities, columns).
    """
    if len(pool) <= NEIGHBOURS or not ours.size:
        return np.zeros(len(points))
    around = mean_of(theirs.reshape(len(pool), -1), nearest_of(points, pool, are_known=are_known)[0])
    return np.vecdot(ours, around.reshape(ours.shape)).max(1)


def _beside_pool(
    offsets: Callable[[Sample], _Offsets],
    pool: _Offsets,
    theirs: ndarray,
    centre: ndarray,
    sample: Sample,
    ours: ndarray,
) -> ndarray:
    found = offsets(sample)
    shared = _shared_residuals(found.points, ours - centre, pool.points, theirs, are_known=False)
    return np.vstack([found.shared(pool), shared])


def _scores(model: Model, kept: Sample, sample: Sample, residuals: ndarray, cells: ndarray, are_known: bool) -> Novelty:
    """Of some of the sample's `cells`, which come in random order."""
    points = model.posteriors(kept, is_joint=True)[0]
    # A new type most likely differs along the directions in which the known ones do.
    scale = np.sqrt(points.std(0))
    offsets = partial(_offsets, model, scale, known := _Known.of(points * scale), are_known)
    pool, others = offsets(sample.take(cells[:MAX_POOL])), cells[MAX_POOL:]
    is_varied = bool((pool.points - pool.offsets).var(0).sum() > VARIED * known.points.var(0).sum())
    # What cells of many kinds have in common outside the factors is their batch's.
    theirs = residuals[cells[:MAX_POOL]]
    theirs -= (centre := np.median(theirs, axis=0) * is_varied)
    in_pool = _shared_residuals(pool.points, theirs, pool.points, theirs, are_known=True)
    found = [
        part for _, part in sample.map(partial(_beside_pool, offsets, pool, theirs, centre), residuals, cells=others)
    ]
    scores, counts, shared = np.hstack([np.vstack([pool.shared(pool, is_first=True), in_pool]), *found])
    # A batch also departs in each type. Squared, the known types' small products add next to nothing.
    outside = (np.maximum(shared, 0) / (SHARED_RESIDUAL + 2 * max(np.quantile(in_pool, 0.75), 0) * is_varied)) ** 2
    return Novelty(scores / _bounds(known.points, counts) / (model.spread or 1) + outside, scores, is_varied)


def _as_precise_as(evidence: Evidence, wanted: ndarray) -> Evidence:
    """The evidence that these cells would give if a typical one had the lower precision `wanted`."""
    usual = evidence.typical_precision()
    if np.trace(wanted) > 0.75 * np.trace(usual):
        return evidence
    keep = wanted @ np.linalg.pinv(usual, hermitian=True)
    multiples = np.trace(evidence.precisions[0], axis1=1, axis2=2) / np.trace(usual)
    values, vectors = np.linalg.eigh(wanted - keep @ wanted)
    noise = np.random.default_rng(0).standard_normal(evidence.b.shape) @ (vectors * np.sqrt(np.maximum(values, 0))).T
    b = evidence.b @ keep.T + noise * np.sqrt(np.r_[multiples, 0][evidence.codes])
    return replace(evidence, b=b.astype(np.float32), precisions=(multiples[:, None, None] * wanted,))


def _without_radius(model: Model) -> Model:
    """The joint embedding draws far cells inward, and novelty is about just how far they lie."""
    if model.placements is None:
        return model
    placements = {name: replace(placement, radius=None) for name, placement in model.placements.items()}
    return replace(model, placements=placements, ties=None)


def _residuals(model: Model, whitened: dict[str, Whitened], n_cells: int) -> ndarray:
    """As (cells, modalities, columns), and zero where a cell lacks one. A small panel's factors leave nothing."""
    names = [name for name in model.described_loadings if name in whitened and not model.modalities[name].is_low_dim]
    residuals = np.zeros((n_cells, len(names), PANEL), np.float32)
    for m, name in enumerate(names):
        residuals[whitened[name].cells, m] = whitened[name].residuals(model.modalities[name])
    return residuals


def novelty(
    model: Model,
    kept: Sample,
    sample: Sample,
    whitened: dict[str, Whitened],
    priorities: ndarray,
    *,
    are_known: bool = False,
) -> Novelty:
    """For the cells of a `sample`, with their `whitened` values if they are new.

    Cells are compared with those that the reference `kept`, seen through the same modalities and as precisely.
    """
    # No cell of the reference may have both sides of a tie, so one that has is judged by the first.
    hidden = [(tie.sides[1], sample.measured(*tie.sides[0])) for tie in model.ties or ()]
    residuals, model = _residuals(model, whitened, sample.n_cells), _without_radius(model).for_cells()
    names, scores = list(model.described_loadings), np.zeros(sample.n_cells, np.float32)
    misfit, is_varied = np.zeros_like(scores), False
    has, kept_has = (np.column_stack([side.measured(name) for name in names]) for side in (sample, kept))
    for side, cells in hidden:
        has[np.ix_(cells, np.isin(names, side))] = False
    patterns = has @ 2.0 ** np.arange(len(names))
    for code in np.unique(patterns[patterns > 0]):
        rows = sampled(priorities, among=patterns == code)
        alike = kept_has[:, pattern := has[rows[0]]].all(1)
        if alike.sum() < min(4 * NEIGHBOURS, kept.n_cells / 2):
            alike = kept_has[:, pattern].any(1)
        known = kept.take(np.flatnonzero(alike))
        present = [name for name, is_in in zip(names, pattern, strict=True) if is_in and name in known.evidence]
        if known.n_cells >= 2 * FOLDS:
            ours = sample.take(rows[:MAX_POOL]).evidence
            evidence = {name: _as_precise_as(known.evidence[name], ours[name].typical_precision()) for name in present}
            known = Sample(evidence, {name: known.cells[name] for name in present}, known.n_cells)
            found = _scores(model, known, sample, residuals, rows, are_known)
            scores[rows], misfit[rows], is_varied = found.score, found.misfit, is_varied or found.is_varied
    return Novelty(scores, misfit, is_varied)
