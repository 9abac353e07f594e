"""From a modality's sums to the tests of one cell type: of its single features, and of its state as a whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..assays.depth import MOSTLY_NEGATIVE, row_totals
from ..assays.detection import declared_assay
from ..assays.scale import Scale, as_counts, converted, find_scale
from ..core.data.block import logged
from ..core.data.chunks import Chunks
from ..runtime.errors import spell
from ..runtime.log import warn
from ..stats.contrasts import SUSPECT, ZERO, Contrast
from ..stats.features import Changes, count_slopes, mean_slopes
from ..stats.groups import group_means
from ..stats.multiplicity import simes
from ..stats.profiles import whole_profile
from ..stats.slopes import FEATURES_PER_TERM
from .design import Study, Test
from .samples import STRAY, Layer, Sets, Summed, summed_modalities
from .sums import as_array, surveyed_sums, weighted_sums

# A feature needs this many counts in a type, and one for each sample.
MIN_COUNTS = 10
# The commonest features carry nearly all that a state can show.
MAX_FEATURES = 12_000


@dataclass(frozen=True)
class Profiles:
    """`unit` is about the value of one count, or None unless the sums are in proportion to counts.

    `shapes` are those of background, each as (types, features). Antibodies have the most, and `are_sticky`.
    `depths` (types, samples) are for values that show a cell's depth and cannot be freed of it.
    """

    summed: Summed
    unit: float | None
    shapes: list[ndarray]
    are_sticky: bool
    depths: ndarray | None

    @classmethod
    def of(cls, summed: Summed, study: Study) -> Profiles:
        source, found, sets = summed.source, summed.found, study.sets
        assay, totals, unit = summed.assay or declared_assay(source), found.column_sums, None
        chunks, logs = source.chunks, source.chunks.then(logged) if summed.assay else source.chunks
        scale = None if summed.assay else find_scale(chunks, found)
        if scale is not None and (assay or scale.total):
            summed, chunks = _linear(summed, scale, sets)
            totals, logs = summed.found.column_sums, logs if scale.log_base else chunks.then(logged)
        if (summed.assay or (scale and (assay or scale.total))) and (shown := found.column_nonzeros > 0).any():
            lowest = np.quantile(totals[shown] / found.column_nonzeros[shown], 0.1)
            unit = 1.0 if summed.found.fractional < STRAY else float(lowest)
        # What is added to every feature alike, and what all cells shed into the droplets.
        shapes = [np.ones((1, len(totals))), totals[None] / np.maximum(found.column_cells, 1)] * bool(assay or unit)
        if assay == "adt":
            shapes.insert(0, _stickiness(chunks, logs, summed.codes, sets))
        shapes = [np.broadcast_to(shape, (len(sets.types), len(totals))) for shape in shapes]
        is_sparse = found.negative > MOSTLY_NEGATIVE or (scale and found.density < 0.5)
        shows_depth = unit is None and (assay in ("rna", "atac") or (assay is None and is_sparse))
        return cls(summed, unit, shapes, assay == "adt", _depths(summed, study) if shows_depth else None)

    def _sums(self, kind: int, test: Test, most: int | None = None) -> tuple[ndarray, ndarray, ndarray]:
        """The features that can be tested, the commonest first; their sums (samples, features); and the cells."""
        n_cells = self.summed.n_cells[kind, test.samples]
        sums = self.summed.sums.of(kind * self.summed.n_cells.shape[1] + test.samples, n_cells)
        totals = sums.sum(0)
        least = 0 if self.unit is None else self.unit * max(MIN_COUNTS, len(n_cells))
        features = np.flatnonzero(np.abs(totals) >= least)
        features = features[np.argsort(-np.abs(totals[features]), kind="stable")[:most]]
        sums = as_array(sums[:, features])
        means = sums / n_cells[:, None]
        varies = np.ptp(means, axis=0) > ZERO * np.abs(means).max(0)
        return features[varies], sums[:, varies], n_cells

    def _relative(self, kind: int, features: ndarray, sums: ndarray, n_cells: ndarray) -> tuple[ndarray, ndarray]:
        """The samples' profiles; and as (features, ...) the usual one, and then the shapes of background."""
        is_relative = self.unit is not None and len(features) >= 3
        profiles = sums / (np.maximum(sums.sum(1), 1e-300) if is_relative else n_cells)[:, None]
        shapes = np.column_stack([profiles.mean(0), *(shape[kind, features] for shape in self.shapes)])
        return profiles, shapes if self.shapes else shapes[:, :0]

    def _slopes(self, sums: ndarray, n_cells: ndarray, shapes: ndarray, test: Test) -> Changes:
        if self.unit is None:
            return mean_slopes(sums / n_cells[:, None], n_cells, bool(self.shapes), test.contrasts)
        n_shapes = max(len(shapes) // FEATURES_PER_TERM, 1) if len(shapes) >= 3 else 0
        return count_slopes(sums / self.unit, n_cells, shapes[:, :n_shapes], test.layout.score, test.contrasts)

    def features(self, kind: int, test: Test) -> tuple[ndarray, Changes] | None:
        """The features that can be tested in one type, and their slopes. Only antibodies lose their background."""
        features, sums, n_cells = self._sums(kind, test)
        if not len(features):
            return None
        shapes = self._relative(kind, features, sums, n_cells)[1]
        return features, self._slopes(sums, n_cells, shapes if self.are_sticky else shapes[:, :1], test)

    def state(self, kind: int, test: Test) -> tuple[float, float]:
        """The share of the variance, and a p-value. A change in many features and one in few share the level."""
        features, sums, n_cells = self._sums(kind, test, MAX_FEATURES if self.unit else None)
        if not len(features):
            return np.nan, np.nan
        profiles, shapes = self._relative(kind, features, sums, n_cells)
        level = profiles.mean(0) if self.unit is None else np.log(profiles.mean(0))

        def tested(contrasts: list[Contrast]) -> tuple[float, float]:
            if any(contrast.fault for contrast in contrasts):
                return np.nan, np.nan
            shares, many = np.transpose(list(map(partial(whole_profile, profiles, n_cells, level, shapes), contrasts)))
            many = many / [contrast.share for contrast in contrasts]
            few = simes(self._slopes(sums, n_cells, shapes, replace(test, contrasts=contrasts)).p_values())
            return shares[many.argmin()], np.min([2 * many.min(), 2 * few, 1])

        found, technical = tested(test.contrasts), None if self.depths is None else self.depths[kind, test.samples]
        if self.are_sticky and len(features) >= FEATURES_PER_TERM:
            means = sums / n_cells[:, None]
            technical = _staining(means if self.unit is None else np.log(means + means.mean(0) / 10))
        if technical is None or all(contrast.follows(technical) > SUSPECT for contrast in test.contrasts):
            return found
        # Adjusting alone is not enough: it makes a stronger stain look like a difference in the natural one.
        adjusted = tested([contrast.beyond(technical) for contrast in test.contrasts])
        return found if found[1] > adjusted[1] else adjusted


def read_profiles(
    mdata: MuData, study: Study, modalities: str | Sequence[str] | None, layer: Layer
) -> Iterator[Profiles]:
    return (
        Profiles.of(summed, study) for summed in summed_modalities(mdata, study.sets, modalities, layer, study.sides)
    )


def _linear(summed: Summed, scale: Scale, sets: Sets) -> tuple[Summed, Chunks]:
    """Normalised values as the counts that they were, or else as rates."""
    rates = converted(summed.source.chunks, replace(scale, total=1), Scale(0, 1, scale.means))
    for chunks in rates.then(as_counts), rates:
        sums, found = surveyed_sums(replace(summed.source, chunks=chunks), summed.codes, sets.size)
        if found.fractional < STRAY:
            break
    return replace(summed, sums=sums, found=found), chunks


def _depths(summed: Summed, study: Study) -> ndarray:
    """The mean logarithm of the number of values above zero. The user is told if it follows the column."""
    found, is_used = summed.found, summed.codes >= 0
    depths = np.log1p(found.row_nonzeros - found.row_negative)[is_used]
    sums = np.bincount(summed.codes[is_used], depths, study.sets.size).reshape(summed.n_cells.shape)
    for test in study.tests(n_cells := summed.n_cells.sum(0)):
        level = sums.sum(0)[test.samples] / n_cells[test.samples]
        if any(contrast.follows(level) < SUSPECT / len(study.samples.layouts) for contrast in test.contrasts):
            warn(
                f"Modality {summed.source.name!r} holds values that cannot be turned back into counts, and the number "
                f"above zero in a cell goes with {study.tested.name!r}, as when depths differ. That moves every "
                f"feature. Give raw counts with {spell('layer')}."
            )
            break
    return sums / np.maximum(summed.n_cells, 1)


def _staining(logs: ndarray) -> ndarray:
    """Each sample's level of the dimmer half of the antibodies, as a median that a few real changes leave alone."""
    usual = logs.mean(0)
    return np.median((logs - usual)[:, usual <= np.median(usual)], axis=1)


def _stickiness(chunks: Chunks, logs: Chunks, codes: ndarray, sets: Sets) -> ndarray:
    """As (types, features): how each antibody rises with a cell's background, among the cells of one set."""
    groups = np.unique(codes, return_inverse=True)[1]
    level = logs.run(row_totals)[0][:, None].astype(float)
    deviations = (level - group_means(level, groups)[groups])[:, 0]
    return as_array(weighted_sums(chunks, codes // sets.n_samples, len(sets.types), deviations).values)
