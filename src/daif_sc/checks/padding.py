"""Zeros that mean "not measured", as an outer join leaves them.

A group of cells can lack features by its biology too, so many cells prove no more than one. What tells the two apart:
biology lowers features by degrees, so that beside those that are all zero there are others nearly so; it spares all
but a few features of what other cells show; and it recurs, as a kind of cell among the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
from numpy import ndarray
from scipy.special import pdtr

from ..assays.detection import declared_assay
from ..assays.survey import MAX_PANEL, count_by_batch
from ..core.data.block import Block, split_missing
from ..core.data.dense import DenseBlock
from ..io.names import examples
from .findings import Draft, Finding, Repair

# Minus the log of the chance that a feature is all zero, from which on it is a test. One cell gives at most 5.
IMPLAUSIBLE = 25
MAX_SURPRISE_OF_A_CELL = 5
NEARLY_ZERO = 0.1
# Sex, deletions and a changed annotation take up to this many features, and this share besides.
FEW, SMALL_SHARE = 10, 0.05


@dataclass(frozen=True)
class _Zeros:
    """The `features` that a group may lack, on the evidence of `count` among `tests`, of which the commonest is
    `detected` in this share of the other cells.
    """

    features: ndarray
    count: int
    tests: int
    detected: float


def _zeros(nonzeros: ndarray, n_cells: ndarray, detected: ndarray, most: ndarray | float = np.inf) -> _Zeros | None:
    """By feature, `nonzeros` counts the group's cells that show it, `n_cells` those in which it is not NaN, and
    `detected` is the share of other cells that show it. Those may be too few to vouch for a surprise beyond `most`.
    """
    is_zero, expected = nonzeros == 0, n_cells * detected
    expected = expected * min(1, nonzeros.sum() / max(expected[~is_zero].sum(), 1e-9))  # The group may be shallower.
    chance_of_zero = np.maximum(1 - expected / np.maximum(n_cells, 1), np.exp(-MAX_SURPRISE_OF_A_CELL))
    surprise = np.minimum(-n_cells * np.log(chance_of_zero), most)
    is_test = surprise > IMPLAUSIBLE
    zero, nearly = np.sum(is_test & is_zero), np.sum(is_test & ~is_zero & (nonzeros < NEARLY_ZERO * expected))
    if zero <= 2 * nearly:
        return None
    # Padding takes rare features as often as common ones, so a zero is padding where that is the likelier cause.
    features = is_zero & (surprise > max(np.log((is_test.sum() - zero + 1) / zero), 0))
    return _Zeros(features, zero, is_test.sum(), detected[is_test & is_zero].max())


def _is_certain(zeros: _Zeros, draft: Draft, assay: str) -> bool:
    """Antibodies have a background, and signed measurements are never exactly zero. Elsewhere the number decides."""
    is_stained = assay == "adt" or (assay == "none" and declared_assay(draft.source, by_type=False) == "adt")
    if (is_stained and zeros.detected > 0.5) or (draft.found.negative and draft.found.fractional):
        return True
    return zeros.count >= FEW + SMALL_SHARE * zeros.tests


def _is_likely(zeros: _Zeros, draft: Draft, assay: str) -> bool:
    """Among dense measurements even one false zero is a gross outlier."""
    matters = zeros.count >= SMALL_SHARE * zeros.tests or (assay == "none" and draft.found.density > 0.5)
    return _is_certain(zeros, draft, assay) or (matters and zeros.detected > 1 - NEARLY_ZERO)


def _likely(draft: Draft, assay: str, *by_batch: ndarray) -> dict[int, _Zeros]:
    found = enumerate(map(_zeros, *by_batch))
    return {batch: zeros for batch, zeros in found if zeros is not None and _is_likely(zeros, draft, assay)}


def _suspects(draft: Draft, assay: str, detected: ndarray | None) -> tuple[dict[int, _Zeros], ndarray]:
    """By batch, against the reference's `detected` or else the other batches. Also the counts of `count_by_batch`."""
    found = draft.found

    def judge(counts: ndarray, columns: ndarray | slice) -> dict[int, _Zeros]:
        nonzeros, n_cells = counts
        if detected is not None:
            return _likely(draft, assay, nonzeros, n_cells, np.broadcast_to(detected[columns], nonzeros.shape))
        showing = n_cells * (nonzeros > 0)  # Other batches may be padded too, so only those that show it count.
        shown, others = nonzeros.sum(0) - nonzeros, showing.sum(0) - showing + 1
        return _likely(draft, assay, nonzeros, n_cells, shown / others, shown * np.log1p(n_cells / others))

    counts = found.by_batch
    if not draft.batch.any():
        counts = np.array([found.column_nonzeros, found.column_cells])[:, None]
    elif len(found.screened) < len(found.column_sums):
        if not judge(counts, found.screened):
            return {}, counts
        count = partial(count_by_batch, counts.shape[1])
        counts = draft.source.chunks.run(count, draft.batch, found.row_nonzeros > 0)[1]
    return judge(counts, np.s_[:]), counts


def _shown(sets: ndarray, block: Block) -> tuple[ndarray, None]:
    return split_missing(block)[0].map(lambda values: values != 0).dot(sets), None


def _recur(draft: Draft, sets: ndarray, counts: ndarray) -> ndarray:
    """For each of these `sets` (features, sets), whether it is also lacked by a kind of cell in other batches."""
    rates = (counts[0] > 0) * counts[0].sum(0) / np.maximum(np.sum(counts[1] * (counts[0] > 0), axis=0), 1)
    shares = rates @ sets / np.maximum(rates.sum(1, keepdims=True), 1e-9)
    expected = shares[draft.batch] * draft.found.row_nonzeros[:, None]
    shown, bound = draft.source.chunks.run(partial(_shown, sets))[0], np.floor(NEARLY_ZERO * expected)
    beyond_chance = (shown <= bound) - pdtr(bound, expected)
    return beyond_chance.sum(0) > SMALL_SHARE * np.count_nonzero(expected, axis=0)


def _blank(absent: ndarray, block: Block, batch: ndarray) -> Block:
    return DenseBlock(np.where(absent[batch], np.nan, block.toarray())) if absent[np.unique(batch)].any() else block


def _as_missing(absent: ndarray, draft: Draft) -> Draft:
    """A feature that all batches lack is left out, and NaN stands for the others."""
    everywhere = np.asarray(absent.all(0))
    if (absent := absent & ~everywhere).any():
        draft = draft.with_values(draft.source.chunks.then(partial(_blank, absent), draft.batch))
    return draft.without(everywhere)


def _left_out(features: ndarray, draft: Draft) -> Draft:
    return draft.with_values(draft.source.chunks.zero(features)).without(features)


def _finding(draft: Draft, assay: str, suspects: dict[int, _Zeros], *, is_query: bool) -> Finding | None:
    if not suspects:
        return None
    certain = {batch: zeros for batch, zeros in suspects.items() if _is_certain(zeros, draft, assay)}
    absent = np.zeros((draft.batch.max() + 1, len(draft.usable)), bool)
    for batch, zeros in (certain or suspects).items():
        absent[batch] = zeros.features
    lacking, nonzeros = np.asarray(absent.any(0)), draft.found.column_nonzeros
    where = f"the batches {examples(draft.labels[absent.any(1)])}"
    repair = Repair("They count as absent there.", partial(_as_missing, absent))
    if is_query:
        where = "the query" if absent[:, lacking].all() else "a batch of the query"
    # NaN makes blocks dense and the fit slow, and a wide modality can spare some features.
    elif len(lacking) > MAX_PANEL and nonzeros[lacking].sum() < nonzeros.sum() / 2:
        repair = Repair("They are left out for all cells.", partial(_left_out, lacking))
    verdict = "which is implausible if they were measured" if certain else "though nearly all other cells show some"
    return Finding(
        draft.name,
        "padding",
        f"{lacking.sum()} features ({examples(draft.source.features[lacking])}) are zero in every cell of {where}, "
        f"{verdict}.",
        "If they were not measured, leave them out or fill in NaN.",
        repair if certain else None,
    )


def padded_batches(draft: Draft, assay: str) -> Finding | None:
    if not draft.batch.any():
        return None
    suspects, counts = _suspects(draft, assay, None)
    if suspects:
        recurs = _recur(draft, np.column_stack([zeros.features for zeros in suspects.values()]) * 1.0, counts)
        suspects = {batch: suspects[batch] for batch in compress(suspects, ~recurs)}
    return _finding(draft, assay, suspects, is_query=False)


def _is_known(zeros: _Zeros, levels: ndarray, weights: ndarray) -> bool:
    """Whether some kinds of cell have next to none of the features, and hardly show them even as a background."""
    poor = weights[levels < 0.5].sum()
    return levels.min() < NEARLY_ZERO and zeros.detected - (1 - poor) < poor / 4


def padded_query(
    draft: Draft, assay: str, detected: ndarray, levels: Callable[[ndarray], tuple[ndarray, ndarray]]
) -> Finding | None:
    """The reference has `detected` each feature in a share of its cells. For a mask of features, `levels` gives how
    much of them each of its kinds of cell has, relative to the usual, and how common the kinds are.
    """
    suspects = _suspects(draft, assay, detected)[0]
    suspects = {batch: zeros for batch, zeros in suspects.items() if not _is_known(zeros, *levels(zeros.features))}
    return _finding(draft, assay, suspects, is_query=True)
