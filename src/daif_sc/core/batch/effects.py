"""A reference's batch effects, in two steps.

Before the fit, `remove_effects` matches the batches on factors of their own, and from that measures each feature's
effect. After AMP, `refine` removes what is left in the factors, which differs between cell states.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from ...runtime.threads import parallel_map
from ..data.design import Design
from ..data.matrix import design_sums
from ..data.modality import BatchEffects, Modality, Options
from ..data.sampling import sampled
from ..data.tall import fill, summed
from ..mixture.evidence import Sample
from ..mixture.seeding import weighted_means
from ..spectral import missing
from ..spectral.estimate import Estimate, first_estimate
from ..spectral.whitening import Decomposition
from .alignment import FITTED_CELLS, align, parts_of, settle, usual_shift
from .features import calibrate, regression, relative_sizes, within_states
from .points import Points, Position, unbiased, unshifted
from .quality import failed_batches, relative_noise, with_noise
from .shifts import StateShifts, apply_all
from .shrinkage import proven_shares
from .states import States, distances

# Of the SVD. Batches are matched on the strong factors, which come first, and the fit goes on from there.
MATCHING_STEPS = 5


@dataclass(frozen=True)
class Outcome:
    """By term, the `island` of batches that it was matched with, and whether its effect `is_proven` in any modality.
    By modality, the terms in which it `failed`; in those that are `unpaired`, any may have.

    `usual_shift` is the squared length of a usual shift among those that were proven. The fit starts from the
    `decompositions` on which the batches were matched, and `aligned` are the cells after that match.
    """

    island: ndarray
    is_proven: ndarray
    failed: dict[str, list[int]] = field(default_factory=dict)
    unpaired: Sequence[int] = ()
    usual_shift: float = 0.0
    decompositions: dict[str, Decomposition | None] = field(default_factory=dict)
    aligned: Points | None = None


def _points(estimates: dict[str, Estimate], modalities: dict[str, Modality], design: Design) -> Points:
    """The cells with their batches' differences put back. Covariates stay out."""
    evidence = {name: estimate.evidence for name, estimate in estimates.items()}
    cells = {name: modalities[name].cells for name in estimates}
    loadings = {name: estimate.loadings for name, estimate in estimates.items()}
    points = Points.of(Sample(evidence, cells, len(design)), loadings)
    for name, estimate in estimates.items():
        shifts = estimate.matrix.offsets * estimate.matrix.scale
        shifts[0] = 0
        inside = np.linalg.lstsq(estimate.loadings, shifts.T)[0].T
        points.values[:, points.slices[name]] += design @ (inside * points.lengths(name))
        points.beyond[name] = _beyond(shifts - inside @ estimate.loadings.T, modalities[name])
    return points


def _beyond(residual: ndarray, modality: Modality) -> dict[int, Position]:
    """Each batch's mean of the terms' `residual` effects, once those of the keys before its own are gone."""
    design = modality.design
    gram = design.gram(modality.row_precision)
    beyond: dict[int, Position] = {}
    residual = np.transpose(np.linalg.qr(residual.T, mode="r"))  # The same distances in fewer columns.
    residual[design.covariates] = 0
    for batch in design.batches:
        terms = np.unique(batch[modality.row_precision > 0])
        means = gram[terms] @ residual / gram[terms, terms][:, None]
        beyond |= {int(t): (mean, modality.shape[1] / gram[t, t]) for t, mean in zip(terms, means, strict=True)}
        residual[terms] -= means
    return beyond


def _state_labels(values: ndarray, priorities: ndarray, *, coarse: bool = False) -> ndarray:
    states = States.of(values, priorities)
    centres = states.types(states.diameter + states.radius, states.radius).centres if coarse else states.centres
    return fill(np.empty(len(values), int), lambda rows: distances(values[rows], centres).argmin(1))


def _remove_covariates(points: Points, design: Design, priorities: ndarray) -> None:
    """By their slopes within cell types, so that types which differ in a covariate stay apart."""
    covariates = design.values[:, 1 + design.n_keys :]
    for columns, measured in zip(points.slices.values(), points.measured.T, strict=True) if covariates.size else ():
        values, x, labels = points.values[measured, columns], covariates[measured], design.groups()[measured]
        groups = labels
        for _ in range(5):
            within = Design.intercept(len(x)).beside(np.unique(labels, return_inverse=True)[1])
            centred = x - (within.tdot(x) / within.tdot(np.ones((len(x), 1))))[within.terms[:, 1]]
            corrected = values - x @ np.linalg.solve(centred.T @ centred + np.eye(x.shape[1]), centred.T @ values)
            labels = _state_labels(corrected, priorities[measured], coarse=True) * (groups.max() + 1) + groups
        points.values[measured, columns] = corrected


def _align_keys(points: Points, design: Design, priorities: ndarray, least_usual: float) -> tuple[ndarray, float]:
    """Move the points, one key after another. Returns each term's island, and the usual shift."""
    island, placed = np.zeros(design.size, int), []
    for batch in design.batches:
        islands = align(points, parts_of(points, batch, np.unique(batch), priorities), priorities, least_usual)
        parts = [part for members in islands for part in members]
        apply_all([part.stored() for part in parts], points, design)
        placed += parts
        # The parts of one batch tie their islands together.
        island[batch] = batch
        for members in islands:
            joined = np.isin(island, [island[part.term] for part in members])
            island[joined] = island[members[0].term]
        # A batch too small to be matched is compared with the cells that it lies among.
        island[np.setdiff1d(batch, [part.term for part in parts])] = island[parts[0].term] if parts else batch[0]
    return island, max(usual_shift(placed), least_usual)


def _states(points: Points, name: str, modality: Modality, island: ndarray, priorities: ndarray) -> ndarray:
    """A code for each row that only cells alike share, and never those of different islands."""
    states = replace(modality.design, terms=island[modality.design.terms]).groups()
    if name in points.slices:
        values = np.nan_to_num(points.values[modality.cells, points.slices[name]])
        states = states + (states.max() + 1) * _state_labels(values, priorities[modality.cells])
    return np.unique(states, return_inverse=True)[1]


def _feature_effects(
    modality: Modality, estimate: Estimate, states: ndarray, is_alone: ndarray
) -> tuple[BatchEffects, Modality]:
    """Also returns the modality with its rates corrected."""
    design, chunks, weight, loadings = modality.design, modality.chunks, modality.row_precision, estimate.loadings
    factors = np.nan_to_num(unbiased(estimate.evidence, loadings))
    if modality.observed is not None:
        chunks = missing.filled(replace(estimate.matrix, chunks=chunks), factors, loadings)
    measure, n_cells, sampling = within_states(design, states, weight)
    means, lengths = weighted_means(factors, weight, states)[1], np.sum(loadings**2, axis=0)
    within = summed(lambda rows: weight[rows] @ (factors[rows] - means[states[rows]]) ** 2, len(weight)) * lengths
    n_features = modality.shape[1] if estimate.decomposition is None else estimate.decomposition.n_features
    (levels, shifts), scale = measure(chunks), estimate.matrix.scale.astype(np.float32)
    share = proven_shares(shifts * scale, sampling, within / len(weight), n_features).astype(np.float32)[:, None]
    share[design.covariates] = 1
    sizes = relative_sizes(shifts * scale * share, loadings)
    corrected, rates, shifts = calibrate(modality, measure, levels, shifts, share, n_cells)
    noise = np.ones(design.size)
    if (squares := estimate.noise_squares()) is not None:
        noise = relative_noise(squares, design, float(np.median(squares[squares > 0])))
    is_known = np.diag(design.gram(weight)) > 0
    return BatchEffects(rates, shifts, noise, is_known, np.where(is_alone, np.nan, sizes)), corrected


def _match(
    modalities: dict[str, Modality], options: dict[str, Options], design: Design, priorities: ndarray, seed: int
) -> tuple[dict[str, Estimate], Points]:
    """With all that the design explains taken out, so that no factor is spent on it."""

    def estimate(name: str) -> Estimate:
        modality, weight = modalities[name], modalities[name].row_precision
        sums = design_sums(modality.chunks, modality.design.weighted(weight))
        shifts = regression(modality.design, weight, design.size) @ sums
        return first_estimate(modality, options[name], shifts, priorities[modality.cells], seed, None, MATCHING_STEPS)

    estimates = dict(zip(modalities, parallel_map(estimate, list(modalities)), strict=True))
    return estimates, _points({name: found for name, found in estimates.items() if found.rank}, modalities, design)


def remove_effects(
    modalities: dict[str, Modality],
    options: dict[str, Options],
    design: Design,
    priorities: ndarray,
    seed: int,
    repair: bool,
    is_cohort: bool,
) -> tuple[dict[str, Modality], dict[str, BatchEffects], Outcome]:
    """The modalities at their new rates and noise, shifts still to go. `repair` drops them where they have failed."""
    effects = {
        name: BatchEffects.none(modality.design.size, modality.shape[1]) for name, modality in modalities.items()
    }
    if not design.groups().any() and not len(design.covariates):
        return modalities, effects, Outcome(np.zeros(design.size, int), np.zeros(design.size, bool))
    described = {name: modality for name, modality in modalities.items() if not modality.is_tag}
    estimates, points = _match(described, options, design, priorities, seed)
    failed, unpaired = failed_batches(points, design)
    if failed and repair:
        for name, terms in failed.items():
            is_kept = ~np.isin(described[name].design.batches, terms).any(0)
            described[name] = replace(described[name], row_precision=described[name].row_precision * is_kept)
        estimates, points = _match(described, options, design, priorities, seed)
    _remove_covariates(points, design, priorities)
    island, usual = _align_keys(points, design, priorities, np.inf if is_cohort else 0)
    is_alone = np.isin(np.arange(design.size), design.batches) & (np.bincount(island)[island] == 1)
    for name, modality in described.items():
        modality = replace(modality, row_precision=estimates[name].matrix.amplitude ** 2)
        states = _states(points, name, modality, island, priorities)
        effects[name], modality = _feature_effects(modality, estimates[name], states, is_alone)
        precision = with_noise(described[name].row_precision, modality.design, effects[name].noise)
        described[name] = replace(modality, row_precision=precision)
    decompositions = {name: estimate.decomposition for name, estimate in estimates.items()}
    is_proven = np.any([effects[name].shifts.any(1) for name in described], axis=0)
    return modalities | described, effects, Outcome(island, is_proven, failed, unpaired, usual, decompositions, points)


def refine(
    sample: Sample, loadings: dict[str, ndarray], design: Design, outcome: Outcome, priorities: ndarray
) -> tuple[Sample, tuple[StateShifts, ...]]:
    """The evidence without the effects that differ between states, and those effects."""
    if outcome.aligned is None or not outcome.is_proven[design.batches].any():
        return sample, ()
    points, shifts, island = Points.of(sample, loadings, is_even=True), [], outcome.island
    before, target = points.values.copy(), points.explained_by(outcome.aligned)
    for batch in design.batches:
        terms = np.unique(batch)
        for joined in (terms[island[terms] == code] for code in np.unique(island[terms])):
            parts = parts_of(points, batch, joined, priorities) if len(joined) > 1 else []
            free = [part for part in parts if outcome.is_proven[part.term]]
            fixed = sampled(priorities, FITTED_CELLS // 3, np.isin(batch, joined) & ~outcome.is_proven[batch])
            settle(points, free, points.values[fixed], priorities, target, cuts=1)
            found = [part.stored() for part in free if part.shifts.any()]
            apply_all(found, points, design)
            shifts += found
    del target
    moved = points.shifts(sample, before)
    del points, before
    return unshifted(sample, moved), tuple(shifts)
