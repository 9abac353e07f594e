"""Each task's loss, summed over weighted cells, with its gradient and curvature in the outputs (cells, width)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ..stats.cox import cox

# Takes the outputs, the target and the cells' weights.
Loss = Callable[[ndarray, ndarray, ndarray], tuple[float, ndarray]]


def squared_error(outputs: ndarray, y: ndarray, weight: ndarray) -> tuple[float, ndarray]:
    residual = outputs - y[:, None]
    gradient = residual * weight[:, None]
    return float(np.sum(residual * gradient) / 2), gradient


def cross_entropy(outputs: ndarray, y: ndarray, weight: ndarray) -> tuple[float, ndarray]:
    """`y` holds class codes."""
    truth = np.arange(len(y)), y
    gradient = outputs - outputs.max(1, keepdims=True)
    lag = -gradient[truth]
    # Denormal numbers are slow, and carry nothing.
    np.exp(np.maximum(gradient, -40, out=gradient), out=gradient)
    total = gradient.sum(1)
    gradient *= (weight / total).astype(gradient.dtype)[:, None]
    gradient[truth] -= weight
    return float(weight @ (lag + np.log(total))), gradient


LOSSES: dict[str, Loss] = {
    "regression": squared_error,
    "binary": cross_entropy,
    "multiclass": cross_entropy,
    "survival": cox,
}


def curvature(loss: Loss, gradient: ndarray, y: ndarray, weight: ndarray) -> ndarray:
    """The second derivative in each output, from the first. For Cox it is the expected number of events."""
    if loss is squared_error:
        return weight[:, None]
    if loss is cox:
        return np.maximum(gradient + (weight * y[:, 1])[:, None], 0)
    # The gradient is p, or p - 1 for the cell's own class.
    size = np.abs(gradient)
    return size * np.maximum(1 - size / weight[:, None].astype(size.dtype), 0)


def surprise(loss: Loss, outputs: ndarray, y: ndarray, weight: ndarray) -> float:
    """The negative log-likelihood up to a constant, by which held-out outputs of every task compare on one scale."""
    value = loss(outputs, y, weight)[0]
    return float(weight.sum() / 2 * np.log(max(value, 1e-300))) if loss is squared_error else value


def concordance(time: ndarray, event: ndarray, risk: ndarray) -> float:
    """Harrell's C: the share of comparable pairs in which the earlier event has the higher risk."""
    agreeing = pairs = 0.0
    for i in np.flatnonzero(event):
        later = risk[(time > time[i]) | ((time == time[i]) & (event == 0))]
        agreeing, pairs = agreeing + np.sum(later < risk[i]) + np.sum(later == risk[i]) / 2, pairs + len(later)
    return agreeing / pairs if pairs else float("nan")
