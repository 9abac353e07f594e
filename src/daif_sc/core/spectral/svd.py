"""Phase 1: the leading singular vectors, and what the spiked model says about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..data.matrix import Matrix
from ..data.products import PANEL
from ..data.tall import fill, inner, summed, times

# The frequency of the cosines that scramble a cell's row sum into a random-looking start.
SCRAMBLE = 30
# The subspace holds so many directions beyond the factors, which need not converge.
CONVERGED = 8
# The squared residual, over its singular value's fourth power, from which a direction needs a step.
STRAY = 3e-3
MARGIN = 0.01
# The product of so few features with each other costs less than the steps would.
COMPLETE_FEATURES = 256


def edge(n: float, p: float) -> float:
    """The Marchenko-Pastur edge: the largest singular value of unit noise, over `sqrt(n)`."""
    return 1 + float(np.sqrt(p / n))


def threshold(n: float, p: float) -> float:
    """The singular value that is clear of the edge.

    Noise passes the edge by Tracy-Widom fluctuations, and by a little more if its tails are heavy, as those of counts.
    """
    fluctuation = (n**-0.5 + p**-0.5) ** (1 / 3) / (2 * np.sqrt(n))
    return edge(n, p) * (1 + MARGIN) + 2 * fluctuation


@dataclass(frozen=True)
class Spikes:
    """Signal strengths (the paper's D), and the share of noise in the left and right singular vectors (Sigma)."""

    strength: ndarray
    left_noise: ndarray
    right_noise: ndarray

    @classmethod
    def of(cls, singular: ndarray, aspect: float) -> Spikes:
        """From singular values of `Y / sqrt(n)` that lie above the edge, and `aspect = p / n`."""
        excess = singular**2 - 1 - aspect
        square = (excess + np.sqrt(excess**2 - 4 * aspect)) / (2 * aspect)
        left = (1 + square) / (square * (1 + aspect * square))
        right = (1 + aspect * square) / (aspect * square * (1 + square))
        return cls(np.sqrt(square), left, right)


class Subspace:
    """Block Davidson iteration for the leading right singular vectors of `Y * scale`, one pass a step.

    The basis and its image under `Y'Y` are kept in the coordinates of `Y`, so every earlier pass still counts
    after the scale has changed. The whitening and the singular vectors therefore converge together.
    """

    def __init__(self, matrix: Matrix, width: int, seed: int, start: ndarray | None = None) -> None:
        """`start` holds columns that nearly span the answer, or a part of it."""
        p = matrix.shape[1]
        self.is_complete = p <= max(3 * width, COMPLETE_FEATURES)
        self.matrix, self.width = matrix, p if self.is_complete else width
        room, kind = (p, np.float64) if self.is_complete else (3 * width, np.float32)
        self._basis, self._image = np.empty((2, p, room), kind)
        # The basis with its image; and the whitened basis with itself, as far as it is known at `_scale`.
        self._projected, self._gram, self._scale = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)
        self.size = 0
        if self.is_complete:
            self._append(np.eye(p))
        else:
            start = random_start(matrix, min(width, PANEL), seed) if start is None else start[:, :width]
            self._append(orthonormal(start))

    def widened(self, width: int, seed: int) -> Subspace:
        """With room for more vectors. What the passes so far have found stays."""
        if self.matrix.shape[1] <= 3 * width:
            return Subspace(self.matrix, width, seed)
        wider = np.empty((2, len(self._basis), 3 * width), np.float32)
        fill(wider[0, :, : self.size], self.basis.__getitem__)
        fill(wider[1, :, : self.size], self.image.__getitem__)
        self.width, (self._basis, self._image) = width, wider
        return self

    @property
    def basis(self) -> ndarray:
        return self._basis[:, : self.size]

    @property
    def image(self) -> ndarray:
        return self._image[:, : self.size]

    def _append(self, columns: ndarray) -> None:
        new, self.size = np.s_[:, self.size : self.size + columns.shape[1]], self.size + columns.shape[1]
        self._basis[new] = columns
        self._image[new] = self.matrix.gram(self._basis[new])
        self._projected = _bordered(self._projected, inner(self.basis, self._image[new]))

    def _whitened_gram(self, scale: ndarray) -> ndarray:
        known = self._gram if np.array_equal(scale, self._scale) else np.zeros((0, 0))

        def products(rows: slice) -> ndarray:
            whitened = self.basis[rows] / scale[rows, None].astype(self._basis.dtype)
            return whitened.T @ whitened[:, len(known) :]

        if len(known) < self.size:
            self._gram, self._scale = _bordered(known, summed(products, len(scale))), scale
        return self._gram

    def solve(self, scale: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Squared singular values, right vectors `V`, and `(Y * scale)' (Y * scale) V`, best within the basis."""
        rotation = orthonormaliser(self._whitened_gram(scale))
        values, vectors = np.linalg.eigh(rotation.T @ self._projected @ rotation)
        kept = np.arange(len(values))[::-1][: 2 * self.width]
        rotation = (rotation @ vectors[:, kept]).astype(self._basis.dtype)
        basis, image, self.size = self.basis, self.image, len(kept)
        fill(self.basis, lambda rows: basis[rows] @ rotation)
        fill(self.image, lambda rows: image[rows] @ rotation)
        self._gram, self._projected = np.eye(len(kept)), np.diag(values[kept])
        lead, s = np.s_[:, : self.width], scale[:, None].astype(self._basis.dtype)
        return np.maximum(values[kept[: self.width]], 0), self.basis[lead] / s, self.image[lead] * s

    def extend(self, scale: ndarray) -> None:
        """Add the directions in which the leading vectors fail to be singular vectors."""
        if self.is_complete:
            return
        lead, s = np.s_[:, : self.width], scale[:, None].astype(np.float32)
        inside = np.linalg.solve(self._whitened_gram(scale), self._projected[lead]).astype(np.float32)
        residual = np.empty(self.image[lead].shape, np.float32)
        fill(residual, lambda rows: self.image[lead][rows] * s[rows] - self.basis[rows] @ inside / s[rows])
        squares = inner(residual, residual)
        # Those that are furthest off, for their size, in whole panels of the sparse products.
        sizes = np.maximum(np.diag(self._projected)[: len(squares)], 1e-9 * self._projected[0, 0] + 1e-30)
        errors, axes = np.linalg.eigh(squares / np.outer(sizes, sizes))
        wanted = max(round(max(int(np.sum(errors > STRAY)), self.width / 3) / PANEL), 1) * PANEL
        worst = axes[:, -min(wanted, self.width) :] / sizes[:, None]
        rotation = (worst @ orthonormaliser(worst.T @ squares @ worst, 1e-5)).astype(np.float32)
        if not (size := rotation.shape[1]):
            return
        # A residual that is mostly rounding lies partly within the basis, and would spoil it a little more each step.
        fresh = fill(residual[:, :size], lambda rows: residual[rows] @ rotation)
        overlap = summed(lambda rows: self.basis[rows].T @ (fresh[rows] / s[rows]), len(s))
        inside = np.linalg.solve(self._gram, overlap)
        shares, axes = np.linalg.eigh(np.eye(size) - overlap.T @ inside)
        if (is_new := shares > 0.5).any():
            rotation, inside = (part.astype(np.float32) for part in (axes[:, is_new], inside @ axes[:, is_new]))
            out = fresh[:, : is_new.sum()]
            self._append(fill(out, lambda rows: fresh[rows] @ rotation * s[rows] - self.basis[rows] @ inside))


def _bordered(known: ndarray, border: ndarray) -> ndarray:
    """The symmetric matrix that begins with `known` and ends with these columns."""
    return np.block([[known, border[: len(known)]], [border.T]])


def random_start(matrix: Matrix, width: int, seed: int) -> ndarray:
    """Random combinations of the rows, whose weights come from the rows themselves and not from their order."""
    rng = np.random.default_rng(seed)
    p = matrix.shape[1]
    frequencies, phases = SCRAMBLE * rng.standard_normal(width), rng.uniform(0, 2 * np.pi, width)
    start = matrix.gram(np.full((p, 1), p**-0.5), np.array([frequencies, phases]))
    if np.abs(start).max() < 1e-2:  # All rows have the same sum, as after centring each.
        return rng.standard_normal((p, width))
    return start


def orthonormaliser(gram: ndarray, least: float = 1e-7) -> ndarray:
    """The map to an orthonormal basis, from columns with this `gram` matrix."""
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    keep = values > least * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep]) / norms[:, None]


def orthonormal(columns: ndarray) -> ndarray:
    """An orthonormal basis of the columns' span, without the directions that only rounding supports."""
    return times(columns, orthonormaliser(inner(columns, columns), 1e-7 if columns.dtype == float else 1e-5))
