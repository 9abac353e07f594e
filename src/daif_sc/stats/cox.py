"""The likelihood of Cox's proportional hazards."""

from __future__ import annotations

import numpy as np
from numpy import ndarray


def efron_steps(when: ndarray, event: ndarray, weight: ndarray, risk: ndarray) -> tuple[ndarray, ...]:
    """Tied events leave the risk set in equal steps, each with their mean weight. `when` codes the times in order.

    For each step: the place of its time, its weight, the share of its tie that has left, and the `risk` that remains.
    """
    tie = np.sort(when[event > 0])
    count, events, leaving = (np.bincount(when, values * event)[tie] for values in (1, weight, risk))
    removed = (np.arange(len(tie)) - np.searchsorted(tie, tie)) / count
    at_risk = np.cumsum(np.bincount(when, risk)[::-1])[::-1]
    return tie, events / count, removed, at_risk[tie] - removed * leaving


def cox(outputs: ndarray, y: ndarray, weight: ndarray) -> tuple[float, ndarray]:
    """The negative partial log-likelihood with Efron's handling of ties. `y` holds times and events."""
    (times, when), event = np.unique(y[:, 0], return_inverse=True), y[:, 1]
    eta = outputs[:, 0].astype(float) - outputs.max(initial=-np.inf)
    risk = weight * np.exp(np.maximum(eta, -300))
    tie, step, removed, at_risk = efron_steps(when, event, weight, risk)
    hazard, spared = (np.bincount(tie, share * step / at_risk, len(times)) for share in (1, removed))
    gradient = risk * (np.cumsum(hazard)[when] - event * spared[when]) - weight * event
    return float(step @ np.log(at_risk) - (weight * event) @ eta), gradient[:, None]
