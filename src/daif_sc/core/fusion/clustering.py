"""Phase 2: cluster the modalities by their dependence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from ...runtime.errors import InputError, spell
from ..data.sampling import sampled
from .dependence import Measure

MAX_CELLS = 1000
# Two modalities that share fewer cells are not compared.
MIN_SHARED_CELLS = 10
SIGNIFICANCE = 0.01
GAP_REFERENCES = 100

Rule = str | int | Sequence[Sequence[str]]


@dataclass(frozen=True)
class Fusion:
    """Pairwise affinities and corrected p-values (NaN where too few cells are shared), their tree, and the clusters."""

    affinity: ndarray
    p_values: ndarray
    shared: ndarray
    linkage: ndarray
    labels: ndarray


def _affinities(
    scores: Sequence[ndarray], rows: Sequence[ndarray], priorities: ndarray, measure: Measure, seed: int
) -> tuple[ndarray, ndarray, ndarray]:
    """`rows[m]` is each cell's row in `scores[m]`, or -1.

    The p-values are Westfall and Young's: each pair is compared with the largest standardised statistic over all
    pairs, which holds the chance of any false merge at the significance level.
    """
    size = len(scores)
    affinity, p_values = np.where(np.eye(size), 1.0, np.nan), np.where(np.eye(size), 0.0, np.nan)
    present = np.array(rows) >= 0
    shared = np.array([[np.count_nonzero(first & second) for second in present] for first in present])
    # Pairs that are tested on the same cells share the work on each modality.
    order, by_cells = sampled(priorities), defaultdict(list)
    tests: dict[tuple[int, int], tuple[float, ndarray]] = {}
    for pair in combinations(range(size), 2):
        if shared[pair] >= MIN_SHARED_CELLS:
            by_cells[tuple(order[(present[pair[0]] & present[pair[1]])[order]][:MAX_CELLS].tolist())].append(pair)
    for cells, pairs in by_cells.items():
        members = {m: scores[m][rows[m][list(cells)]].astype(float) for m in np.unique(pairs).tolist()}
        tests |= dict(zip(pairs, measure(members, pairs, seed), strict=True))
    if not all(np.isfinite(statistics).all() for _, statistics in tests.values()):
        raise InputError(
            f"The {spell('dependence')} function returned NaN or infinity; it must give a number in [0, 1].",
            "dependence",
        )
    largest = np.max([statistics[1:] for _, statistics in tests.values()], axis=0, initial=-np.inf)
    for (i, j), (value, statistics) in tests.items():
        affinity[i, j] = affinity[j, i] = np.clip(value, 0, 1)
        p_values[i, j] = p_values[j, i] = (1 + np.sum(largest >= statistics[0] - 1e-9)) / len(statistics)
    return affinity, p_values, shared


def _log_dispersions(points: ndarray) -> ndarray:
    """The log of the within-cluster sum of squares, for 1 to M - 1 clusters."""
    squares = squareform(pdist(points, "sqeuclidean"))
    cuts = cut_tree(linkage(pdist(points), "average"))[:, :0:-1].T
    same = cuts[:, :, None] == cuts[:, None]
    return np.log(np.sum(same * squares / same.sum(2, keepdims=True), axis=(1, 2)) / 2 + 1e-12)


def gap_statistic(distance: ndarray, seed: int) -> int:
    """The number of clusters with the largest gap of Tibshirani et al. A modality is its row of distances."""
    size = len(distance)
    if size < 3:
        return 1
    references = np.random.default_rng(seed).uniform(distance.min(0), distance.max(0), (GAP_REFERENCES, size, size))
    return 1 + int(np.argmax(np.mean([_log_dispersions(r) for r in references], axis=0) - _log_dispersions(distance)))


def _tree(distance: ndarray) -> ndarray:
    return linkage(squareform(distance, checks=False), "average") if len(distance) > 1 else np.zeros((0, 4))


def _cut(distance: ndarray, p_values: ndarray, rule: str | int, seed: int) -> ndarray:
    size = len(distance)
    if rule == "auto" or size == 1:
        return connected_components(p_values <= SIGNIFICANCE)[1]
    if isinstance(rule, str):
        rule = gap_statistic(distance, seed) if rule == "gap" else {"early": 1, "late": size}[rule]
    return cut_tree(_tree(distance))[:, size - min(rule, size)]


def fuse(
    scores: dict[str, ndarray],
    rows: Sequence[ndarray],
    priorities: ndarray,
    rule: Rule,
    measure: Measure,
    seed: int,
    apart: Collection[str] = (),
    linked: Collection[tuple[str, str]] = (),
) -> Fusion:
    """Cluster by average linkage. "auto" keeps a merge only between modalities that the test finds dependent.

    The modalities `apart` each stay alone, unless the rule names the clusters. The pairs that are `linked` have
    passed another test of dependence.
    """
    affinity, p_values, shared = _affinities(list(scores.values()), rows, priorities, measure, seed)
    for pair in linked:
        i, j = map(list(scores).index, pair)
        p_values[i, j] = p_values[j, i] = min(p_values[i, j], SIGNIFICANCE)
    distance = 1 - np.nan_to_num(affinity)
    if isinstance(rule, str | int):
        labels, joins = -1 - np.arange(len(scores)), [name not in apart for name in scores]
        labels[joins] = _cut(distance[np.ix_(joins, joins)], p_values[np.ix_(joins, joins)], rule, seed)
    else:
        labels = np.array([next(k for k, group in enumerate(rule) if name in group) for name in scores])
    return Fusion(affinity, p_values, shared, _tree(distance), pd.factorize(labels)[0])
