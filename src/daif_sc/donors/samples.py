"""Cells as sets by sample and type, which `compare` and `by_sample` both sum over."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..assays.detection import detect_assay
from ..assays.survey import Survey
from ..checks.findings import Draft
from ..checks.tags import tag_modality
from ..io.columns import obs_column
from ..io.container import Source, read_source
from ..io.names import names
from ..reference.parameters import Parameters
from ..reference.plan import make_plan
from ..runtime.errors import InputError, spell
from ..runtime.labels import label_codes, label_name
from ..runtime.log import logger
from .sums import Sums, surveyed_sums, weighted_sums

MAX_TYPES = 1000


@dataclass(frozen=True)
class Sets:
    """Each cell's set is `type * n_samples + sample`, or -1 if it lacks either. `types` are their labels."""

    codes: ndarray
    types: ndarray
    n_samples: int

    @classmethod
    def of(cls, mdata: MuData, by: str, samples: ndarray) -> Sets:
        """`samples` holds a code for each cell, or -1. The types keep the order of their categories."""
        column = obs_column(mdata, by, "by")
        codes, types = label_codes(column.where(samples >= 0))
        if not 0 < len(types) <= min(MAX_TYPES, np.sum(codes >= 0) / 2):
            raise InputError(
                f"{spell('by')}: {by!r} has {len(types)} values for {np.sum(samples >= 0)} cells. It must name a "
                "column of labels, such as cell types, each with several cells.",
                "by",
            )
        if column.dtype == "category" or column.dtype.kind in "iuf":
            order = pd.Index(types).get_indexer([label_name(own) for own in pd.Categorical(column).categories])
            order = pd.unique(order[order >= 0])
            codes, types = np.r_[np.argsort(order), -1][codes], types[order]
        if lacking := int(np.sum((codes < 0) & (samples >= 0))):
            logger.info(f"left out {lacking} cells without a value of {by!r}")
        return cls(np.where(codes < 0, -1, codes * (samples.max() + 1) + samples), types, samples.max() + 1)

    @property
    def size(self) -> int:
        return len(self.types) * self.n_samples

    def count(self, cells: ndarray | slice = np.s_[:]) -> ndarray:
        """As (types, samples)."""
        return np.bincount(self.codes[cells] + 1, minlength=self.size + 1)[1:].reshape(-1, self.n_samples)


@dataclass(frozen=True)
class Summed:
    """One modality's `sums` by set, over `n_cells` (types, samples).

    `codes` holds each row's set, or -1 if it has none or was not measured.
    """

    source: Source
    found: Survey
    codes: ndarray
    sums: Sums
    n_cells: ndarray

    @classmethod
    def of(cls, source: Source, found: Survey, sets: Sets, sums: Sums) -> Summed:
        """From `sums` over all of the source's cells."""
        are_counts = found.is_whole and detect_assay(source, found) is not None
        has_values = found.row_missing < len(found.column_sums)
        has_failed = has_values & (found.row_nonzeros == 0) & found.zero_is_empty(are_counts)
        codes = np.where(has_values & ~has_failed, sets.codes[source.cells], -1)
        if found.row_missing[has_failed].any():
            sums = weighted_sums(source.chunks, codes, sets.size, np.ones(len(codes)))
        return cls(source, found, codes, sums, sets.count(source.cells[codes >= 0]))


def summed_modalities(
    mdata: MuData, sets: Sets, modalities: str | Sequence[str] | None, layer: str | Mapping[str, str | None] | None
) -> Iterator[Summed]:
    """The modalities that `integrate` would read, one at a time. Tags are passed over unless they are named."""
    for name, reading in make_plan(mdata, Parameters(modalities=modalities, layer=layer)).readings.items():
        source = read_source(mdata, name, reading.layer)
        sums, found = surveyed_sums(name, source.chunks, sets.codes[source.cells], sets.size)
        draft = Draft.of(source, np.zeros(len(source.cells), int), names([""]), found)
        if reading.may_be_tag and tag_modality(draft, "none"):
            logger.info(f"{name}: tags cells and does not describe them; skipped")
        else:
            yield Summed.of(source, found, sets, sums)
