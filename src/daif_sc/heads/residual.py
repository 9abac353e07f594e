"""Signal outside the factors, for numbers and survival: a ridge on what they leave of each modality's features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from .features import TuningFeatures
from .linear import HOPELESS, held_out_surprise
from .losses import curvature, squared_error
from .target import Target

# Of cells * features * min(cells, features), which is the cost of a ridge: about a second.
MAX_COST = 1e10
# Relative to the sum of the features' variances. The first lets the term explain about a thousandth as much as noise.
PENALTIES = np.geomspace(1e3, 1e-2, 16)
# In standard errors: how far above chance a term on features must stand in held-out cells.
MIN_EVIDENCE = 2
# That is a log-likelihood of half its square. But two cells in different folds each predict the other, which doubles
# the variance of the score.
MIN_GAIN = MIN_EVIDENCE**2
GAINS = np.geomspace(1 / 3, 3, 25)


def affordable_cells(n_features: int) -> int:
    return int(max(MAX_COST / n_features**2, np.sqrt(MAX_COST / n_features)))


class Ridge:
    """Ridge regression on `x` (cells, features) at any penalty, from the smaller of its two Gram matrices.

    With the decomposition `x = left @ right.T`, in which `right` is orthonormal, `squares` are the squared lengths of
    `left`'s columns. `right` is never formed for wide data.
    """

    def __init__(self, x: ndarray) -> None:
        self.x, self.is_wide = x, x.shape[1] > len(x)
        squares, vectors = np.linalg.eigh(x @ x.T if self.is_wide else x.T @ x)
        kept = squares > 1e-5 * squares[-1]
        self.squares, vectors = squares[kept], vectors[:, kept]
        self.left = vectors * np.sqrt(self.squares) if self.is_wide else x @ vectors
        self._vectors = vectors / np.sqrt(self.squares) if self.is_wide else vectors

    def rotate(self, x: ndarray) -> ndarray:
        """`x @ right`."""
        return (x @ self.x.T if self.is_wide else x) @ self._vectors

    def path(self, y: ndarray, penalties: ndarray) -> Iterator[ndarray]:
        """The coefficients on `right`'s columns, for each penalty."""
        products = self.left.T @ y.astype(self.left.dtype)
        return (products / (self.squares + float(penalty))[:, None] for penalty in penalties)

    def coefficients(self, y: ndarray, penalty: float) -> ndarray:
        """(features, width)."""
        found = self._vectors @ next(self.path(y, np.array([penalty])))
        return self.x.T @ found if self.is_wide else found


def _newton_step(x: ndarray, rows: ndarray, outputs: ndarray, target: Target, used: ndarray) -> tuple[Ridge, ndarray]:
    """The weighted ridge problem of one Newton step from the `outputs` of the `used` cells. `x` is of cells `rows`."""
    y, weight = target.values[used], target.weights[used]
    gradient, bend = np.zeros(outputs.shape), np.zeros(len(outputs))
    gradient[used] = target.loss(outputs[used], y, weight)[1]
    bend[used] = curvature(target.loss, gradient[used], y, weight)[:, 0]
    inside = bend[rows] > 0
    root = np.sqrt(bend[rows][inside])[:, None]
    return Ridge(x[inside] * root.astype(x.dtype)), -gradient[rows][inside] / root


def _fit_term(
    x: ndarray, rows: ndarray, target: Target, folds: ndarray, outputs: ndarray
) -> tuple[ndarray, ndarray] | None:
    """A term on the residuals `x` of the cells `rows`: its coefficients, and what it adds to each of the `outputs`.

    None unless it helps in cross-validation.
    """
    trained_on = [folds != fold for fold in range(len(outputs) - 1)]
    is_informative = target.values[:, 1] > 0 if target.task == "survival" else True
    if not x.any() or not all(np.any((used & is_informative)[rows]) for used in trained_on):
        return None
    penalties = PENALTIES * np.mean(np.vecdot(x, x)) * target.weights.mean()
    held_out, paths = _held_out(outputs, folds), []
    for of_fold, used in zip(outputs[1:], trained_on, strict=True):
        ridge, step = _newton_step(x, rows, of_fold, target, used)
        paths.append((ridge.rotate(x), list(ridge.path(step, penalties))))

    surprises = [held_out_surprise(held_out, target, folds >= 0)]
    for index in range(len(penalties)):
        with_term = held_out.copy()
        for (rotated, path), used in zip(paths, trained_on, strict=True):
            with_term[rows[~used[rows]]] += rotated[~used[rows]] @ path[index]
        surprises.append(held_out_surprise(with_term, target, folds >= 0))
        if surprises[-1] > min(surprises) + HOPELESS:
            break
    if min(surprises) > surprises[0] - MIN_GAIN:
        return None

    best = int(np.argmin(surprises)) - 1
    ridge, step = _newton_step(x, rows, outputs[0], target, np.ones(len(folds), bool))
    coefficients = ridge.coefficients(step, penalties[best])
    added = np.zeros(outputs.shape)
    added[:, rows] = [x @ coefficients, *(rotated @ path[best] for rotated, path in paths)]
    return coefficients, added


def _held_out(outputs: ndarray, folds: ndarray) -> ndarray:
    """Each cell's row of the outputs without its fold, and zero for a cell of none."""
    return outputs[1 + folds, np.arange(len(folds))] * (folds >= 0)[:, None]


def fit_terms(
    sources: Iterable[TuningFeatures], target: Target, folds: ndarray, outputs: ndarray
) -> tuple[dict[str, ndarray], dict[str, ndarray], float]:
    """One modality after another, each on what the head and the earlier terms leave.

    `outputs` (1 + folds, cells, width) are the head's, and then those of the heads that left out each fold. Returns
    by modality the coefficients, and what a term fitted without a cell's fold adds to its outputs; and the gain by
    which the head and the terms are to be multiplied.
    """
    coefficients, held_out, gain = {}, {}, 1.0
    for source in sources:
        if term := _fit_term(source.features.beyond_loadings(), source.rows, target, folds, outputs):
            coefficients[source.name], added = term
            held_out[source.name], outputs = _held_out(added, folds), outputs + added
    if coefficients and target.loss is not squared_error:
        # Log-risks grow with what is known, and a single Newton step falls short of that.
        risks = _held_out(outputs, folds)
        gain = float(GAINS @ softmax([-held_out_surprise(each * risks, target, folds >= 0) for each in GAINS]))
    return coefficients, held_out, gain
