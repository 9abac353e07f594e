"""EM for the model of batch effects: cells are shared among states, and each batch's shift in each state is shrunk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map
from ..data.sampling import sampled
from .shrinkage import UNEVENNESS, shrunk
from .states import CELLS_PER_STATE, States, distances, partition

JOINT_STATES = 96
# After each cut of the states. They settle for two of these before they move any cell.
ROUNDS = 8
# They end sooner once cells move by this share of the variance within states.
SETTLED = 1e-3
# Where a batch departs from the states, its own shares of them would hold its cells in the wrong ones. They count half
# at a squared departure of one over this many units of the noise.
DISTRUST = 8


@dataclass(eq=False)
class Shifted:
    """One batch's `states`, the `shifts` to subtract in each, and the share of each that other batches hold."""

    states: States
    shifts: ndarray
    shared: ndarray

    def at(self, cells: ndarray) -> ndarray:
        return self.states.shares(cells) @ self.shifts

    def moving(self, cells: ndarray) -> ndarray:
        return (cells - self.at(cells)).astype(np.float32)


@dataclass(frozen=True)
class _Tally:
    """By batch and state, the `counts` of cells and their sums, `raw` and `moved`. The anchors are the last batch.

    `noise` is each column's sd within states, and `spread` each state's variance in those units.
    """

    counts: ndarray
    raw: ndarray
    moved: ndarray
    noise: ndarray
    spread: ndarray

    @property
    def states(self) -> States:
        total = self.counts.sum(0)
        return States(self.moved.sum(0) / total[:, None], total, float(self.noise @ self.noise))


def _tally(raw: list[ndarray], moved: list[ndarray], centres: ndarray, noise: ndarray, log_shares: ndarray) -> _Tally:
    """The E step."""
    counts, far = np.zeros((2, *log_shares.shape))
    sums, whitened = np.zeros((2, *counts.shape, len(noise))), (centres / noise).astype(np.float32)

    def add(b: int) -> ndarray:
        apart = distances((moved[b] / noise).astype(np.float32), whitened)
        logits = log_shares[b].astype(np.float32) - apart / 2
        shares = np.exp(np.maximum(logits - logits.max(1, keepdims=True), -30))
        shares /= shares.sum(1, keepdims=True)
        counts[b], far[b] = shares.sum(0) + 1e-9, np.sum(shares * apart, axis=0)
        sums[:, b] = shares.T @ raw[b], shares.T @ moved[b]
        return np.einsum("ij,ij->j", moved[b], moved[b], dtype=float)

    squares, total = sum(parallel_map(add, range(len(raw)))), counts.sum(0)
    squares = squares - (1 / total) @ sums[1].sum(0) ** 2
    noise = np.sqrt(np.maximum(squares, 1e-9) / max(total.sum() - len(total), 1))
    return _Tally(counts, sums[0], sums[1], noise, (far.sum(0) / len(noise) + 5) / (total + 4))


def _measured(tally: _Tally) -> tuple[ndarray, ndarray]:
    """Each batch's shift in each state, in units of the noise, and its precision: none where a state has no partner."""
    counts, total, raw, moved = tally.counts[:-1], tally.counts.sum(0), tally.raw[:-1], tally.moved[:-1]
    others = total - counts
    contrast = moved / counts[..., None] - (tally.moved.sum(0) - moved) / others[..., None]
    # Batches that all move meet at their common mean, while one that faces anchors goes the whole way.
    step = 1 - counts / total * (1 - tally.counts[-1] / others)
    information = counts * others / total
    precision = information / (1 + UNEVENNESS * information) / tally.spread * (information > 0.05)
    precision /= np.maximum(np.sum(precision * step, 1) / (precision.sum(1) + 1e-12), 0.3)[:, None] ** 2
    return ((raw - moved) / counts[..., None] + step[..., None] * contrast) / tally.noise, precision


def _shifted(tally: _Tally) -> tuple[list[Shifted], float]:
    """The M step. Also returns a cell's mean squared departure, in units of the noise."""
    (found, precision), states, counts = _measured(tally), tally.states, tally.counts[:-1]
    values, vectors = np.linalg.eigh(states.kernel())
    smooth = vectors[:, values > 1e-3] * np.sqrt(values[values > 1e-3])
    effects = shrunk(found, precision, np.ones((len(smooth), 1)))
    departures = shrunk(found - effects, precision, smooth) * tally.noise
    shifted = [
        Shifted(States((states.centres + by)[has], n[has], states.radius), by[has], 1 - (n / states.sizes)[has])
        for by, n, has in zip(effects * tally.noise + departures, counts, counts > 0.1, strict=True)
    ]
    return shifted, np.average(np.vecdot(departures, departures), weights=counts) / np.mean(tally.noise**2)


def fit_shifts(
    cells: Sequence[ndarray], starts: Sequence[ndarray], anchors: ndarray, priorities: ndarray, cuts: int = 2
) -> list[Shifted]:
    """For each batch's `cells`, which a first move has put at `starts`. The `anchors` stay where they are.

    `priorities` order all of these cells at random. States that are cut on a rough start follow the batches, so there
    are two `cuts`. From a good start, a second only lets a batch drift toward one side of a type.
    """
    raw = [values.astype(np.float32) for values in (*cells, anchors)]
    moved = [*starts, raw[-1]]
    size, departure = int(np.clip(len(priorities) / CELLS_PER_STATE, 1, JOINT_STATES)), 0.0
    for _ in range(cuts):
        sample = np.vstack(moved)[sampled(priorities, 100 * size)]
        centres = partition(sample, size)
        squares = np.sum((sample - centres[distances(sample, centres).argmin(1)]) ** 2, axis=0)
        noise, counts = np.sqrt(squares / max(len(sample) - size, 1)) + 1e-9, np.ones((len(raw), len(centres)))
        for done in range(ROUNDS):
            usual = len(centres) / 10 * counts.sum(0) / counts.sum()
            tally = _tally(raw, moved, centres, noise, np.log(counts + usual) / (1 + DISTRUST * departure))
            centres, noise, counts = tally.states.centres, tally.noise, tally.counts
            if done >= 2:
                shifted, departure = _shifted(tally)
                before = np.vstack(moved)
                moved[:-1] = parallel_map(lambda pair: pair[0].moving(pair[1]), list(zip(shifted, raw, strict=False)))
                if np.sum(np.mean(((np.vstack(moved) - before) / noise) ** 2, axis=1)) < SETTLED * sum(map(len, cells)):
                    break
    return shifted
