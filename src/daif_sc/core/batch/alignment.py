"""Laying batches on each other in the space of the factors, as far as they show the same cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map
from ..data.sampling import sampled
from .departures import Shifted, fit_shifts
from .matching import Judge
from .points import Points
from .shifts import StateShifts
from .states import MAX_CELLS, States, distances
from .transport import carried, closest

# Fewer cells than this cannot tell their batch's shift from their own states.
MIN_CELLS = 5
# A pool is the first batches to join it, so that the cost grows no faster than the batches.
MAX_POOL = 12
# Modalities are matched together in a batch where this share of the cells has all of them.
PAIRED_SHARE = 0.8
# A shift within this share of the distance between cells needs no evidence.
SMALL_SHIFT = 0.05
# A shift of up to this many times the usual one needs no proof of its own.
USUAL_SHIFTS = 1.5
# The model is fitted to about this many cells, in equal numbers from all batches.
FITTED_CELLS = 12_000


@dataclass(eq=False)
class Part(Shifted):
    """The `rows` of one batch that have some modalities, as states in those `columns`, and what they are moved by."""

    term: int
    rows: ndarray
    columns: ndarray
    proven_shift: float | None = None

    @classmethod
    def of(cls, points: Points, term: int, rows: ndarray, columns: ndarray, priorities: ndarray, **most: int) -> Part:
        states = States.of(points.values[np.ix_(rows, columns)], priorities[rows], **most)
        return cls(states, np.zeros_like(states.centres), np.ones(len(states.sizes)), term, rows, columns)

    def aim(self, points: Points, target: ndarray, priorities: ndarray) -> None:
        """Take the shifts that bring each state's cells to the mean of their `target` values."""
        place = np.ix_(sampled(priorities, MAX_CELLS, self.rows), self.columns)
        shares = self.states.shares(points.values[place])
        self.shifts = shares.T @ (points.values[place] - target[place]) / (shares.sum(0)[:, None] + 1e-9)

    def moved(self, columns: ndarray) -> States:
        """The states after their shifts, in some of the part's columns."""
        centres = (self.states.centres - self.shifts)[:, np.searchsorted(self.columns, columns)]
        return replace(self.states, centres=centres)

    def stored(self) -> StateShifts:
        states = self.states
        return StateShifts(self.term, self.columns, states.centres, states.sizes, states.radius, self.shifts)


def parts_of(points: Points, batch: ndarray, terms: Sequence[int] | ndarray, priorities: ndarray) -> list[Part]:
    """A part for each batch; or, where its cells are mostly unpaired, one for each of its modalities."""
    wanted, order = [], np.argsort(batch, kind="stable")
    for term in terms:
        rows = order[slice(*np.searchsorted(batch[order], [term, term + 1]))]
        has = points.measured[rows]
        present = np.flatnonzero(has.sum(0) >= MIN_CELLS)
        is_paired = len(present) and has[:, present].all(1).sum() >= PAIRED_SHARE * has.any(1).sum()
        for group in [present] if is_paired else present[:, None]:
            wanted.append((int(term), rows[has[:, group].all(1)], points.columns_of(group)))
    # Parts are matched to those that have all of their columns, so one must have all.
    if wanted and max(len(columns) for *_, columns in wanted) < len(np.unique(np.concatenate([w[2] for w in wanted]))):
        wanted = [(term, rows, view) for term, rows, columns in wanted for view in points.split(columns)]
    return list(parallel_map(lambda job: Part.of(points, *job, priorities), wanted))


def place(points: Points, part: Part, members: Sequence[Part], usual: float = 0, is_new: bool = False) -> bool:
    """Move the part onto the members, if its match is to be believed. A shift of the `usual` length needs no proof.

    Loadings that do not span all features show the types of what `is_new` to them too close, so those are spread.
    """
    if not (others := [member for member in members if np.isin(part.columns, member.columns).all()][:MAX_POOL]):
        return False
    states, pool = part.states, States.pooled([other.moved(part.columns) for other in others])
    diameter = max(states.diameter, pool.diameter) + states.radius
    judge = Judge(
        states.types(diameter, states.radius),
        pool.types(diameter, states.radius),
        points.chance(part.columns),
        min(points.outside(part.term, other.term, part.columns) for other in others),
        max(usual, SMALL_SHIFT * diameter + states.radius / 2),
    )
    if (match := judge.best_match()).score > 0:
        is_matched = np.isin(distances(states.centres, judge.own.centres).argmin(1), match.pairs[0])
        part.shifts = np.tile(closest(states, pool, match.shift), (len(states.sizes), 1))
        if not usual:  # Otherwise nothing proves that the types are the same, so none is carried further.
            is_new &= any(np.subtract(*points.loadings[name].shape) for name in points.names_of(part.columns))
            start = part.shifts + is_new * (1 - match.gain) * (states.centres - match.centre)
            part.shifts, part.proven_shift = carried(states, pool, start, is_matched), match.length
        if np.average(np.vecdot(part.shifts, part.shifts), weights=states.sizes) > match.longest:
            part.shifts = np.tile(match.shift, (len(states.sizes), 1))
    return match.score > 0


def usual_shift(parts: Sequence[Part]) -> float:
    """The upper quartile of the squared lengths of the shifts that were proven."""
    return float(np.quantile([part.proven_shift for part in parts if part.proven_shift is not None] or 0, 0.75))


def _island(points: Points, waiting: list[Part], least_usual: float) -> list[Part]:
    """Take the first from `waiting`, and all that can be matched with it. One that fails may match a later one."""
    members, usual = [waiting.pop(0)], 0.0
    while waiting:
        before = len(waiting)
        for part in list(waiting):
            if place(points, part, members, usual):
                members.append(part)
                waiting.remove(part)
        if len(waiting) == before and (usual or not (usual := USUAL_SHIFTS * max(usual_shift(members), least_usual))):
            break
    return members


def align(points: Points, parts: list[Part], priorities: ndarray, least_usual: float) -> list[list[Part]]:
    """Give the parts their shifts, and return them by island. The most varied seeds an island, and the others join."""
    waiting = sorted(parts, key=lambda p: (-len(p.columns), -p.states.diameter * np.sqrt(p.states.sizes.sum())))
    islands = []
    while waiting:
        islands.append(_island(points, waiting, least_usual))
        fit(points, islands[-1], priorities, points.values[:0])
    return islands


def settle(
    points: Points, parts: list[Part], anchors: ndarray, priorities: ndarray, target: ndarray, cuts: int
) -> None:
    """Give shifts to parts that were matched before, on other factors. That match put their cells at `target`."""
    for part in parts:
        part.aim(points, target, priorities)
    fit(points, parts, priorities, anchors, cuts)


def fit(points: Points, parts: list[Part], priorities: ndarray, anchors: ndarray, cuts: int = 2) -> None:
    """From the parts' shifts to the model's. Parts with more columns go first, and are anchors to the others."""
    most = int(np.clip(FITTED_CELLS // max(len(parts), 1), 100, MAX_CELLS))
    for view in sorted({tuple(part.columns) for part in parts}, key=lambda view: (-len(view), view)):
        free = [part for part in parts if tuple(part.columns) == view]
        rows = [sampled(priorities, most, part.rows) for part in free]
        cells, known = [points.values[np.ix_(chosen, view)] for chosen in rows], anchors[:, view]
        known = known[~np.isnan(known).any(1)]
        if len(free) > 1 or len(known):
            starts = [part.moving(values) for part, values in zip(free, cells, strict=True)]
            order = np.r_[*(priorities[chosen] for chosen in rows), np.linspace(0, 1, len(known))]
            for part, found in zip(free, fit_shifts(cells, starts, known, order, cuts), strict=True):
                part.states, part.shifts, part.shared = found.states, found.shifts, found.shared
        moved = np.full((sum(map(len, rows)), anchors.shape[1]), np.nan, np.float32)
        moved[:, view] = np.vstack([part.moving(values) for part, values in zip(free, cells, strict=True)])
        anchors = np.vstack([anchors, moved])
