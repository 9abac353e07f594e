"""What a model keeps of a pairing: the turn that lays two sides' embeddings on each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..mixture.evidence import columns_of
from .matching import unit


@dataclass(frozen=True)
class Tie:
    """Two `sides`, each a list of modalities that share cells, and the two modalities whose features were `paired`.

    Their columns of the joint embedding, less the `centre` and with zero for a side that a cell lacks, go through
    `mixing`, and then onto a sphere of this `radius`. `agreement` is that of the pairs over that of shuffled ones.
    `n_bridging` cells had both sides, and `is_supported` says whether they, or the pairs, did better than chance.
    """

    sides: tuple[ndarray, ...]
    paired: ndarray
    centre: ndarray
    mixing: ndarray
    radius: float
    agreement: float
    p_value: float
    n_bridging: int
    is_supported: bool

    def apply(self, placed: ndarray, columns: dict[str, slice], has: list[ndarray]) -> None:
        """Turn means and sds as (2, cells, all factors) in place. `has` masks the cells of each side."""
        spans = [columns_of(columns, side) for side in self.sides]
        is_known, both = np.repeat(np.transpose(has), list(map(len, spans)), axis=1), np.concatenate(spans)
        points = (placed[0][:, both] - self.centre) * is_known @ self.mixing
        sd = np.sqrt((placed[1][:, both] * is_known) ** 2 @ self.mixing**2)
        length = np.linalg.norm(points, axis=1, keepdims=True)
        placed[0][:, both] = self.radius * unit(points)
        sd = np.divide(sd, length, out=np.full_like(sd, len(both) ** -0.5), where=length > 0)
        placed[1][:, both] = self.radius * np.minimum(sd, 1)
