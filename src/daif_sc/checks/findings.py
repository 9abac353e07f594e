"""What a check finds, and the one place where findings are reported and their repairs applied.

A check offers a repair only on overwhelming evidence. On good evidence it offers none, and on weak evidence it
finds nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from ..assays.survey import Survey, survey
from ..core.data.chunks import Chunks
from ..io.container import Source
from ..io.names import names
from ..runtime.errors import spell
from ..runtime.log import logger, warn

T = TypeVar("T")

# By column, an entry for each finding.
Table = dict[str, ndarray]
COLUMNS = "modality", "what", "evidence", "repair", "remedy"


@dataclass(frozen=True)
class Repair:
    """What is done, as a sentence and as a function of the data that was checked."""

    text: str
    apply: Callable[[Any], Any]


@dataclass(frozen=True)
class Finding:
    """`what` names the kind of fault, and the rest are sentences. One that `is_routine` is logged when repaired."""

    modality: str
    what: str
    evidence: str
    remedy: str
    repair: Repair | None = None
    is_routine: bool = False


@dataclass
class Review:
    """The findings of one call. They are repaired only if it `may_repair`."""

    may_repair: bool
    rows: list[tuple[str, ...]] = field(default_factory=list)

    def treat(self, finding: Finding | None, data: T) -> T:
        """Report the finding, and return the data as it is to be used."""
        if finding is None:
            return data
        repair = finding.repair if self.may_repair else None
        done, remedy = "" if repair is None else repair.text, finding.remedy
        if repair is not finding.repair:
            remedy = f"This is not repaired, since you passed {spell('repair', False)}. {remedy}"
        self.rows.append((finding.modality, finding.what, finding.evidence, done, remedy))
        notify = logger.info if repair and finding.is_routine else warn
        notify(message(finding.modality, finding.evidence, done, remedy))
        return data if repair is None else repair.apply(data)

    def note(self, *findings: Finding | None) -> None:
        """Report findings that have no repair."""
        for finding in findings:
            self.treat(finding, None)

    def table(self) -> Table:
        return {column: names([row[j] for row in self.rows]) for j, column in enumerate(COLUMNS)}


def message(modality: str, evidence: str, repair: str, remedy: str) -> str:
    subject = f"Modality {modality!r}:" if modality and not evidence.startswith("Modality") else ""
    return " ".join(filter(None, (subject, evidence, repair, remedy)))


@dataclass(frozen=True)
class Draft:
    """A modality on its way in, as checks see it and repairs leave it.

    `batch` has a code for each row, which `labels` name. `usable` marks the features that no repair has left out.
    """

    source: Source
    found: Survey
    batch: ndarray
    labels: ndarray
    usable: ndarray
    is_tag: bool = False

    @classmethod
    def of(cls, source: Source, batch: ndarray, labels: ndarray, found: Survey | None = None) -> Draft:
        found = found or survey(source.name, source.chunks, batch)
        return cls(source, found, batch, labels, np.ones(len(source.var), bool))

    @property
    def name(self) -> str:
        return self.source.name

    def with_values(self, chunks: Chunks) -> Draft:
        return replace(self, source=replace(self.source, chunks=chunks), found=survey(self.name, chunks, self.batch))

    def sample(self) -> ndarray:
        """Evenly spaced rows of a panel that are not empty, with NaN as zero."""
        rows = np.flatnonzero(self.found.row_nonzeros)
        if not len(rows):
            return np.zeros((0, len(self.usable)))
        mask = np.isin(np.arange(len(self.batch)), rows[:: 1 + len(rows) // 3000])
        return np.nan_to_num(self.source.chunks.take(mask).toarray())

    def without(self, features: ndarray) -> Draft:
        return replace(self, usable=self.usable & ~features)
