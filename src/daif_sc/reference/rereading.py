"""A reference's own matrices, read again after the fit. They may have been cut, normalised or removed since."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..core.mixture.evidence import Sample
from ..heads.features import Features
from ..io.columns import subset
from ..runtime.errors import InputError
from ..runtime.log import logger, quietly, warn
from ..storage.reference import Reference
from ..storage.slots import training_sample
from .mapping import Query, read_query

MAX_VIEW_CELLS = 20_000
# In sd of the noise. A smaller change adds under a tenth to its variance, as when unused genes have left the depth.
MAX_CHANGE = 0.3
# For each modality, enough to tell whether its values are still those that were integrated.
CELLS_TO_CHECK = 200


def part_of(mdata: MuData, reference: Reference, cells: ndarray, modalities: Sequence[str]) -> MuData:
    """Views of these cells, with the obs columns that the model reads."""
    keep = np.zeros(mdata.n_obs, bool)
    keep[cells] = True
    return subset(mdata, keep, modalities, reference.terms.columns)


def read_cells(mdata: MuData, reference: Reference, cells: ndarray, modalities: Sequence[str]) -> Query:
    """At least these cells as a query, with their places among all of `mdata`'s. The others have no evidence."""
    # A view is copied into memory when it is read, while a whole matrix is streamed.
    is_whole = len(cells) > min(MAX_VIEW_CELLS, sum(mdata.mod[name].n_obs for name in modalities) / 2)
    part = part_of(mdata, reference, np.arange(mdata.n_obs) if is_whole else cells, modalities)
    for name in modalities if is_whole else ():
        part.mod[name] = mdata.mod[name]
    with quietly():
        found = read_query(part, reference, repair=reference.parameters["repair"])
    place = mdata.obs_names.get_indexer(part.obs_names)
    cells_of = {name: place[rows] for name, rows in found.sample.cells.items()}
    whitened = {name: replace(values, cells=cells_of[name]) for name, values in found.whitened.items()}
    return replace(found, sample=replace(found.sample, cells=cells_of, n_cells=mdata.n_obs), whitened=whitened)


def features_of(
    data: Query | OwnData, reference: Reference, name: str, cells: ndarray, factors: ndarray
) -> Features | None:
    """One modality of these cells, given their posterior means of its factors. None if it cannot be read again."""
    found = data.read(name, cells) if isinstance(data, OwnData) else data
    loadings = reference.model.modalities[name].loadings
    return None if found is None else Features.of(found.whitened[name], loadings, cells, factors)


@dataclass(frozen=True)
class OwnData:
    """A MuData, with the evidence of its cells as it was at the fit."""

    mdata: MuData
    reference: Reference
    sample: Sample

    def read(self, name: str, cells: ndarray) -> Query | None:
        """One modality of these cells, or None unless its matrix is still what the evidence came from."""
        try:
            found = read_cells(self.mdata, self.reference, cells, [name])
        except InputError as error:
            logger.info(f"{name}: the reference's own values cannot be read again: {error}")
            return None
        if not self._agrees(found, name, cells):
            logger.info(f"{name}: its values are not used beside its factors, since they have changed after the fit")
            return None
        return found

    def is_replaced(self, name: str) -> bool:
        """Whether some cells now have other values of the same kind. Counts that were normalised since have not."""
        cells = np.flatnonzero(self.sample.measured(name))
        try:
            fresh = read_cells(self.mdata, self.reference, cells := cells[:: 1 + len(cells) // CELLS_TO_CHECK], [name])
        except InputError:
            return False
        return bool(len(cells)) and not self._agrees(fresh, name, cells)

    def _agrees(self, fresh: Query, name: str, cells: ndarray) -> bool:
        fitted = self.reference.model.modalities[name]
        if (checksums := (self.sample.checksums or {}).get(name)) is None:
            # An older model has none. On a strong factor, its evidence differs only by the Onsager term.
            before, now = (side.joined({name: fitted.rank}).b[cells, 0] for side in (self.sample, fresh.sample))
            return bool(np.linalg.norm(now - before) <= MAX_CHANGE * np.linalg.norm(now))
        change = np.zeros(self.sample.n_cells)
        change[self.sample.cells[name]] = checksums
        change[fresh.sample.cells[name]] -= fresh.whitened[name].checksums(fitted)
        return bool(np.mean(change[cells] ** 2) <= MAX_CHANGE**2)


def evidence_of(
    query: MuData, holder: MuData, reference: Reference, key: str, options: dict[str, Any], answers: str
) -> Query | OwnData:
    """The reference's own cells keep their Onsager-corrected evidence. Any others are read afresh.

    `answers` names what will rest on that evidence.
    """
    if query is holder and (sample := training_sample(holder, reference, key)) is not None:
        data = OwnData(holder, reference, sample)
        if changed := [name for name in sample.evidence if data.is_replaced(name)]:
            warn(
                f"The values of {changed} are no longer those that were integrated. {answers} are for the old "
                "values, and may have nothing to do with the present ones. If those are other measurements, "
                "`daif.tl.project(mdata, mdata)` makes later answers theirs."
            )
        return data
    return read_query(query, reference, **options)
