"""Peaks that were called for each sample and then joined."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy import ndarray

from ..assays.peaks import are_peaks, on_one_line, positions
from ..core.data.block import Block
from ..io.names import examples
from .findings import Draft, Finding

TESTED_PAIRS = 500
# Peaks of one calling do not overlap at all. A few that do, as from a hand-made list, do no harm.
MIN_OVERLAPPING = 0.05


def _cells_with_both(first: ndarray, second: ndarray, block: Block) -> tuple[None, ndarray]:
    columns, place = np.unique(np.r_[first, second], return_inverse=True)
    a, b = np.split((block.select(columns).toarray() > 0)[:, place], 2, axis=1)
    return None, np.array([np.count_nonzero(a & b)])


def separate_peaks(draft: Draft) -> Finding | None:
    """Sliding windows overlap too, but they share cells."""
    source, found = draft.source, draft.found
    if not are_peaks(source.features):
        return None
    (peaks,) = on_one_line(positions(source.features))
    overlaps = peaks["start"].to_numpy()[1:] < peaks["end"].to_numpy()[:-1]
    if overlaps.sum() < MIN_OVERLAPPING * len(peaks):
        return None
    first, second = peaks.index.to_numpy()[:-1][overlaps], peaks.index.to_numpy()[1:][overlaps]
    by_chance = found.column_nonzeros[first] * found.column_nonzeros[second] / source.chunks.n_rows
    top = np.argsort(-by_chance)[:TESTED_PAIRS]
    shared, expected = source.chunks.run(partial(_cells_with_both, first[top], second[top]))[1][0], by_chance[top].sum()
    if expected < 20 or shared > expected / 5:
        return None
    return Finding(
        source.name,
        "separate peaks",
        f"{overlaps.sum()} peaks overlap another that is never open in the same cell "
        f"({examples(source.features[[first[top[0]], second[top[0]]]])}), so peaks were called for each sample. The "
        "embedding will part the samples, whatever their biology.",
        "Merge the peaks, and count all fragments again.",
    )
