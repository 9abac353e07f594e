"""Values that were computed from others, and measure nothing of their own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from numpy import ndarray

from ..assays.recipes import Recipe
from ..assays.survey import MAX_PANEL
from ..core.data.modality import Modality
from ..runtime.errors import spell
from .findings import Draft, Finding, Repair
from .tags import NO_WEIGHT

_SCORES = re.compile(r"predict(ion|ed)?[\W_]*score|proba", re.IGNORECASE)
_COMPUTED = re.compile(
    r"(?<![a-z])(sct|integrated|imputed|predicted|denoised|chromvar|motifs?|gene[\W_]?(activit|score)\w*|activity)(?![a-z])",
    re.IGNORECASE,
)


def label_scores(draft: Draft) -> Finding | None:
    """As a transfer of labels leaves them: a probability for each class, and often their maximum."""
    if draft.found.negative or draft.found.above_one > 0.01 or not 2 <= len(draft.usable) <= MAX_PANEL:
        return None
    if np.mean(draft.found.row_nonzeros > 0) < 0.95:  # Sparse counts often have a single one.
        return None
    values = draft.sample()[:, draft.source.features != "max"]
    is_certain = values.max(1) > 0.95
    is_varied = is_certain.mean() > 1 / 3 and len(np.unique(values[is_certain].argmax(1))) > 1
    if np.mean(np.abs(values.sum(1) - 1) < 0.02) < 0.95 or not (is_varied or _SCORES.search(draft.name)):
        return None
    return Finding(
        draft.name,
        "label scores",
        f"each cell's values add up to 1, and {is_certain.mean():.0%} of the cells have nearly all in one feature, "
        "as in the scores of predicted labels. Such scores would put those labels into the embedding.",
        f"If they are measurements, name the modality in {spell('modalities')}.",
        NO_WEIGHT,
    )


def total_among_features(draft: Draft) -> Finding | None:
    sums = draft.found.column_sums
    is_total = np.isclose(2 * sums, sums.sum(), rtol=1e-6)
    if not draft.found.is_whole or np.count_nonzero(sums) < 6 or is_total.sum() != 1 or sums.sum() < 1e4:
        return None
    # One feature can hold half of all counts by chance, but not half of every cell's.
    counts = draft.source.chunks.select(np.flatnonzero(is_total)).toarray()[:, 0]
    if not np.allclose(2 * np.nan_to_num(counts), draft.found.row_sums):
        return None
    return Finding(
        draft.name,
        "total among features",
        f"the counts of {draft.source.features[is_total][0]!r} are the sum of all others.",
        f"{spell('mask_var', None, draft.name)} keeps all features.",
        Repair("The fit has left it out.", lambda draft: draft.without(is_total)),
    )


def _values(modality: Modality, cells: ndarray, columns: ndarray) -> pd.DataFrame:
    part = modality.chunks.take(mask := np.isin(modality.cells, cells)).select(columns)
    return pd.DataFrame(part.toarray(), modality.cells[mask])


def computed_modalities(modalities: Mapping[str, Modality], recipes: Mapping[str, Recipe]) -> Iterator[Finding]:
    """A modality that shares another's noise confirms it, so that noise passes for signal, and counts twice."""
    remedy = f"Its noise would pass for signal that both share. Leave it out with {spell('modalities')}."
    counted = [name for name, modality in modalities.items() if not modality.is_tag]
    named = [name for name in counted if _COMPUTED.search(name)]
    for name in named if len(named) < len(counted) else ():
        yield Finding(name, "computed modality", "its name is that of values computed from another modality.", remedy)
    used = {name: pd.Index(recipes[name].features[recipes[name].used]) for name in counted if name not in named}
    # Many modalities of the same features are a design, such as one for each cell type.
    for first, second in combinations([name for name in used if used[name].is_unique and len(used) < 8], 2):
        shared = used[first].intersection(used[second])
        if 2 * len(shared) < min(len(used[first]), len(used[second])):
            continue
        if len(cells := np.intersect1d(modalities[first].measured, modalities[second].measured)[:1000]) < 30:
            continue
        shared = shared[:: 1 + len(shared) // 50]
        a, b = (_values(modalities[name], cells, used[name].get_indexer(shared)) for name in (first, second))
        with np.errstate(all="ignore"):
            alike = a.corrwith(b).median()
        if alike > 0.9:
            evidence = (
                f"its features correlate at {alike:.2f} with those of the same names in {first!r}, as a copy's do."
            )
            yield Finding(second, "computed modality", evidence, remedy)
