"""Which single features follow a donor's column. Four things are learnt from all the features together:

- each donor's noise, and how a feature's variance goes with its level;
- for counts, what a sample would hold if nothing had changed, given its depth and background;
- the few directions along which donors differ, and how far the two sides lie apart on them by chance;
- the share of the changes that are rises.

Most features must be unchanged. The commonest come first in the arrays, since only the leading ones are learnt from.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray
from scipy.special import betaincc, ndtr, ndtri

from ..core.data.tall import without
from .contrasts import SUSPECT, ZERO, Contrast
from .counts import Evened
from .slopes import FEATURES_PER_TERM, Slopes, combined, moderated, slopes, trend_in

MAX_LEARNT = 4000
# No donor counts for more than about two typical ones. A weight that grows would shrink its own residuals.
MAX_WEIGHT = 1.5
MAX_DIRECTIONS = 10
# A p-value under this is a sign of a change: of a feature, or of the donors' places on the shared directions.
BEYOND_CHANCE = 0.01
# About how much the logarithm of a common feature varies between donors. It only weighs features against each other.
DONOR_VARIANCE = 0.05
# The share of the variance along the shared directions that counts as left, since they are estimates themselves.
LEFT_OVER = 0.1
# So many features can part the donors by chance for a single reason, such as sex or a genotype.
MAX_COINCIDENT = 4


@dataclass(frozen=True)
class Changes:
    """The features' `plain` slopes, and the p-values that they get with the help of `adjusted` ones.

    Adjusting for the shared directions takes out noise, but a true change along them too. So the plain slope is the
    one to report, is tested as well, and bounds what the adjusted one may claim. `own_freedom` is that of the
    donors who make the slope, without what was learnt from the features.
    """

    plain: Slopes
    adjusted: Slopes | None
    own_freedom: float
    error_ratio: ndarray

    @classmethod
    def of(cls, parts: list[tuple[Slopes, Slopes | None]], contrasts: list[Contrast]) -> Changes:
        pulls = [(without(contrast.nuisance, contrast.x) ** 2, contrast.freedom) for contrast in contrasts]
        freedom = sum(min(most, pull.sum() ** 2 / (pull @ pull)) - 1 for pull, most in pulls)
        plain = combined([plain for plain, _ in parts])
        if all(adjusted is None for _, adjusted in parts):
            return cls(plain, None, freedom, np.ones(len(plain.se)))
        found = combined([adjusted or plain for plain, adjusted in parts])
        bounded = np.clip(found.effect, np.minimum(plain.effect, 0), np.maximum(plain.effect, 0))
        se = np.sqrt(found.se**2 + LEFT_OVER * np.maximum(plain.se**2 - found.se**2, 0))
        return cls(plain, Slopes(bounded, se, found.freedom), freedom, se / plain.se)

    def _better(self, most_freedom: float = np.inf, features: ndarray | slice = np.s_[:]) -> ndarray:
        """The smaller of the two, corrected for that choice."""
        tests = [self.plain] if self.adjusted is None else [self.plain, self.adjusted]
        parts = (
            Slopes(test.effect[features], test.se[features], np.minimum(test.freedom[features], most_freedom))
            for test in tests
        )
        least, ratio = np.min([part.p_value for part in parts], axis=0), self.error_ratio[features]
        # The bound stops half of the second test's false alarms, and the first test shares some of the others.
        apart = np.sqrt(np.abs(1 - ratio) / (1 + ratio))
        return np.minimum(least * (0.5 + ndtr(-ndtri(np.maximum(least, 1e-300) / 2) * apart)), 1)

    def p_values(self) -> ndarray:
        """Two-sided, with the level divided between a rise and a fall as the changes of the other features are.

        A feature has no say in its own division, and an even one is worth as many changes as chance gives. What
        the many teach does not hold for one that is on in some donors and off in others. So to stand out from all but
        a few, a feature has only the donors' own freedom.
        """
        p_values, rises = self._better(), self.plain.effect > 0
        has_changed = p_values < BEYOND_CHANCE
        alike = np.where(rises, np.sum(has_changed & rises), np.sum(has_changed & ~rises)) - has_changed
        even = BEYOND_CHANCE * len(p_values) / 2 + 2
        share = (alike + even) / (has_changed.sum() - has_changed + 2 * even)
        p_values = np.minimum(p_values / 2 / share, (1 - p_values / 2) / (1 - share))
        best, others = np.split(np.argsort(p_values), [MAX_COINCIDENT])
        without_help = np.minimum(self._better(self.own_freedom, best), p_values[others].min(initial=1))
        p_values[best] = np.maximum(p_values[best], without_help)
        return p_values


def _robust_weights(residuals: ndarray) -> ndarray:
    """By row. They fall to next to nothing beyond three sd, so that changed features have no say."""
    spread = 3 * np.median(np.abs(residuals), axis=-1, keepdims=True) + 1e-100
    return 1 / (1 + np.minimum(np.abs(residuals) / spread, 1e10) ** 2) ** 2


def _robust_fit(values: ndarray, design: ndarray) -> ndarray:
    weights = np.ones(len(values))
    for _ in range(15):
        fitted = np.linalg.lstsq(design.T * weights @ design, design.T * weights @ values)[0]
        weights = _robust_weights(values - design @ fitted)
    return fitted


def _without_background(counts: ndarray, shapes: ndarray, contrasts: list[Contrast]) -> tuple[ndarray, ndarray]:
    """The counts with the usual background in every sample, and the samples' sizes.

    Each sample is fitted by the mix of `shapes` (features, ...) that suits most features. Background adds, so it is
    subtracted: a ratio would also shrink the donors' own differences, and more on one side. That adds noise, so it
    is done only if the background follows the column.
    """
    relative = shapes / shapes[:, :1]
    relative /= np.maximum(np.abs(relative).mean(0), 1e-300)
    totals = np.maximum(counts.sum(1, keepdims=True), 0.5)
    design, expected = relative[:MAX_LEARNT], totals * shapes[:MAX_LEARNT, 0] / shapes[:, 0].sum()
    ratios, precision = counts[:, :MAX_LEARNT] / expected, 1 / (1 / expected + DONOR_VARIANCE)
    pairs, size = (design[:, :, None] * design[:, None]).reshape(len(design), -1), design.shape[1]
    weights, fitted = precision / (1 + ratios), np.ones(ratios.shape)
    for _ in range(6):
        inverse = np.linalg.pinv((weights @ pairs).reshape(-1, size, size), rtol=1e-10, hermitian=True)
        mix = (inverse @ (weights * ratios @ design)[..., None])[..., 0]
        fitted = np.maximum(mix @ design.T, fitted / 4)
        # On the scale of roots, counts are about as likely to fall short as to exceed.
        weights = precision / fitted**2 * _robust_weights((np.sqrt(ratios / fitted) - 1) * np.sqrt(precision))
    typical = np.median(fitted, axis=1, keepdims=True)
    if all(each.follows(level) > SUSPECT / size for each in contrasts for level in (mix / typical).T[1:]):
        return counts, (totals * typical)[:, 0]
    # Shapes that are much alike leave the share of the usual profile open.
    sizes = np.clip(mix[:, :1], typical / 2, 2 * typical)
    background = totals * shapes[:, 0] / shapes[:, 0].sum() * (mix @ relative.T - sizes)
    return np.maximum(counts - background, 0), (totals * sizes)[:, 0]


def standardised(values: ndarray, basis: ndarray, trend: ndarray) -> tuple[ndarray, ndarray]:
    """What the `basis` leaves of the values, in units of each feature's sd; and that sd."""
    residuals, freedom = without(basis, values), len(values) - basis.shape[1]
    spread = np.sqrt(moderated(np.sum(residuals**2, axis=0) / freedom, freedom, trend)[0])
    return residuals / spread, spread


def size_weights(n_cells: ndarray, contrast: Contrast) -> ndarray:
    """A first guess at one over each donor's noise."""
    return 1 / np.sqrt(contrast.mixing**2 @ (1 + np.median(n_cells) / n_cells))


def learnt_weights(values: ndarray, weights: ndarray, contrast: Contrast, trend: ndarray) -> ndarray:
    """One over each donor's noise, which its many features measure.

    The column has no part in it. Otherwise the weight would gather on those of each side that are alike.
    """
    doubt = FEATURES_PER_TERM / values.shape[1]
    for _ in range(3):
        basis = contrast.weighted(weights)[0]
        room, residuals = 1 - np.vecdot(basis, basis), standardised(values * weights[:, None], basis, trend)[0]
        noise = np.sum(residuals**2, axis=1) / np.maximum(room, ZERO)
        noise = np.where(room > ZERO, noise / max(np.median(noise[room > ZERO]), 1e-100), 1)
        weights = weights / np.sqrt((noise + doubt) / (1 + doubt))
        weights = np.minimum(weights, MAX_WEIGHT * np.median(weights))
    return weights


def _directions(residuals: ndarray, freedom: int) -> ndarray:
    """The donors' axes that stand clear of the noise. They may take a quarter of the freedom."""
    most = min(freedom // 4, residuals.shape[1] // FEATURES_PER_TERM - 1, MAX_DIRECTIONS)
    if most < 1:
        return residuals[:, :0]
    axes = residuals @ np.random.default_rng(0).normal(size=(residuals.shape[1], min(len(residuals), 4 * most + 8)))
    for _ in range(3):
        axes = np.linalg.qr(residuals @ (residuals.T @ axes))[0]
    rotation, sizes, _ = np.linalg.svd(axes.T @ residuals, full_matrices=False)
    squares = sizes[:most] ** 2
    noise = (np.sum(residuals**2) - np.cumsum(squares) + squares) / (freedom - np.arange(most))
    is_clear = squares > noise * (1 + np.sqrt(freedom / residuals.shape[1])) ** 2
    return axes @ rotation[:, : np.cumprod(is_clear).sum()]


def _tested(
    values: ndarray, n_cells: ndarray, level: ndarray | None, gain: ndarray, contrast: Contrast
) -> tuple[Slopes, Slopes | None]:
    """Plain and adjusted. A change of all features in proportion to their `gain` does not count."""
    values, freedom = contrast.mixing @ values, contrast.freedom - 1
    leading = values[:, :MAX_LEARNT]
    trend = leading.T[:, :0] if level is None else trend_in(level[:MAX_LEARNT])
    weights = learnt_weights(leading, size_weights(n_cells, contrast), contrast, trend)
    nuisance, x = contrast.weighted(weights)
    x = x / np.linalg.norm(x)
    residuals, spread = standardised(leading * weights[:, None], np.column_stack([nuisance, x]), trend)
    axes = _directions(residuals, freedom)
    design = np.column_stack([gain[:MAX_LEARNT] / spread, residuals.T @ axes])
    common, *places = _robust_fit(x * weights @ leading / spread, design)
    values = values - np.outer(contrast.x, gain) * common / (x * weights @ contrast.x)
    # Few donors cannot show how long the tail of the variances is, so the prior never outweighs them.
    test = partial(
        slopes, values, weights=weights, trend=None if level is None else trend_in(level), most_worth=freedom + 1
    )
    # Sides that lie further apart than chance puts them have truly changed along these directions.
    count, apart = len(places), np.dot(places, places)
    if not count or betaincc(count / 2, (freedom - count + 1) / 2, apart / (1 + apart)) < BEYOND_CHANCE:
        return test(contrast), None
    return test(contrast), test(contrast.adjusted_for((axes + np.outer(x, places)) * weights.mean() / weights[:, None]))


def mean_slopes(means: ndarray, n_cells: ndarray, are_alike: bool, contrasts: list[Contrast]) -> Changes:
    """For `means` (samples, features) of so many cells. Features that `are_alike` have one unit."""
    level, gain = means.mean(0) if are_alike else None, np.zeros(means.shape[1])
    return Changes.of([_tested(means, n_cells, level, gain, contrast) for contrast in contrasts], contrasts)


def count_slopes(
    counts: ndarray, n_cells: ndarray, shapes: ndarray, score: ndarray, contrasts: list[Contrast]
) -> Changes:
    """Log2 fold changes of summed `counts` (samples, features). No mix of `shapes` (features, ...) counts as one.

    The first shape is the usual profile. Without any, counts are taken by cell.
    """
    evened = Evened.of(*(_without_background(counts, shapes, contrasts) if shapes.size else (counts, n_cells)))
    gain = evened.gain * (counts.shape[1] >= FEATURES_PER_TERM)
    found = Changes.of(
        [_tested(evened.values, n_cells, np.log(evened.mean), gain, contrast) for contrast in contrasts], contrasts
    )
    return replace(found, plain=evened.in_log2(found.plain, score))
