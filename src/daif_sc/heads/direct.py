"""Labels from the features themselves: a logistic regression on each modality, weighed against the head on the factors.

The factors hold what features share. A marker that no other feature repeats counts there as noise, and most of a
targeted panel is such markers. The logits of all fits are added with the weights that held-out cells prefer, so the sum
is about as good as the best of them, or better.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..runtime.threads import parallel_map
from .features import Features
from .linear import Linear, Path, blend
from .losses import cross_entropy
from .target import Target

# A wider modality is read through the features that load most.
MAX_FEATURES = 4000
# Of a logit, before any label is seen. It needs no tuning, since the weights rescale each fit.
LOGIT_VARIANCE = 3


@dataclass(frozen=True)
class Direct:
    """Logits from all of a model's features of one modality: the `final` fit, and those that left out each fold.

    `held_out` (cells, classes) is from the fit that left out a cell's fold, and zero for a cell of none.
    """

    final: Linear
    by_fold: list[Linear]
    held_out: ndarray


def fit_direct(features: Features, rows: ndarray, factors: ndarray, target: Target, folds: ndarray) -> Direct | None:
    """From the `features` of the cells `rows`. Other cells are read through what their `factors` imply.

    None unless every fold has cells to learn from.
    """
    if len(np.unique(folds[rows])) < len(np.unique(folds)):
        return None
    known = features.whitened.features
    columns = np.sort(np.argsort(-np.sum(features.loadings[known] ** 2, axis=1), kind="stable")[:MAX_FEATURES])
    x, used = features.values(columns), known[columns]
    unit = 1 / np.sqrt(len(used) * np.maximum(x.var(0), 1), dtype=np.float32)
    x *= unit
    # Along the loadings the features vary far more. As columns of their own, those directions do not slow the fit.
    axes = np.linalg.svd(features.loadings[used] * unit[:, None], full_matrices=False)[0]
    along = x @ axes.astype(np.float32)
    x -= along @ axes.T.astype(np.float32)
    x, labels = np.hstack([along, x], dtype=np.float32), target.take(rows)
    held_out = np.zeros((len(target), target.width))

    def fit_without(fold: int) -> Linear:
        is_held = folds[rows] == fold
        fit = Path(x[~is_held], 0, labels.take(~is_held), is_orthogonal=True).fit(1 / LOGIT_VARIANCE, 1e-4)
        inside, outside = np.split(fit.coefficients, [axes.shape[1]])
        coefficients = np.zeros((len(features.loadings), target.width))
        coefficients[used] = (outside + axes @ (inside - axes.T @ outside)) * unit[:, None]
        held_out[folds == fold] = factors[folds == fold] @ (features.loadings.T @ coefficients) + fit.intercept
        held_out[rows[is_held]] = fit(x[is_held])
        return Linear(coefficients, fit.intercept)

    by_fold = list(parallel_map(fit_without, range(folds.max() + 1)))
    return Direct(blend(by_fold), by_fold, held_out)


def weigh(logits: Sequence[ndarray], target: Target) -> tuple[ndarray, ndarray, float]:
    """The weights of these held-out `logits`, none negative; an intercept; and the surprise of their sum.

    Every fit has the classes' shares in its intercept, and the sum must count those only once.
    """
    from scipy.optimize import minimize  # Slow to import, and `integrate` does not need it.

    shares = np.log(np.bincount(target.values, target.weights, target.width) + 1)
    stacked = np.array([of_fit - shares for of_fit in logits])

    def surprise(weights: ndarray) -> tuple[float, ndarray]:
        value, slope = cross_entropy(np.tensordot(weights, stacked, 1) + shares, target.values, target.weights)
        return value, np.tensordot(stacked, slope, 2)

    start = np.full(len(logits), 1 / len(logits))
    found = minimize(surprise, start, method="L-BFGS-B", jac=True, bounds=[(0, 10)] * len(logits))
    return found.x, (1 - found.x.sum()) * shares, float(found.fun)
