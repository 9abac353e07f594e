"""What a modality learns from its partners: the other modalities, and the cell states of its fusion cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..runtime.threads import parallel_map
from .data.sampling import sampled
from .data.tall import inner, times
from .fusion.clustering import Rule
from .mixture.evidence import Sample, columns_by_name
from .mixture.states import ROWS_PER_COMPONENT, CellStates
from .settings import Settings
from .spectral.borrowing import borrow, with_borrowed_scores
from .spectral.estimate import MAX_RANK, Estimate

# States are an array of cells by states. Beyond this many cells the noise edge itself is low enough.
MAX_STATE_CELLS = 20_000
MAX_PARTNER_CELLS = 5 * MAX_STATE_CELLS
# In sd of a cell's noise. States show many true factors that move none of them as far, and so tell no cells apart.
LEAST_SHIFT = 3


@dataclass(frozen=True)
class Partners:
    """Some modalities' `scores` side by side for the same cells, with zero where a cell lacks one."""

    scores: ndarray
    columns: dict[str, slice]

    @classmethod
    def of(cls, estimates: dict[str, Estimate], rows: dict[str, ndarray], cells: ndarray) -> Partners:
        ranks = {name: estimate.scores.shape[1] for name, estimate in estimates.items()}
        found = cls(np.zeros((len(cells), sum(ranks.values())), np.float32), columns_by_name(ranks))
        for name, columns in found.columns.items():
            if (has := rows[name][cells] >= 0).any():
                scores = estimates[name].scores[rows[name][cells[has]]]
                found.scores[has, columns] = scores - scores.mean(0)
        return found

    def leading(self) -> ndarray:
        """A test has no power with as many directions as cells. So of many, it takes those that are shared most."""
        widest = max((span.stop - span.start for span in self.columns.values()), default=0)
        size = max(len(self.scores) // ROWS_PER_COMPONENT, widest)
        if size >= self.scores.shape[1]:
            return self.scores
        return times(self.scores, np.linalg.eigh(inner(self.scores, self.scores))[1][:, -size:])

    def sources(self, factors: ndarray) -> set[str]:
        """For each of these factors, the modality that it follows most closely."""
        products = inner(self.scores, factors) ** 2 / (np.sum(self.scores**2, axis=0)[:, None] + 1e-30)
        best = np.argmax([products[span].sum(0) for span in self.columns.values()], axis=0)
        return {list(self.columns)[index] for index in best}


def _may_fuse(rule: Rule, pair: tuple[str, str]) -> bool:
    """Whether two modalities that depend on each other are sure to end in one cluster."""
    if isinstance(rule, str | int):
        return rule in ("auto", "early", 1)
    return any(set(pair) <= set(group) for group in rule)


def share_factors(
    estimates: dict[str, Estimate], rows: dict[str, ndarray], priorities: ndarray, tags: set[str], settings: Settings
) -> tuple[dict[str, Estimate], list[tuple[str, str]]]:
    """Let each modality borrow from all others, in one test. Also returns the pairs in which one did."""

    def from_others(name: str) -> tuple[Estimate, set[str]]:
        before = estimates[name]
        lenders = {
            other: lender
            for other, lender in estimates.items()
            if other != name and lender.rank and not tags & {name, other} and _may_fuse(settings.fusion, (name, other))
        }
        if before.amp is None or not lenders:
            return before, set()
        is_shared = (rows[name] >= 0) & np.any([rows[other] >= 0 for other in lenders], axis=0)
        cells, limit = sampled(priorities, MAX_PARTNER_CELLS, is_shared), settings.options[name].rank or MAX_RANK
        if not len(cells):
            return before, set()
        partners = Partners.of(lenders, rows, cells)
        found = borrow(before, rows[name][cells], partners.leading(), limit, settings.seed, tests=len(estimates))
        if found.amp is None or not found.n_borrowed:
            return before, set()
        sources = partners.sources(found.amp.factors[rows[name][cells], before.rank :])
        return found if before.rank else with_borrowed_scores(found), sources

    results = dict(zip(estimates, parallel_map(from_others, list(estimates)), strict=True))
    linked = [(name, other) for name, (_, sources) in results.items() for other in sources]
    return {name: found for name, (found, _) in results.items()}, linked


def through_states(
    cluster: dict[str, Estimate],
    cells: dict[str, ndarray],
    rows: dict[str, ndarray],
    priorities: ndarray,
    settings: Settings,
) -> tuple[dict[str, Estimate], CellStates]:
    """Find the cell states that the modalities of a fusion cluster show together, and let each borrow from them.

    Fine types can be told apart in the factors that a modality has, although those span only a part of what differs
    between the types. Averaged over a state's cells, the rest stands clear of the noise.
    """
    ranks = {name: member.evidence.dim for name, member in cluster.items() if member.evidence.dim}
    sample = Sample(
        {name: cluster[name].evidence for name in ranks}, {name: cells[name] for name in ranks}, len(priorities)
    )
    states = CellStates.of(sample.joined(ranks), priorities)
    if all(member.amp is None for member in cluster.values()):
        return cluster, states
    chosen = sampled(priorities, MAX_STATE_CELLS, np.any([rows[name] >= 0 for name in ranks], axis=0))
    shares = states.shares(sample.take(chosen).joined(ranks))

    def from_states(name: str) -> Estimate:
        has, limit = rows[name][chosen] >= 0, settings.options[name].rank or MAX_RANK
        return borrow(cluster[name], rows[name][chosen[has]], shares[has], limit, settings.seed, LEAST_SHIFT**2)

    found = parallel_map(from_states, list(cluster)) if shares.shape[1] > 1 else cluster.values()
    return dict(zip(cluster, found, strict=True)), states
