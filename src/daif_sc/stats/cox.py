"""The likelihood of Cox's proportional hazards."""

from __future__ import annotations

import numpy as np
from numpy import ndarray


def cox(outputs: ndarray, y: ndarray, weight: ndarray) -> tuple[float, ndarray]:
    """The negative partial log-likelihood with Efron's handling of ties. `y` holds times and events."""
    order = np.lexsort((-y[:, 1], y[:, 0]))
    time, events, weight = y[order, 0], np.flatnonzero(y[order, 1]), weight[order]
    if not len(events):
        return 0.0, np.zeros(outputs.shape)
    eta = outputs[order, 0].astype(float) - outputs.max()
    risk = weight * np.exp(np.maximum(eta, -300))
    _, first, tie, size = np.unique(time[events], return_index=True, return_inverse=True, return_counts=True)
    # Tied events leave the risk set in equal steps, each with their mean weight.
    removed = (np.arange(len(events)) - first[tie]) / size[tie]
    step = (np.add.reduceat(weight[events], first) / size)[tie]
    at_risk = np.cumsum(risk[::-1])[::-1][events[first]]
    denominator = at_risk[tie] - removed * np.add.reduceat(risk[events], first)[tie]
    hazard = np.zeros_like(risk)
    hazard[events[first]] = np.add.reduceat(step / denominator, first)
    gradient = risk * np.cumsum(hazard)
    gradient[events] -= weight[events] + risk[events] * np.add.reduceat(step * removed / denominator, first)[tie]
    return float(step @ np.log(denominator) - weight[events] @ eta[events]), gradient[np.argsort(order), None]
