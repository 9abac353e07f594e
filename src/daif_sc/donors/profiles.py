"""From a modality's sums to what `compare` tests: a type's profile in each sample, and the shapes of background."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..assays.depth import row_totals
from ..assays.detection import declared_assay, detect_assay
from ..assays.features import MAX_GENES
from ..assays.scale import Scale, converted, find_scale
from ..core.data.block import logged
from ..core.data.chunks import Chunks
from ..runtime.log import quietly
from ..stats.contrasts import Contrast, Result
from ..stats.groups import group_means
from ..stats.profiles import FEATURES_PER_TERM, state
from .samples import Sets, Summed
from .sums import weighted_sums

# The commonest features carry nearly all that a sum of cells can show.
MAX_FEATURES = 3 * MAX_GENES


@dataclass(frozen=True)
class Profiles:
    """`unit` is about the value of one count, or None unless the sums are in proportion to counts.

    `shapes` are those of background, each as (types, features). Antibodies have the most, and `are_sticky`.
    """

    summed: Summed
    unit: float | None
    shapes: list[ndarray]
    are_sticky: bool

    @classmethod
    def of(cls, summed: Summed, sets: Sets) -> Profiles:
        source, found, codes = summed.source, summed.found, summed.codes
        with quietly():
            assay, chunks, unit = detect_assay(source, found), source.chunks, None
        is_linear, totals = assay is not None, found.column_sums
        assay = assay or declared_assay(source)
        if not is_linear and (scale := find_scale(chunks, found)) is not None and (assay or scale.total):
            is_linear = True
            if scale.log_base:
                chunks = converted(chunks, replace(scale, total=1), Scale(0, 1, scale.means))
                summed = replace(summed, sums=weighted_sums(chunks, codes, sets.size, np.ones(len(codes))))
                totals = scale.means * found.column_cells
        if is_linear and (shown := found.column_nonzeros > 0).any():
            unit = float(np.quantile(totals[shown] / found.column_nonzeros[shown], 0.1))
        # What is added to every feature alike, and what all cells shed into the droplets.
        shapes = [np.ones((1, len(totals))), totals[None] / np.maximum(found.column_cells, 1)] * bool(assay or unit)
        if assay == "adt":
            logs = source.chunks if chunks is not source.chunks or not is_linear else chunks.then(logged)
            shapes.insert(0, _stickiness(chunks, logs, codes, sets))
        shapes = [np.broadcast_to(own, (len(sets.types), len(totals))) for own in shapes]
        return cls(summed, unit, shapes, assay == "adt")

    def test(self, kind: int, samples: ndarray, contrasts: list[Contrast]) -> list[Result]:
        """Of one type, in these samples."""
        n_cells = self.summed.n_cells[kind, samples]
        sums = self.summed.sums.of(kind * self.summed.n_cells.shape[1] + samples, n_cells)
        totals = sums.sum(0)
        features = np.flatnonzero(np.isfinite(totals) if self.unit is None else totals >= self.unit * len(samples))
        features = features[np.argsort(-np.abs(totals[features]), kind="stable")[: MAX_FEATURES if self.unit else None]]
        values = sums[:, features].toarray()
        is_relative = self.unit is not None and len(features) >= 3
        profiles = values / (np.maximum(values.sum(1), 1e-300) if is_relative else n_cells)[:, None]
        usual = profiles.mean(0)
        level = usual if self.unit is None else np.log(usual)
        shapes = [usual, *(own[kind, features] for own in self.shapes)] if self.shapes else np.zeros((0, len(usual)))
        test = partial(state, profiles, n_cells, level, np.transpose(shapes))
        results = list(map(test, contrasts))
        if self.are_sticky and len(features) >= FEATURES_PER_TERM:
            means = values / n_cells[:, None]
            staining = _staining(means if self.unit is None else np.log(means + usual * means.sum(1).min() / 10))
            # Adjusting alone is not enough: it makes a stronger stain look like a difference in the natural one.
            for place, own in enumerate(contrasts):
                if (adjusted := own.beyond(staining)) is not None:
                    both = results[place], test(adjusted)
                    results[place] = both[np.argmax([each.p_value for each in both])]  # NaN wins.
        return results


def _staining(logs: ndarray) -> ndarray:
    """Each sample's level of the dimmer half of the antibodies, as a median that a few real changes leave alone."""
    usual = logs.mean(0)
    return np.median((logs - usual)[:, usual <= np.median(usual)], axis=1)


def _stickiness(chunks: Chunks, logs: Chunks, codes: ndarray, sets: Sets) -> ndarray:
    """As (types, features): how each antibody rises with a cell's background, among the cells of one set."""
    groups = np.unique(codes, return_inverse=True)[1]
    level = logs.run(row_totals)[0][:, None].astype(float)
    deviations = (level - group_means(level, groups)[groups])[:, 0]
    return weighted_sums(chunks, codes // sets.n_samples, len(sets.types), deviations).values.toarray()
