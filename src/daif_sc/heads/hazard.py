"""From log-risks to survival curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from ..stats.cox import efron_steps

# A log-risk beyond this means certain death or survival, and would only overflow.
MAX_LOG_RISK = 50


def _relative_risk(log_risk: ndarray) -> ndarray:
    return np.exp(np.clip(log_risk, -MAX_LOG_RISK, MAX_LOG_RISK))


@dataclass(frozen=True)
class Hazard:
    """The `cumulative` hazard at a log-risk of zero, at each of the training `times`, censored ones included."""

    times: ndarray
    cumulative: ndarray

    @classmethod
    def efron(cls, log_risk: ndarray, y: ndarray, weight: ndarray) -> Hazard:
        """`y` holds times and events. As in the fit, tied events leave the risk set in equal steps."""
        times, when = np.unique(y[:, 0], return_inverse=True)
        tie, step, _, at_risk = efron_steps(when, y[:, 1], weight, weight * _relative_risk(log_risk))
        return cls(times, np.cumsum(np.bincount(tie, step / at_risk, len(times))))

    def at(self, times: ndarray) -> ndarray:
        return np.r_[0, self.cumulative][np.searchsorted(self.times, times, side="right")]

    def survival(self, log_risk: ndarray, times: ndarray) -> ndarray:
        """The chance of no event up to and including each time, as (cells, times). It is flat after the last."""
        return np.exp(-np.outer(_relative_risk(log_risk), self.at(times)))


@dataclass(frozen=True)
class SurvivalCurve:
    """One sample's chance of no event, as a function of time. It steps to `y` at the times `x`."""

    hazard: Hazard
    log_risk: float

    def __call__(self, times: ArrayLike) -> ndarray:
        return self.hazard.survival(np.array([self.log_risk]), np.ravel(times)).reshape(np.shape(times))[()]

    @property
    def x(self) -> ndarray:
        return self.hazard.times

    @property
    def y(self) -> ndarray:
        return self(self.x)
