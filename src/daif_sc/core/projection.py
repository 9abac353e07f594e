"""Mapping new cells: the effects that the reference knows are removed, and those of new batches are found first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .batch.alignment import settle
from .batch.features import relative_sizes
from .batch.points import Points, unshifted
from .batch.query import Atlas, Matched, beyond
from .batch.shifts import apply_all
from .data.design import Design
from .data.modality import BatchEffects, Modality
from .fitted import Model
from .mixture.evidence import Sample
from .whitened import Whitened

# What fewer new cells have in common may be their own states, and says nothing of their batch or their scale.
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
    """A query's `modalities` with the model's `features` that they have, and the `effects` as far as they are known.

    `sizes` has those of the new effects by modality.
    """

    model: Model
    modalities: dict[str, Modality]
    features: dict[str, ndarray]
    effects: dict[str, BatchEffects]
    design: Design
    priorities: ndarray
    sizes: dict[str, ndarray]

    def read(self) -> tuple[Sample, dict[str, Whitened]]:
        whitened, evidence = {}, {}
        for name, modality in self.modalities.items():
            fitted = self.model.modalities[name]
            whitened[name] = Whitened.of(fitted, modality, self.features[name], self.effects[name])
            evidence[name] = whitened[name].evidence(fitted)
        return Sample(evidence, {name: values.cells for name, values in whitened.items()}, len(self.design)), whitened

    def points(self, sample: Sample) -> Points:
        return Points.of(sample, self.model.described_loadings, is_even=True)

    def match(self, atlas: Atlas, key: int, terms: ndarray) -> Matched:
        """Match these batches of one key, and estimate their effects on the features."""
        (sample, whitened), batch = self.read(), self.design.batches[key]
        apply_all(self.model.state_shifts, points := self.points(sample), self.design)
        points = points.on_scale(is_even=False)
        loadings = {name: matrix[self.features[name]] for name, matrix in points.loadings.items() if name in whitened}
        for name, basis in loadings.items():
            points.beyond[name] = beyond(whitened[name].matrix, basis, key, terms)
        matched = atlas.match(points, batch, terms, self.priorities)
        for name, basis in loadings.items():
            matrix, known = whitened[name].matrix, self.effects[name]
            shifts = atlas.effects(name, matrix, basis, whitened[name].cells, key, matched)
            self.effects[name] = replace(known, shifts=known.shifts + shifts / matrix.scale)
            self.sizes[name] = self.sizes.get(name, 0) + relative_sizes(shifts, basis)
        return matched


def project(
    model: Model,
    modalities: dict[str, Modality],
    features: dict[str, ndarray],
    design: Design,
    new: ndarray,
    priorities: ndarray,
) -> Projection:
    """`design` has the reference's terms and then any others. The effects of the terms in `new` are estimated here."""
    effects = {
        name: model.modalities[name].effects.extended(modality.design.size, features[name])
        for name, modality in modalities.items()
    }
    mapper = _Mapper(model, modalities, features, effects, design, priorities, {})
    if not len(new) and not model.state_shifts:
        return Projection(*mapper.read(), new, np.zeros(design.size))

    matches = {}
    if len(new):
        assert model.kept is not None
        atlas = Atlas(mapper.points(model.kept), model.usual_shift)
        for key, batch in enumerate(design.batches):
            if len(terms := np.intersect1d(batch, new)):
                matches[key] = mapper.match(atlas, key, terms)
    sample, whitened = mapper.read()
    points, sizes = mapper.points(sample), np.max([np.zeros(design.size), *mapper.sizes.values()], axis=0)
    before = points.values.copy()
    apply_all(model.state_shifts, points, design)
    for key, matched in matches.items():
        parts = atlas.parts(
            points, design.batches[key], np.intersect1d(matched.terms, np.flatnonzero(sizes)), priorities
        )
        settle(points, parts, atlas.points.values, priorities, matched.points.on_scale(is_even=True).values, cuts=2)
        apply_all([part.stored() for part in parts], points, design)
    unmatched = np.setdiff1d(new, [term for matched in matches.values() for term in matched.terms])
    shifts = points.shifts(sample, before)
    whitened = {name: replace(values, state_shifts=shifts.get(name)) for name, values in whitened.items()}
    return Projection(unshifted(sample, shifts), whitened, unmatched, sizes)
