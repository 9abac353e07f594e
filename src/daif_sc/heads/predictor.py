"""Phase 5: a predictor that is applied through the posterior of the factors. `training` makes it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from .calibration import Calibration, nearest, softening
from .hazard import Hazard
from .head import Head, Offset
from .latents import Latents, Pooled


@dataclass(frozen=True)
class Predictor:
    """A head that predicts `(target - centre) / spread`, or the logits of `classes`, or the log-risk.

    `seed` is that of the posterior draws, if the head needs any. `residuals` holds, by modality, the coefficients
    (features, width) of a term on its residual features. `hazard` turns a log-risk into a survival curve.
    """

    task: str
    classes: ndarray
    centre: float
    spread: float
    head: Head
    calibrations: tuple[Calibration, ...]
    seed: int | None
    residuals: dict[str, ndarray] | None
    hazard: Hazard | None


@dataclass(frozen=True)
class GroupPredictor:
    """For a target that belongs to the group: a predictor on the mean of its cells' factors, as in `Pooled`."""

    predictor: Predictor
    scatter: ndarray


@dataclass(frozen=True)
class Prediction:
    """A value, log-risk or class code for each cell; then probabilities, or the half-width of an interval.

    `count` is the least number of independent errors that any of the intervals rests on.
    """

    value: ndarray
    probabilities: ndarray | None = None
    half_width: ndarray | None = None
    count: float | None = None

    @classmethod
    def gathered(cls, parts: Iterable[tuple[ndarray | slice, Prediction]], size: int) -> Prediction:
        """From the predictions for some runs of so many cells."""
        arrays: dict[str, ndarray] = {}
        counts = []
        for run, part in parts:
            counts += [] if part.count is None else [part.count]
            for name, values in vars(part).items():
                if isinstance(values, ndarray):
                    if name not in arrays:
                        arrays[name] = np.empty((size, *values.shape[1:]), values.dtype)
                    arrays[name][run] = values
        return cls(**arrays, count=min(counts, default=None))


def predict(
    predictor: Predictor,
    latents: Latents | Pooled,
    coded: ndarray,
    offset: Offset,
    coverage: float | None,
    temperature: ndarray | float = 1.0,
) -> Prediction:
    """`coded` holds the covariates, and `offset` the terms on residual features.

    `coverage` is that of a regression's intervals, or None for no intervals. `temperature` divides each cell's logits,
    for doubt that the posterior does not know of.
    """
    is_calibrated = bool(predictor.classes.size) or (predictor.task == "regression" and coverage is not None)
    outputs, variance = predictor.head.outputs(latents, coded, offset, predictor.seed, with_variance=is_calibrated)
    value = predictor.centre + predictor.spread * outputs[:, 0]
    if not is_calibrated:
        return Prediction(value)
    calibrations, which = predictor.calibrations, nearest(predictor.calibrations, latents.measured)
    noise = np.array([calibration.noise for calibration in calibrations])[which]
    if predictor.classes.size:
        blur = np.array([calibration.blur for calibration in calibrations])[which]
        logits = outputs / (noise * softening(variance, blur) * temperature)[:, None]
        return Prediction(logits.argmax(1), probabilities=softmax(logits, axis=1))
    multiple = np.array([calibration.multiple(coverage or 0) for calibration in calibrations])[which]
    count = min((size for k in np.unique(which) if (size := calibrations[k].count) is not None), default=None)
    return Prediction(value, half_width=predictor.spread * multiple * np.sqrt(variance + noise), count=count)
