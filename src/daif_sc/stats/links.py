"""Whether a gene and a peak vary together more than that gene does with other peaks.

The statistic is the cosine of their profiles over the gene's factors, which is the correlation of their denoised
values. Most peaks follow some cell type, and so correlate with all of its markers: independence would be rejected
everywhere. So the null is the other peaks, among those that are about as common.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..core.pairing.matching import unit
from ..runtime.threads import parallel_map, row_blocks

STRATA = 8
# The peaks that every pair meets first. Only a pair that beats nine in ten of them meets the rest.
FIRST_RIVALS = 400
# The genes whose best peaks show how far chance lets one stand out.
SAMPLED_GENES = 500


def _exceeding(genes: ndarray, cosines: ndarray, rivals: ndarray) -> ndarray:
    """For each row of `genes`, the `rivals` whose cosine with it is at least that one, but for rounding."""

    def count(rows: slice) -> ndarray:
        return np.count_nonzero(genes[rows] @ rivals.T >= cosines[rows, None] - 1e-6, axis=1)

    return np.concatenate([np.zeros(0, int), *parallel_map(count, row_blocks(len(genes), 512))])


def _leads(genes: ndarray, peaks: ndarray) -> ndarray:
    """By how much each gene's best peak beats its second best, as the ratio of their distances from it."""
    second, best = np.partition(genes @ peaks.T, -2, axis=1)[:, -2:].T
    return (1 + 1e-6 - second) / (1 + 1e-6 - best)


def link_p_values(genes: ndarray, peaks: ndarray, counts: ndarray, pairs: ndarray) -> ndarray:
    """From the profiles of all `genes` and `peaks`, for `pairs` (pairs, 2) of their rows. A peak's `counts` say how
    common it is. A pair with a profile of zero gets NaN.
    """
    genes, peaks = unit(genes).astype(np.float32), unit(peaks).astype(np.float32)
    found, known = np.full(len(pairs), np.nan), np.flatnonzero(genes.any(1))
    sampled, rng = genes[known[:: 1 + len(known) // SAMPLED_GENES]], np.random.default_rng(0)
    order = np.flatnonzero(peaks.any(1))
    order = order[np.argsort(counts[order], kind="stable")]
    for stratum in np.array_split(order, np.clip(len(order) // 100, 1, STRATA)) if len(order) > 1 else ():
        rows = np.flatnonzero(np.isin(pairs[:, 1], stratum) & np.isin(pairs[:, 0], known))
        paired, rivals, first = genes[pairs[rows, 0]], peaks[stratum], rng.permutation(stratum)[:FIRST_RIVALS]
        cosines = np.vecdot(paired, peaks[pairs[rows, 1]])
        is_absent = ~np.isin(pairs[rows, 1], first)  # A peak counts among its own rivals.
        p = (_exceeding(paired, cosines, peaks[first]) + is_absent) / (len(first) + is_absent)
        ranks = np.maximum(_exceeding(paired[low := np.flatnonzero(p <= 0.1)], cosines[low], rivals), 1).astype(float)
        # A rank cannot fall under 1, however clear the link. Among the first, the lead decides.
        leads = [_leads(paired[low[ranks == 1][part]], rivals) for part in row_blocks(np.sum(ranks == 1), 512)]
        usual = np.sort(_leads(sampled, rivals)) * 1.001  # A sampled gene does not beat itself by rounding.
        ranks[ranks == 1] = 1 - np.searchsorted(usual, np.concatenate([[], *leads])) / (len(usual) + 1)
        p[low] = ranks / len(stratum)
        found[rows] = p
    return found
