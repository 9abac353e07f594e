"""Cells as sets by sample and type, which every comparison, `by_sample` and `markers` sum over."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..assays.detection import declared_assay, detect_assay
from ..assays.survey import MAX_PANEL, Survey
from ..checks.findings import Draft, message
from ..checks.padding import padded_batches
from ..checks.peaks import separate_peaks
from ..checks.scales import mixed_scales
from ..checks.tags import tag_modality
from ..heads.target import MAX_CLASSES
from ..io.container import Source, read_source
from ..io.names import names
from ..reference.parameters import Parameters
from ..reference.plan import make_plan
from ..runtime.errors import InputError, spell
from ..runtime.labels import label_codes
from ..runtime.log import logger, quietly, warn
from .columns import category_order, label_column
from .sums import Sums, Transform, surveyed_sums

Layer = str | Mapping[str, str | None] | None

# Whole numbers stay counts if a smaller share of them has become fractions.
STRAY = 0.01


@dataclass(frozen=True)
class Sets:
    """Each cell's set is `type * n_samples + sample`, or -1 if it lacks either. `types` are their labels."""

    codes: ndarray
    types: ndarray
    sample_names: ndarray

    @classmethod
    def of(cls, mdata: MuData, by: str, samples: ndarray, sample_names: ndarray) -> Sets:
        """`samples` holds a code for each cell, or -1. The types keep the order of their categories."""
        column = label_column(mdata, by, "by")
        codes, types = label_codes(column.where(samples >= 0))
        if not 0 < len(types) <= min(MAX_CLASSES, np.sum(codes >= 0) / 2):
            raise InputError(
                f"{spell('by')}: {by!r} has {len(types)} values for {np.sum(samples >= 0)} cells. It must name a "
                "column of labels, such as cell types, each with several cells.",
                "by",
            )
        if column.dtype == "category" or column.dtype.kind in "iuf":
            order = category_order(column, types)
            codes, types = np.r_[np.argsort(order), -1][codes], types[order]
        if lacking := int(np.sum((codes < 0) & (samples >= 0))):
            logger.info(f"left out {lacking} cells without a value of {by!r}")
        return cls(np.where(codes < 0, -1, codes * len(sample_names) + samples), types, sample_names)

    @property
    def n_samples(self) -> int:
        return len(self.sample_names)

    @property
    def size(self) -> int:
        return len(self.types) * self.n_samples

    def count(self, cells: ndarray | slice = np.s_[:]) -> ndarray:
        """As (types, samples)."""
        return np.bincount(self.codes[cells] + 1, minlength=self.size + 1)[1:].reshape(-1, self.n_samples)


@dataclass(frozen=True)
class Summed:
    """One modality's `sums` by set, over `n_cells` (types, samples). The `assay` is None unless they are of counts.

    `codes` holds each row's set, or -1 if it has none or was not measured.
    """

    source: Source
    found: Survey
    assay: str | None
    codes: ndarray
    sums: Sums
    n_cells: ndarray

    @classmethod
    def of(cls, source: Source, found: Survey, sets: Sets, sums: Sums, transforms: Sequence[Transform] = ()) -> Summed:
        """From `sums` over all of the source's cells."""
        is_whole = found.fractional < STRAY
        with quietly():
            assay = detect_assay(source, replace(found, fractional=0) if is_whole else found)
        has_values = found.row_missing < len(found.column_sums)
        has_failed = has_values & (found.row_nonzeros == 0) & found.zero_is_empty(assay is not None)
        codes = np.where(has_values & ~has_failed, sets.codes[source.cells], -1)
        if found.row_missing[has_failed].any():
            sums = surveyed_sums(source, codes, sets.size, transforms=transforms)[0]
        return cls(source, found, assay, codes, sums, sets.count(source.cells[codes >= 0]))


def _check(draft: Draft, summed: Summed, sets: Sets) -> None:
    """The checks of `integrate` that bear on sums. The draft's batches are the sides of a comparison."""
    assay, samples = summed.assay or "none", np.where(summed.codes < 0, sets.n_samples, summed.codes % sets.n_samples)
    by_sample = replace(draft, batch=samples, labels=np.append(sets.sample_names, "no sample"))
    separate = separate_peaks(draft)
    for finding in mixed_scales(by_sample, assay), separate or padded_batches(draft, assay):
        if finding is not None:
            warn(message(draft.name, finding.evidence, "", finding.remedy))


def summed_modalities(
    mdata: MuData,
    sets: Sets,
    modalities: str | Sequence[str] | None,
    layer: Layer,
    sides: tuple[ndarray, ndarray] | None = None,
    transforms: Callable[[Source], Sequence[Transform]] = lambda source: (),
) -> Iterator[Summed]:
    """The modalities that `integrate` would read, one at a time. Tags are passed over unless they are named.

    `sides` are a code for each cell, and the codes' names. See `surveyed_sums` for the `transforms`.
    """
    codes, labels = sides or (np.zeros(mdata.n_obs, int), names([""]))
    for name, reading in make_plan(mdata, Parameters(modalities=modalities, layer=layer)).readings.items():
        source = read_source(mdata, name, reading.layer)
        if is_panel(source) and source.chunks.storage != "memory":  # Its background and tags take further passes.
            source = replace(source, chunks=source.chunks.select(np.arange(len(source.var))).cached())
        side, forms = codes[source.cells], transforms(source)
        sums, found = surveyed_sums(source, sets.codes[source.cells], sets.size, side, forms)
        draft = Draft.of(source, side, labels[: side.max() + 1], found)
        if reading.may_be_tag and tag_modality(draft, "none"):
            logger.info(f"{name}: tags cells and does not describe them; skipped")
        else:
            _check(draft, summed := Summed.of(source, found, sets, sums, forms), sets)
            yield summed


def is_panel(source: Source) -> bool:
    """Whether it may hold antibodies, before its values are seen."""
    assay = declared_assay(source)
    return assay == "adt" or (assay is None and len(source.var) <= MAX_PANEL)
