"""Intervals and probabilities that hold on cells the head has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy import ndarray
from scipy.special import softmax, stdtrit

from .losses import cross_entropy

LEVELS = np.linspace(0, 1, 501)
TEMPERATURES = np.geomspace(1, 32, 26)
MAX_MODALITIES_FOR_ALL_PATTERNS = 4
# A softmax picks the largest logit after noise whose differences have the variance 1 / BLUR. Doubt adds to that.
BLUR = 3 / np.pi**2


@dataclass(frozen=True)
class Calibration:
    """For cells with exactly these `modalities`.

    In regression, `noise` is the error variance that the posterior does not explain, and `quantiles` are those of the
    absolute error over its predicted sd (split conformal prediction). In classification, `noise` divides the logits,
    after their `softening` with this `blur`.
    `count` is the number of independent errors behind the quantiles. Without it, they already allow for their number.
    """

    modalities: ndarray
    noise: float
    quantiles: ndarray
    count: float | None = None
    blur: float = BLUR

    def multiple(self, coverage: float) -> float:
        """The half-width of an interval with this coverage, over the predicted sd."""
        if self.count is None:
            return float(np.interp(coverage, LEVELS, self.quantiles))
        # A new error may be the largest of all, so the old ones vouch for no more than this.
        vouched = self.count / (self.count + 1)
        if coverage <= vouched:
            return float(np.interp(coverage / vouched, LEVELS, self.quantiles))
        asked, reached = stdtrit(self.count, (1 + np.array([coverage, vouched])) / 2)
        return float(self.quantiles[-1] * asked / reached)


def patterns(count: int) -> ndarray:
    """The sets of modalities to calibrate for, the complete one first."""
    if count <= MAX_MODALITIES_FOR_ALL_PATTERNS:
        return np.array(list(product([True, False], repeat=count)))
    return np.vstack(
        [np.ones(count, bool), ~np.eye(count, dtype=bool), np.eye(count, dtype=bool), np.zeros(count, bool)]
    )


def calibrate_intervals(modalities: ndarray, residuals: ndarray, variance: ndarray, weight: ndarray) -> Calibration:
    square = np.average(residuals**2, weights=weight)
    noise = max(square - np.average(variance, weights=weight), 0.25 * square, 1e-30)
    scores = np.abs(residuals) / np.sqrt(variance + noise)
    quantiles = np.quantile(scores, LEVELS, weights=weight, method="inverted_cdf")
    return Calibration(modalities, float(noise), quantiles, round(float(weight.sum()), 6))


def softening(variance: ndarray, blur: ndarray | float = BLUR) -> ndarray:
    """Averaging a softmax over Gaussian doubt about its logits is close to dividing them by this."""
    return np.sqrt(1 + blur * variance)


def calibrate_probabilities(
    modalities: ndarray, logits: ndarray, variance: ndarray, y: ndarray, weight: ndarray
) -> Calibration:
    """Temperatures count by their likelihood, so that few samples cannot vouch for a sharp one.

    A typical cell's logits never grow: a few held-out cells without an error do not justify more confidence.
    """
    softened = np.asfortranarray(logits / softening(variance)[:, None])
    sharpness = np.median(softening(variance)) / TEMPERATURES
    # Beforehand the head is as likely to be right as not, and otherwise any lesser sharpness is as likely as another.
    prior = np.r_[sharpness[1:].sum(), sharpness[1:]]
    shares = softmax(np.log(prior) - [cross_entropy(softened * each, y, weight)[0] for each in sharpness])
    return Calibration(modalities, float(1 / (shares @ sharpness)), np.zeros(0))


def nearest(calibrations: tuple[Calibration, ...], measured: ndarray) -> ndarray:
    """For each cell, the calibration whose modalities differ least from its own; of two, the one with fewer."""
    known = np.array([calibration.modalities for calibration in calibrations], dtype=float)
    return np.argmin(1.01 * (~measured @ known.T) + measured @ (1 - known.T), axis=1)
