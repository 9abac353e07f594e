"""Mapping new cells: the effects that the reference knows are removed, and those of new batches are found first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from . import format1
from .batch.points import Points
from .batch.query import Atlas, expected_means, means_of, shift_measure
from .batch.shifts import apply_all
from .data.design import Design
from .data.modality import BatchEffects, Modality
from .fitted import Model
from .mixture.evidence import Sample
from .whitened import Whitened

# Fewer cells than this cannot tell their batch's shift from their own states.
MIN_NEW_BATCH = 20
FEW_FEATURES = 300


@dataclass(frozen=True)
class Projection:
    """The cells' evidence and values, and the terms of the new batches that could not be matched."""

    sample: Sample
    whitened: dict[str, Whitened]
    unmatched: ndarray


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

    def points(
        self,
        sample: Sample,
    ) -> tuple[Points, Points]:
        """The points after the shifts of known batches, and their values before."""
        points = Points.of(sample, self.model.described_loadings, is_even=True)
        before = replace(points, values=points.values.copy())
        apply_all(self.model.state_shifts, points, self.design)
        return points, before

    def _beyond(self, name: str, whitened: Whitened, batch: ndarray, terms: ndarray) -> dict[int, ndarray]:
        """Each batch's mean outside the loadings."""
        matrix, loadings = whitened.matrix, self.model.modalities[name].loadings[whitened.features]
        batch, weight = batch[whitened.cells], matrix.amplitude**2
        shares = (batch == terms[:, None]) * weight
        expected = np.zeros((self.design.size, len(loadings)))
        expected[terms] = matrix.design.tdot(shares.T).T @ matrix.offsets / (shares.sum(1, keepdims=True) + 1e-12)
        means = (means_of(matrix.chunks, batch, weight, self.design.size, expected) - expected)[terms] * matrix.scale
        return dict(zip(terms.tolist(), means - (loadings @ np.linalg.lstsq(loadings, means.T)[0]).T, strict=True))

    def match(self, atlas: Atlas, key: int, terms: ndarray) -> list[int]:
        """Estimate the effects on the features of these batches of one key. Returns those that could be matched."""
        (sample, whitened), batch = self.read(), self.design.batches[key]
        points, before = (own.uneven() for own in self.points(sample))
        matched = before.values
        names = [name for name in self.modalities if name in points.slices]
        for name in names:
            points.beyond[name] = self._beyond(name, whitened[name], batch, terms)
            points.note_staining(name, self.modalities[name], self.model.modalities[name].scale)
        parts, trust = atlas.align(points, batch, terms, self.keys), np.zeros(matched.shape)
        for part in parts:
            place = np.ix_(part.rows, part.columns)
            shares = part.states.shares(points.values[place])
            matched[place] -= shares @ part.shifts
            trust[place] = shares @ part.shared[:, None]
        for name in names if parts else ():
            modality, own = self.modalities[name], points.slices[name]
            factors = matched[modality.cells, own] / points.lengths(name)
            weight = trust[modality.cells, own.start] * modality.row_precision
            effects, own_batch = self.effects[name], modality.design.batches[key]
            expected = expected_means(
                self.model.modalities[name], modality.design, self.features[name], effects, own_batch, factors, weight
            )
            shifts = shift_measure(own_batch, weight, expected)(whitened[name].matrix.chunks)[1]
            self.effects[name] = replace(effects, shifts=effects.shifts + shifts)
        return [part.term for part in parts]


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
    if model.kept is None:
        for name, modality in modalities.items():
            effects[name] = format1.new_effects(model, name, modality, features[name], effects[name], new, keys)
        return Projection(*mapper.read(), new[:0])
    if not len(new) and not model.state_shifts:
        return Projection(*mapper.read(), new)

    atlas, matched = Atlas.of(model.kept, model.described_loadings, model.usual_shift), []
    for key, batch in enumerate(design.batches):
        matched += (
            mapper.match(replace(atlas, points=atlas.points.uneven()), key, terms)
            if len(terms := np.intersect1d(batch, new))
            else []
        )
    sample, whitened = mapper.read()
    points, before = mapper.points(sample)
    # In a wide modality, what differs between states lies mostly outside the loadings, and so is gone already.
    is_panel = np.concatenate(
        [
            np.full(own.shape[1], len(own) <= FEW_FEATURES and name in modalities)
            for name, own in points.loadings.items()
        ]
    )
    for batch in design.batches if matched and is_panel.any() else ():
        parts = atlas.settle(points, batch, np.intersect1d(batch, matched), keys)
        apply_all(
            [replace(part.stored(), shifts=part.shifts * is_panel[part.columns]) for part in parts], points, design
        )
    return Projection(points.corrected(sample, before.values), whitened, np.setdiff1d(new, matched))
