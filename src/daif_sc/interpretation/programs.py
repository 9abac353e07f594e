"""Programs: the fitted factors, turned until each has few features.

Features are standardised, so that a dim gene counts like a bright antibody, and the factors of all modalities are
joined along their principal axes. Those are rotated by varimax. It is a linear map of the factors, which loses only
the axes that hold less than a part of one feature's variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..core.data.tall import inner, times
from ..core.mixture.evidence import columns_by_name

# An axis must explain this much of one feature's variance, in all the features together.
MIN_VARIANCE = 0.25
# The power of an axis's size that goes to the features. At 0 they are orthogonal, and an activity is a plain mean of
# its features, which other programs contaminate. At 1 the activities are, and related programs are forced apart.
BALANCE = 0.35
# The rotation looks at this many features: those with the most signal.
MAX_FEATURES = 4000
# The cosine from which a program reproduces. Among few features, it must also lie this many sd beyond chance.
MIN_AGREEMENT, BEYOND_CHANCE = 0.6, 4
# A reader takes a program for so many of its top features.
LEADING = 5
MAX_STEPS, TOLERANCE = 100, 1e-5


@dataclass(frozen=True)
class Rotation:
    """Activities of unit variance are `(factors - centre) @ mixing`.

    By modality, the `weights` (features, programs) times those activities give the features' signal, each in its sd.
    """

    centre: ndarray
    mixing: ndarray
    weights: dict[str, ndarray]

    def activities(self, factors: ndarray) -> ndarray:
        return times(factors - self.centre.astype(factors.dtype), self.mixing)

    @property
    def stacked(self) -> ndarray:
        return np.vstack(list(self.weights.values()))

    @property
    def leads(self) -> ndarray:
        """`activities @ leads` is each program's denoised sum of its top features."""
        weights = self.stacked
        return inner(weights, np.where(weights >= np.sort(weights, axis=0)[-min(LEADING, len(weights))], weights**2, 0))


def _varimax(loadings: ndarray, rotation: ndarray) -> ndarray:
    """From this one, to the nearest rotation under which the squares of each column vary most (Kaiser, 1958)."""
    rows = loadings[np.argsort(-np.vecdot(loadings, loadings))[:MAX_FEATURES]].astype(np.float32)
    before = 0.0
    for _ in range(MAX_STEPS):
        squares = (turned := rows @ rotation.astype(np.float32)) ** 2
        left, sizes, right = np.linalg.svd((rows.T @ (turned * (squares - squares.mean(0)))).astype(float))
        rotation = left @ right
        if sizes.sum() <= before * (1 + TOLERANCE):
            break
        before = sizes.sum()
    return rotation


def rotate(factors: ndarray, loadings: dict[str, ndarray], count: int | None, near: ndarray | None = None) -> Rotation:
    """Of `factors` (cells, all modalities' side by side), whose `loadings` are in units of the noise.

    The programs that explain most come first. There are at most `count`. Varimax has many optima, and begins
    as `near` to these weights as the factors allow.
    """
    centre = factors.mean(0, dtype=float)
    columns = columns_by_name({name: w.shape[1] for name, w in loadings.items()})
    variances, axes = np.linalg.eigh(inner(factors, factors) / len(factors) - np.outer(centre, centre))
    varies = variances > 1e-5 * max(variances[-1], 1e-30)
    root, inverse = (axes[:, varies] * variances[varies] ** power for power in (0.5, -0.5))
    signal = np.vstack([times(w, root[columns[name]]) for name, w in loadings.items()])
    signal /= np.sqrt(1 + np.vecdot(signal, signal))[:, None]
    squares, axes = (part[..., ::-1] for part in np.linalg.eigh(inner(signal, signal)))
    kept = min(count or max(np.sum(squares > MIN_VARIANCE), 1), np.sum(squares > 1e-9))
    axes, to_cells = axes[:, :kept], squares[:kept] ** ((1 - BALANCE) / 2)
    weights = times(signal, axes / to_cells)
    rotation = np.eye(kept)
    if near is not None:
        left, _, right = np.linalg.svd(inner(weights, near[:, :kept] / np.linalg.norm(near[:, :kept], axis=0)))
        rotation = left @ right
    rotation = _varimax(weights, rotation) if kept else rotation
    spread, weights = np.linalg.norm(to_cells[:, None] * rotation, axis=0), times(weights, rotation)
    # A program is its features' rise, so its longer tail points up.
    signs = np.where(np.sum(weights**3, axis=0) < 0, -1, 1)
    weights, mixing = weights * (signs * spread), inverse @ (axes * to_cells) @ rotation * (signs / spread)
    order = np.argsort(-np.sum(weights**2, axis=0), kind="stable")
    rows = columns_by_name({name: len(w) for name, w in loadings.items()})
    return Rotation(centre, mixing[:, order], {name: weights[at][:, order].astype("f") for name, at in rows.items()})


def agreement(whole: Rotation, first: Rotation, second: Rotation) -> tuple[ndarray, ndarray]:
    """For each program of the `whole`: how alike its closest ones are in two fits that share no cell; and if enough.

    That is the cosine of their weights without the top feature, since one alone is no program. Of the modalities that
    carry the program the clearest counts, as thousands of weak peaks would hide what the genes show.
    """
    weights, picked = whole.stacked, []
    programs, top = np.arange(weights.shape[1]), weights.argmax(0)
    if not (first.mixing.size and second.mixing.size):
        return np.zeros(len(top)), np.zeros(len(top), bool)
    for half in first.stacked, second.stacked:
        likeness = inner(weights, half) / np.maximum(np.linalg.norm(half, axis=0), 1e-30)
        closest = np.abs(likeness).argmax(1)
        picked.append(half[:, closest] * np.sign(likeness[programs, closest]))
        picked[-1][top, programs] = 0
    cosines, bars = [], []
    for rows in columns_by_name({name: len(w) for name, w in whole.weights.items()}).values():
        one, other = (half[rows] / np.maximum(np.linalg.norm(half[rows], axis=0), 1e-30) for half in picked)
        carries = np.sum(weights[rows] ** 2, axis=0) > np.sum(weights**2, axis=0) / 4
        cosines.append(np.clip(np.sum(one * other, axis=0), 0, 1) * (carries | (rows.start <= top) & (top < rows.stop)))
        bars.append([max(MIN_AGREEMENT, np.tanh(BEYOND_CHANCE / np.sqrt(len(one))))])
    margins = np.subtract(cosines, bars)
    return np.array(cosines)[margins.argmax(0), programs], margins.max(0) > 0
