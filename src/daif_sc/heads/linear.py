"""The linear head: a fit of any loss with a ridge on the factors and none on the covariates, tuned by folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.special import softmax

from ..runtime.threads import parallel_map
from .losses import cross_entropy, curvature, squared_error, surprise
from .target import Target

# For factors scaled to a mean variance of 1, from next to no coefficients to next to no penalty.
PENALTIES = np.geomspace(1e5, 1e-2, 15)
# Only keeps a covariate's coefficient finite where it separates the outcomes. A column is scaled down to get more.
COVARIATE_PENALTY = 1e-2
# A penalty whose held-out log-likelihood lies this far below the best has no say.
HOPELESS = 5
# In log-likelihood, for the covariates alone. It makes that model about as likely beforehand as all others together.
HEAD_START = 3
# Classes that are told apart to within this loss for each cell leave nothing to tune.
SEPARATED = 1e-3
# With more independent units than this, the choice of one penalty no longer flatters the held-out error.
MAX_UNITS_FOR_NESTING = 500
# From this many outputs on, time counts for more than the last digits.
LARGE = 50_000


@dataclass(frozen=True)
class Linear:
    """`coefficients` are (columns, width)."""

    coefficients: ndarray
    intercept: ndarray

    def __call__(self, x: ndarray) -> ndarray:
        return x @ self.coefficients + self.intercept


def blend(fits: Sequence[Linear], shares: ndarray | None = None) -> Linear:
    coefficients, intercepts = np.array([fit.coefficients for fit in fits]), [fit.intercept for fit in fits]
    shares = np.full(len(fits), 1 / len(fits)) if shares is None else shares
    return Linear(np.tensordot(shares, coefficients, 1), shares @ intercepts)


class Path:
    """Fits on one data set at falling penalties, each starting from the last. The last `free` columns have none.

    On the other columns' principal axes the penalty is still a ridge, and the curvature is nearly diagonal. So they
    are rotated, unless `x` `is_orthogonal` already, or nearly.
    """

    def __init__(self, x: ndarray, free: int, target: Target, *, is_orthogonal: bool = False) -> None:
        self.target, self.ridged = target, x.shape[1] - free
        self.centre = (target.weights / target.weights.sum()).astype(x.dtype) @ x
        centred, self.axes = x - self.centre, sp.eye_array(x.shape[1])
        if not is_orthogonal:
            factors, self.axes = centred[:, : self.ridged], np.eye(x.shape[1])
            self.axes[: self.ridged, : self.ridged] = np.linalg.eigh((factors.T * target.weights) @ factors)[1]
            centred = centred @ self.axes
        is_large = target.loss is cross_entropy and len(x) * target.width > LARGE
        self.design = np.hstack([centred, np.ones((len(x), 1))], dtype=np.float32 if is_large else x.dtype)
        self.weights = np.zeros((self.design.shape[1], target.width))

    def start_from(self, fit: Linear) -> None:
        self.weights = np.vstack([self.axes.T @ fit.coefficients, fit(self.centre)])

    def fit(self, penalty: float, tolerance: float = 1e-6) -> Linear:
        penalties = np.r_[np.where(np.arange(len(self.centre)) < self.ridged, penalty, COVARIATE_PENALTY), 1e-6]
        if self.target.loss is squared_error:
            weighted = self.design.T * self.target.weights
            normal = weighted @ self.design + np.diag(penalties)
            self.weights = np.linalg.solve(normal, weighted @ self.target.values[:, None])
        else:
            self.weights = self._descend(penalties[:, None], tolerance)
        coefficients = self.axes @ self.weights[:-1]
        return Linear(coefficients, self.weights[-1] - self.centre @ coefficients)

    def _loss(self, weights: ndarray) -> tuple[float, ndarray]:
        # With each output contiguous in memory, sums over the classes are many times faster.
        outputs = (weights.T.astype(self.design.dtype) @ self.design.T).T
        return self.target.loss(outputs, self.target.values, self.target.weights)

    def objective(self, weights: ndarray, penalties: ndarray) -> tuple[float, ndarray]:
        """The penalised loss and its gradient, for `weights` (columns, width) and `penalties` (columns, 1)."""
        value, slope = self._loss(weights)
        pull = penalties * weights
        return value + float(np.sum(pull * weights)) / 2, self.design.T @ slope + pull

    def _descend(self, penalties: ndarray, tolerance: float) -> ndarray:
        """L-BFGS, in coordinates that have unit curvature at the last fit."""
        from scipy.optimize import minimize  # Slow to import, and `integrate` does not need it.

        target = self.target
        bend = curvature(target.loss, self._loss(self.weights)[1], target.values, target.weights)
        step = 1 / np.sqrt((self.design**2).T @ bend.astype(self.design.dtype) + penalties + COVARIATE_PENALTY)

        def scaled(flat: ndarray) -> tuple[float, ndarray]:
            value, gradient = self.objective(flat.reshape(step.shape) * step, penalties)
            return value, (gradient * step).ravel()

        options = {"ftol": tolerance, "maxiter": 500}
        found = minimize(scaled, (self.weights / step).ravel(), method="L-BFGS-B", jac=True, options=options)
        return found.x.reshape(step.shape) * step


@dataclass(frozen=True)
class Tuning:
    """The `shares` of the first `PENALTIES` in the head, and for each fold a head that has not seen it."""

    shares: ndarray
    by_fold: list[Linear]
    is_separated: bool

    def fit(self, x: ndarray, free: int, target: Target) -> Linear:
        """The head on all cells."""
        path, used = Path(x, free, target), np.flatnonzero(self.shares)
        path.start_from(blend(self.by_fold))
        if len(x) * target.width > LARGE:  # So many cells leave no luck to average out.
            return path.fit(PENALTIES[self.shares.argmax()], 1e-5)
        return blend([path.fit(penalty) for penalty in PENALTIES[used]], self.shares[used])


def held_out_outputs(x: ndarray, folds: ndarray, fits: Sequence[Linear]) -> ndarray:
    """Each row's outputs from the fit that left out its fold, and zero for the fold -1 that none left out."""
    outputs = np.zeros((len(x), len(fits[0].intercept)))
    for fold, fit in enumerate(fits):
        outputs[folds == fold] = fit(x[folds == fold])
    return outputs


def held_out_surprise(outputs: ndarray, target: Target, rows: ndarray) -> float:
    """Of all folds at once, since one fold alone has thin risk sets."""
    return surprise(target.loss, outputs[rows], target.values[rows], target.weights[rows])


def _is_separated(held_out: float, target: Target, rows: ndarray) -> bool:
    """Whether this held-out surprise of the `rows` leaves nothing to gain."""
    return target.loss is cross_entropy and held_out < SEPARATED * target.weights[rows].sum()


def _shares(surprises: Sequence[float], free: int) -> ndarray:
    """Penalties count by their held-out likelihood. With few samples the single best is largely luck."""
    lag = np.array(surprises)
    lag[0] -= HEAD_START if free else 0
    lag -= lag.min()
    return softmax(np.where(lag < HOPELESS, -lag, -np.inf))


def cross_validate(x: ndarray, free: int, target: Target, folds: ndarray, *, nested: bool) -> Tuning:
    """`folds` is -1 for rows that are never held out. If `nested`, a fold has no say in its own head's penalty."""
    count, held = folds.max() + 1, folds >= 0
    paths = [_without(x, free, target, folds == fold) for fold in range(count)]
    fits: list[list[Linear]] = []  # By penalty and fold.
    surprises: list[float] = []
    is_large = len(x) * target.width > LARGE
    tolerance = 1e-4 if is_large else 1e-5
    for penalty in PENALTIES[: None if x.shape[1] > free else 1]:
        fits.append(list(parallel_map(lambda path, penalty=penalty: path.fit(penalty, tolerance), paths)))  # type: ignore[misc]
        surprises.append(held_out_surprise(held_out_outputs(x, folds, fits[-1]), target, held))
        is_done = is_large and _is_separated(surprises[-1], target, held)
        if is_done or surprises[-1] > min(surprises) + HOPELESS:
            break
    shares = [_shares(surprises, free)] * count
    if nested and count > 2 and target.units.max() < MAX_UNITS_FOR_NESTING:
        shares = _inner_shares(x, free, target, folds, PENALTIES[: len(fits)])
    by_fold = [blend(of_fold, share) for of_fold, share in zip(zip(*fits, strict=True), shares, strict=True)]
    return Tuning(_shares(surprises, free), by_fold, _is_separated(min(surprises), target, held))


def _without(x: ndarray, free: int, target: Target, left_out: ndarray) -> Path:
    return Path(x[~left_out], free, target.take(~left_out))


def _inner_shares(x: ndarray, free: int, target: Target, folds: ndarray, penalties: ndarray) -> list[ndarray]:
    """For each fold, the penalties' shares as the other folds choose them. A fit without two folds serves both."""
    count = folds.max() + 1
    outputs = np.zeros((count, len(penalties), len(x), target.width), np.float32)

    def fit_without(pair: tuple[int, int]) -> None:
        path = _without(x, free, target, np.isin(folds, pair))
        for index, penalty in enumerate(penalties):
            fit = path.fit(penalty, 1e-5)
            for outer, inner in pair, pair[::-1]:
                outputs[outer, index, folds == inner] = fit(x[folds == inner])

    list(parallel_map(fit_without, list(combinations(range(count), 2))))
    shares = []
    for fold, by_penalty in enumerate(outputs):
        others = (folds >= 0) & (folds != fold)
        shares.append(_shares([held_out_surprise(values, target, others) for values in by_penalty], free))
    return shares
