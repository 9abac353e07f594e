"""Mapping new cells: the effects that the reference knows are removed, and those of new batches are found first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .batch.alignment import settle
from .batch.points import Points, Position, without
from .batch.query import Atlas, Matched, batch_means
from .batch.shifts import apply_all
from .data.design import Design
from .data.matrix import design_sums
from .data.modality import BatchEffects, Modality
from .fitted import Model
from .mixture.evidence import Sample
from .whitened import Whitened

# Fewer cells than this cannot tell their batch's shift from their own states.
MIN_NEW_BATCH = 20


@dataclass(frozen=True)
class Projection:
    """The cells' evidence and values, the terms of the new batches that could not be matched, and by term the largest
    of the `sizes` of its new effects.
    """

    sample: Sample
    whitened: dict[str, Whitened]
    unmatched: ndarray
    sizes: ndarray


@dataclass
class _Mapper:
    """A query's `modalities` with the model's `features` that they have, and the `effects` as far as they are known."""

    model: Model
    modalities: dict[str, Modality]
    features: dict[str, ndarray]
    effects: dict[str, BatchEffects]
    design: Design
    keys: ndarray

    def read(self) -> tuple[Sample, dict[str, Whitened]]:
        whitened, evidence = {}, {}
        for name, modality in self.modalities.items():
            fitted = self.model.modalities[name]
            whitened[name] = Whitened.of(fitted, modality, self.features[name], self.effects[name])
            evidence[name] = whitened[name].evidence(fitted)
        return Sample(evidence, {name: own.cells for name, own in whitened.items()}, len(self.design)), whitened

    def points(self, sample: Sample) -> tuple[Points, Points]:
        """The points after the shifts of known batches, and their values before."""
        points = Points.of(sample, self.model.described_loadings, is_even=True)
        before = replace(points, values=points.values.copy())
        apply_all(self.model.state_shifts, points, self.design)
        return points, before

    def _beyond(self, name: str, whitened: Whitened, key: int, terms: ndarray) -> dict[int, Position]:
        """Each batch's mean outside the loadings."""
        matrix, loadings = whitened.matrix, self.model.modalities[name].loadings[whitened.features]
        means = batch_means(matrix.design, key, matrix.amplitude**2)
        expected = (means.sparse().T @ matrix.design.sparse()) @ matrix.offsets
        found = (design_sums(matrix.chunks, means, expected) - expected)[terms] * matrix.scale
        found -= (loadings @ np.linalg.lstsq(loadings, found.T)[0]).T
        sizes = np.bincount(matrix.design.batches[key], matrix.amplitude**2, self.design.size)
        return {int(t): (mean, len(loadings) / sizes[t]) for t, mean in zip(terms, found, strict=True) if sizes[t]}

    def match(self, atlas: Atlas, key: int, terms: ndarray) -> Matched:
        """Match these batches of one key, and estimate their effects on the features."""
        (sample, whitened), batch = self.read(), self.design.batches[key]
        points = self.points(sample)[0].on_scale(is_even=False)
        names = [name for name in self.modalities if name in points.slices]
        for name in names:
            points.beyond[name] = self._beyond(name, whitened[name], key, terms)
        matched = atlas.match(points, batch, terms, self.keys)
        for name in names:
            data = self.model.modalities[name], self.modalities[name], self.features[name]
            self.effects[name] = atlas.effects(name, *data, self.effects[name], key, matched)
        return matched


def project(
    model: Model,
    modalities: dict[str, Modality],
    features: dict[str, ndarray],
    design: Design,
    new: ndarray,
    keys: ndarray,
) -> Projection:
    """`design` has the reference's terms and then any others. The effects of the terms in `new` are estimated here."""
    effects = {
        name: model.modalities[name].effects.extended(own.design.size, features[name])
        for name, own in modalities.items()
    }
    mapper = _Mapper(model, modalities, features, effects, design, keys)
    if not len(new) and not model.state_shifts:
        return Projection(*mapper.read(), new, np.zeros(design.size))

    kept = model.kept or model.drawn_cells()
    atlas = Atlas(Points.of(kept, model.described_loadings, is_even=True), model.usual_shift)
    matches = {
        key: mapper.match(atlas, key, terms)
        for key, batch in enumerate(design.batches)
        if len(terms := np.intersect1d(batch, new))
    }
    sample, whitened = mapper.read()
    points, before = mapper.points(sample)
    sizes = np.max([own.sizes for own in effects.values() if own.sizes is not None], axis=0)
    for key, matched in matches.items():
        parts = atlas.parts(points, design.batches[key], np.intersect1d(matched.terms, np.flatnonzero(sizes)), keys)
        settle(points, parts, atlas.points.values, keys, matched.points.on_scale(is_even=True).values)
        apply_all([part.stored() for part in parts], points, design)
    unmatched = np.setdiff1d(new, [term for matched in matches.values() for term in matched.terms])
    shifts = points.shifts(sample, before.values)
    whitened = {name: replace(own, state_shifts=shifts.get(name)) for name, own in whitened.items()}
    return Projection(without(sample, shifts), whitened, unmatched, sizes)
