"""Features that are genomic intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

# The name of a scaffold may hold the separators too, and a strand may follow.
_INTERVAL = r"^(?P<chrom>\w\S*?)[:_-](?P<start>\d{1,10})[-_](?P<end>\d{1,10})(?:[:_][-+.*])?$"


def positions(names: ndarray) -> pd.DataFrame:
    """The `chrom`, `start` and `end` of the names that are intervals, indexed by position."""
    parts = pd.Series(names, dtype=object).str.extract(_INTERVAL).dropna()
    return parts.astype({"start": np.int64, "end": np.int64}).query("end > start")


def plain_chromosomes(written: pd.Series) -> pd.Series:
    """One name for `1`, `chr1`, `Chr1` and `GRCh38-chr1`, and one for `MT` and `chrM`."""
    codes, distinct = pd.factorize(written)
    plain = pd.Index(distinct.astype(str)).str.upper().str.replace(r"^(.*[-_:])?CHR", "", regex=True)
    return pd.Series(np.where(plain == "M", "MT", plain)[codes], written.index, object)


def on_one_line(*tables: pd.DataFrame, gap: int = 0) -> list[pd.DataFrame]:
    """These intervals by their start, with the chromosomes laid one after another and at least `gap` bases apart."""
    chromosomes = [plain_chromosomes(table["chrom"]) for table in tables]
    known = pd.Index(np.concatenate(chromosomes)).unique()
    step = gap + max(table["end"].to_numpy().max(initial=0) for table in tables)
    offsets = (known.get_indexer(names).astype(np.int64) * step for names in chromosomes)
    return [
        table.assign(start=table["start"] + offset, end=table["end"] + offset).sort_values("start")
        for table, offset in zip(tables, offsets, strict=True)
    ]


def are_peaks(names: ndarray) -> bool:
    sample = names[:: max(1, len(names) // 100)]
    return len(positions(sample)) > len(sample) / 2


def best_overlaps(ours: ndarray, theirs: ndarray) -> ndarray:
    """For each of our peaks the position of the same peak as others called it, or -1. None of theirs serves twice.

    Two peaks are the same if they overlap by half of the shorter.
    """
    a, b = on_one_line(positions(ours), positions(theirs))
    columns = np.full(len(ours), -1)
    if a.empty or b.empty:
        return columns
    start, end = (a[side].to_numpy()[:, None] for side in ("start", "end"))
    near = np.clip(np.searchsorted(b["start"], (start + end) // 2) + np.arange(-2, 2), 0, len(b) - 1)
    their_start, their_end = b["start"].to_numpy()[near], b["end"].to_numpy()[near]
    shared = np.minimum(end, their_end) - np.maximum(start, their_start)
    shared[2 * shared < np.minimum(end - start, their_end - their_start)] = 0
    best = np.take_along_axis(near, shared.argmax(1)[:, None], 1)[:, 0]
    pairs = pd.DataFrame({"theirs": b.index[best], "shared": shared.max(1)}, a.index)
    pairs = pairs[pairs["shared"] > 0].sort_values("shared", ascending=False, kind="stable").drop_duplicates("theirs")
    columns[pairs.index] = pairs["theirs"]
    return columns
