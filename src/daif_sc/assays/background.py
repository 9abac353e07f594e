"""What antibodies read on cells that lack their protein, without empty droplets.

An antibody's floor is its level in the cell states that have least of it. A cell's background is the floors times one
factor, which most antibodies show, and isotype controls best. All values are `log(1 + counts)`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..core.data.tall import fill

_CONTROL = re.compile(
    r"isotype|iso(?![a-z])|control|ctrl|^(mouse|rat|hamster)[\W_]*igg|^igg(1|2[ab])([\W_]|$)", re.IGNORECASE
)
# A control counts as this many other antibodies.
CONTROL_WEIGHT = 5
# The states at the floor lie within this share of an antibody's range. That leaves out the rarest cells at each end.
NEAR_FLOOR, RAREST = 0.25, 0.01
# An antibody whose states differ by less than the first factor has no negative cells to show its floor. All cells then
# carry its protein if it reads the second factor above the usual floor, or follows the background half as closely.
FLAT, HIGH = np.log(3), np.log(10)


def are_controls(features: ndarray) -> ndarray:
    return np.array([bool(_CONTROL.search(name)) for name in features])


def _quantile(values: ndarray, weights: ndarray, share: float) -> ndarray:
    """Of each column. The `weights` are by row, or by entry."""
    order = np.argsort(values, axis=0)
    below = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, axis=0), axis=0)
    return np.take_along_axis(values, order, axis=0)[np.sum(below < share * below[-1], axis=0), range(values.shape[1])]


@dataclass(frozen=True)
class Background:
    """Each antibody's `floor`, and its `weight` in a cell's factor. Those that are `everywhere` have none."""

    floor: ndarray
    weight: ndarray
    everywhere: ndarray

    @classmethod
    def of(cls, states: ndarray, shares: ndarray, within: ndarray, is_control: ndarray) -> Background:
        """From the mean `states` (states, antibodies), their `shares` of the cells, and the covariance `within` one."""
        levels, shares, nowhere = states, shares[:, None], np.zeros(len(is_control), bool)
        for _ in range(3):
            low, high = (_quantile(levels, shares, share) for share in (RAREST, 1 - RAREST))
            at_floor = (levels <= low + NEAR_FLOOR * (high - low)) | is_control
            floor = np.maximum(_quantile(levels, shares * at_floor, 0.5), 0.01)
            found = cls(floor, np.expm1(-floor) ** 2 * np.where(is_control, CONTROL_WEIGHT, 1), nowhere)
            levels = states - found.of_cells(states) + floor
        # How each antibody rises with the others among like cells. A protein that all carry hardly does.
        slopes = (within - np.diag(np.diag(within))) @ found.weight / -np.expm1(-floor)
        slopes = slopes / max(np.median(slopes), 1e-12)
        spread = 1.48 * np.median(np.abs(slopes - 1))
        is_steady, is_high = (slopes < min(0.5, 1 - 3 * spread)) & (floor > 1), floor > np.median(floor) + HIGH
        ranges = np.subtract(*(_quantile(states, shares, share) for share in (1 - RAREST, RAREST))), high - low
        everywhere = (is_steady | is_high) & (np.minimum(*ranges) < FLAT) & ~is_control
        usual = np.median(floor[is_control] if is_control.any() else floor)
        lowered = np.minimum(usual, np.log1p(np.expm1(floor) * np.clip(slopes, 0.1, 1)))
        return cls(np.where(everywhere, lowered, floor), found.weight * ~everywhere, everywhere)

    def of_cells(self, values: ndarray) -> ndarray:
        """The background in these (cells, antibodies)."""
        factor = _quantile(((values - self.floor) / -np.expm1(-self.floor)).T, self.weight[:, None], 0.5)
        return np.log1p(np.expm1(self.floor) * np.exp(np.clip(factor, -10, 10))[:, None])

    def remove(self, values: ndarray) -> ndarray:
        """In place. What is left is the logarithm of how many times its background a cell has, and at least 0."""
        return fill(values, lambda rows: np.maximum(values[rows] - self.of_cells(values[rows]), 0))
