"""From a model with a fusion cluster for each side to one in which the sides share an embedding and a prior.

Each cell takes the modalities that it lacks from a near cell of the other side, and the prior is fitted to those as if
they were paired. It also learns which sides each of its components has cells of. So a type that one side lacks gets no
cell of that side, and everything that reads the prior works as it does for paired data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..amp import History
from ..data.modality import Modality
from ..data.sampling import sampled
from ..data.tall import inner, without
from ..fitted import Model
from ..fusion.clustering import SIGNIFICANCE
from ..mixture.evidence import Sample, columns_by_name, columns_of
from ..mixture.posterior import Mixture, responsibilities
from ..mixture.prior import fit_prior
from ..mixture.search import FEW
from ..mixture.seeding import merge
from ..mixture.states import CellStates
from ..mixture.subsample import SAMPLED_CELLS
from ..neighbours import nearest_of
from ..refusals import check_prior_size
from ..settings import Settings
from ..spectral.svd import orthonormal
from .matching import Alignment, Cloud, Frame, agreement, align, unit
from .profiles import Pairing
from .ties import Tie

# What is private to a side may be this long, beside the squared width of a neighbourhood. More would part the sides.
ROOM = 0.06
# Partners are chosen for being alike and serve many cells, so the likelihood would ask for far too many components.
CELLS_PER_COMPONENT = 80


def sides_of(cells: dict[str, ndarray]) -> dict[str, int]:
    """A label that modalities share if, directly or through others, half of the cells of one have the other."""
    shared = np.array([[np.isin(first, second).sum() for first in cells.values()] for second in cells.values()])
    is_paired = 2 * shared >= np.maximum(np.minimum.outer(np.diag(shared), np.diag(shared)), 1)
    return dict(zip(cells, connected_components(is_paired)[1].tolist(), strict=True))


def described_cells(modalities: dict[str, Modality]) -> dict[str, ndarray]:
    """Tags may label the cells of both sides, and relate nothing."""
    return {name: modality.measured[: 0 if modality.is_tag else None] for name, modality in modalities.items()}


def _mixing(found: Alignment, points: list[ndarray]) -> ndarray:
    """The shared directions, and beside them as much of each side's private ones as leaves the sides mixed."""
    shared = [(cloud - centre) @ turn for cloud, centre, turn in zip(points, found.centres, found.shared, strict=True)]
    on_sphere, private = [unit(cloud).astype(np.float32) for cloud in shared], []
    for side, (cloud, centre, turn) in enumerate(zip(points, found.centres, found.private, strict=True)):
        width = np.median(nearest_of(on_sphere[1 - side][:1000], on_sphere[side], are_known=False)[1])
        length = np.median(np.sum(((cloud - centre) @ turn) ** 2, axis=1) / (np.sum(shared[side] ** 2, axis=1) + 1e-12))
        private.append(turn * np.sqrt(np.clip(ROOM * width / (length + 1e-12), 0, 1)))
    # The same distances in as many columns as there are factors.
    left, lengths, _ = np.linalg.svd(np.hstack([np.vstack(found.shared), block_diag(*private)]), full_matrices=False)
    return (left * lengths) @ left.T


def _tie(
    model: Model, pairing: Pairing, sides: list[list[str]], sample: Sample, cells: list[ndarray], seed: int
) -> tuple[Tie, list[ndarray]]:
    """From these `cells` of each side. Also returns which of them have a partner."""
    columns, is_both = [columns_of(model.columns, side) for side in sides], np.ones(sample.n_cells, bool)
    points, clouds, tested = [], [], []
    for side, names, span, chosen in zip(pairing, sides, columns, cells, strict=True):
        is_both &= sample.measured(*names)
        points.append(model.embed(sample.take(chosen), is_joint=True)[0][:, span])
        seen = points[-1][has := sample.measured(side.name)[chosen]]
        profiles, seen = side.profiles(seen, sample.rows[side.name][chosen[has]]), seen - seen.mean(0)
        clouds.append(Cloud.of(points[-1], profiles, inner(seen, seen) / len(seen)))
        tested.append(Frame.of(clouds[-1], clouds[-1].shares))
    joint = model.embed(sample.take(np.flatnonzero(is_both)[:SAMPLED_CELLS]), is_joint=True)[0]
    bridge = [joint[:, at] for at in columns]
    # A large group shows what all features share more clearly, and its gene is of a kind that shuffling would mix.
    sizes = orthonormal(np.column_stack([np.ones(len(tested[0].profiles)), *(side.sums.sum(1) for side in pairing)]))
    tests = [agreement(without(sizes, tested[0].profiles), without(sizes, tested[1].profiles), seed)]
    tests.append(agreement(tested[0].whitened(bridge[0]), tested[1].whitened(bridge[1]), seed))
    # Either product counts by its signal over the square of its noise.
    by_pairs, by_cells = (np.sqrt(max(real**2 - null**2, 0)) / null**2 * (p <= 0.1) for real, null, p in tests)
    found = align(clouds, bridge, (by_pairs, by_cells) if by_pairs or by_cells else (1, 0))
    radius = float(np.sqrt(sum(cloud.var(0).sum() for cloud in points)))
    made = Tie(
        sides=tuple(np.array(side, object) for side in sides),
        paired=np.array([side.name for side in pairing], object),
        centre=np.concatenate(found.centres),
        mixing=_mixing(found, points),
        radius=radius,
        agreement=tests[0][0] / tests[0][1],
        p_value=tests[0][2],
        n_bridging=int(is_both.sum()),
        is_supported=min(p for *_, p in tests) <= SIGNIFICANCE,
    )
    return made, list(found.has_partner)


def _lend(
    model: Model,
    sample: Sample,
    cells: list[ndarray],
    matched: list[ndarray],
    rows: dict[str, ndarray],
    priorities: ndarray,
) -> None:
    """Give the last tie's `cells` what they lack, in `rows` (copies, cells), from near `matched` ones across it.

    Two types without partners must not lend to each other. Nor may they go without, or one component would hold both.
    """
    sides = model.ties[-1].sides  # type: ignore[index]
    columns = columns_of(model.columns, np.concatenate(sides))
    points = [model.embed(sample.take(chosen), is_joint=True)[0][:, columns] for chosen in cells]
    for side, other in (0, 1), (1, 0):
        lacks, offers = ~sample.measured(*sides[other])[cells[side]], matched[other] | (matched[other].sum() < 2)
        nearest, takers = nearest_of(points[side][lacks], points[other][offers], are_known=False)[0], cells[side][lacks]
        for name in sides[other]:
            for copy, lent in enumerate(rows[name]):
                turn = ((priorities[takers] * 2**32).astype(np.int64) + copy) % nearest.shape[1]
                lent[takers] = lent[cells[other][offers][nearest[np.arange(len(takers)), turn]]]


def _prior(
    sample: Sample, rows: dict[str, ndarray], cells: ndarray, ranks: dict[str, int], priorities: ndarray, kind: str
) -> Mixture:
    """From these `cells` with the `rows` that they were lent."""
    check_prior_size(kind, ranks)
    lent = {name: rows[name][:, cells].ravel() for name in ranks}
    places = {name: np.flatnonzero(lender >= 0) for name, lender in lent.items()}
    parts = {name: sample.evidence[name].take(lent[name][at]) for name, at in places.items()}
    size, cells = max(len(cells) // CELLS_PER_COMPONENT, FEW), np.tile(cells, len(rows[next(iter(ranks))]))
    states = CellStates.of(evidence := Sample(parts, places, len(cells)).joined(ranks), priorities[cells])
    start = merge(states.mixture, evidence.least_noise, min(size, len(states.mixture.weights)))
    prior = fit_prior(evidence.take(states.cells, states.weight), kind, start)
    has = np.column_stack([sample.measured(name)[cells] for name in ranks])
    shares = responsibilities(prior, evidence)
    presence = (shares.T @ has + 0.1) / (shares.sum(0)[:, None] + 0.2) / has.mean(0)
    return replace(prior, presence=np.repeat(presence, list(ranks.values()), axis=1))


def _gaussian(model: Model, members: list[str]) -> Mixture:
    """The Gaussians of these modalities' clusters, side by side."""
    columns = columns_by_name({name: model.modalities[name].rank for name in members})
    mean = np.zeros((1, size := columns[members[-1]].stop))
    covariance = np.zeros((1, size, size))
    for cluster in {model.clusters[name] for name in members}:
        span, gaussian = columns_of(columns, model.ranks(cluster)), model.priors[cluster].gaussian()
        mean[0, span], covariance[0][np.ix_(span, span)] = gaussian.means[0], gaussian.covariances[0]
    return Mixture(np.ones(1), mean, covariance)


def tie(model: Model, pairings: Sequence[Pairing], sample: Sample, priorities: ndarray, settings: Settings) -> Model:
    """Each pairing joins the clusters of its two modalities, unless those before it have."""
    labels, names = model.fusion.labels.copy(), list(model.modalities)
    # Where cells are few, each is read with several partners, since the luck of a single draw would show.
    copies = int(np.clip(SAMPLED_CELLS // sample.n_cells, 1, 5))
    rows = {name: np.tile(np.where(sample.measured(name), at, -1), (copies, 1)) for name, at in sample.rows.items()}
    is_read = np.zeros(sample.n_cells, bool)
    for pairing in pairings:
        first, second = (labels[names.index(side.name)] for side in pairing)
        if first != second:
            sides = [
                [name for name, label in zip(names, labels, strict=True) if label == one] for one in (first, second)
            ]
            cells = [sampled(priorities, SAMPLED_CELLS, sample.measured(*side)) for side in sides]
            made, matched = _tie(model, pairing, sides, sample, cells, settings.seed)
            model = replace(model, ties=(*(model.ties or ()), made))
            _lend(model, sample, cells, matched, rows, priorities)
            labels[np.isin(labels, [first, second])], is_read[np.concatenate(cells)] = min(first, second), True
    priors, gaussians, histories = [], [], []
    for label in np.unique(labels):
        ranks = {name: model.modalities[name].rank for name, other in zip(names, labels, strict=True) if other == label}
        parts = sorted({model.clusters[name] for name in ranks})
        read = np.flatnonzero(is_read & sample.measured(*ranks))
        priors.append(
            _prior(sample, rows, read, ranks, priorities, settings.prior) if parts[1:] else model.priors[label]
        )
        gaussians.append(_gaussian(model, list(ranks)))
        histories.append(History.joined([model.histories[part] for part in parts]))
    fusion = replace(model.fusion, labels=np.unique(labels, return_inverse=True)[1])
    return replace(model, fusion=fusion, priors=tuple(priors), gaussians=tuple(gaussians), histories=tuple(histories))
