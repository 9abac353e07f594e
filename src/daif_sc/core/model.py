"""The phases of the paper's Algorithm 1, from modalities to a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from ..runtime.log import warn
from ..runtime.threads import announce, parallel_map
from . import amp
from .batch.effects import Outcome, refine, remove_effects
from .data.design import Design
from .data.modality import BatchEffects, FittedModality, Modality
from .fitted import Model
from .fusion.clustering import fuse
from .mixture.evidence import Sample
from .mixture.prior import fit_prior
from .mixture.states import CellStates
from .mixture.subsample import SAMPLED_CELLS, kept_cells
from .pairing.carrying import carry
from .pairing.profiles import Pairing
from .pairing.tying import described_cells, sides_of, tie
from .refusals import check_prior_size, with_factors
from .settings import Settings
from .sharing import Partners, share_factors, through_states
from .spectral.borrowing import shrunk_means
from .spectral.estimate import Estimate, first_estimate, panel_estimate
from .spectral.panel import plain_rank
from .weighting import with_placements, with_shares
from .whitened import Whitened
from .withheld import Halves


def fit(
    modalities: dict[str, Modality],
    design: Design,
    priorities: ndarray,
    settings: Settings,
    pairings: Sequence[Pairing] = (),
) -> tuple[Model, Sample, Outcome]:
    """Subsamples go by the cells' `priorities`. `pairings` relate modalities that share too few cells.

    Also returns the training cells' Onsager-corrected evidence, which is distributed like that of new cells, and what
    was found about their batches.
    """
    announce("batch effects")
    choices = settings.seed, settings.repair, settings.is_cohort
    modalities, effects, outcome = remove_effects(modalities, settings.options, design, priorities, *choices)
    rows = _rows_of_cells(modalities, len(priorities))

    announce("whitening and SVD")

    def estimate(name: str) -> Estimate:
        modality, earlier = modalities[name].cached(), outcome.decompositions.pop(name, None)
        options, shifts = settings.options[name], effects[name].shifts
        return first_estimate(modality, options, shifts, priorities[modality.cells], settings.seed, earlier)

    estimates = dict(zip(modalities, parallel_map(estimate, list(modalities)), strict=True))
    tags = {name for name, modality in modalities.items() if modality.is_tag}
    estimates = _without_plain_noise(estimates, modalities, effects, rows, priorities, settings)
    spectra = {name: estimate.spectrum for name, estimate in estimates.items()}
    estimates, linked = share_factors(estimates, rows, priorities, tags, settings)
    estimates |= carry(estimates, pairings, {name for name in estimates if not estimates[name].rank}, settings)
    estimates = with_factors(estimates, settings.options)
    pairings = [pairing for pairing in pairings if all(side.name in estimates for side in pairing)]
    tags = tags if estimates.keys() - tags else set()

    announce("fusion")
    options = settings.fusion, settings.measure, settings.seed, tags, linked
    scores = {name: estimate.scores for name, estimate in estimates.items()}
    fusion = fuse(scores, [rows[name] for name in estimates], priorities, *options)
    if pairings:  # A few shared cells may show a dependence, but each side first learns by itself.
        sides = sides_of(described_cells(modalities))
        fusion = replace(fusion, labels=pd.factorize(fusion.labels * len(sides) + [*map(sides.get, estimates)])[0])
    del scores
    clusters = [
        {name: estimates[name].rank for name, label in zip(estimates, fusion.labels, strict=True) if label == k}
        for k in np.unique(fusion.labels)
    ]
    for ranks in clusters:
        check_prior_size(settings.prior, ranks)

    announce("priors and AMP")
    estimates = {name: replace(estimate, scores=estimate.scores[:0].copy()) for name, estimate in estimates.items()}
    cells, states, histories = {name: modalities[name].cells for name in estimates}, [], []
    for ranks in clusters:
        members, found = through_states({name: estimates[name] for name in ranks}, cells, rows, priorities, settings)
        last, history = amp.run(members, cells, len(priorities), found, settings.prior, settings.n_iter)
        estimates |= {name: replace(member, **vars(last[name])) for name, member in members.items()}
        states.append(found)
        histories.append(history)
    carried = carry(estimates, pairings, {name for name in estimates if estimates[name].amp}, settings)
    estimates |= carried
    sample = Sample({name: estimate.evidence for name, estimate in estimates.items()}, cells, len(priorities))
    fitted = {name: _fitted(estimate, effects[name], name in tags) for name, estimate in estimates.items()}
    model = Model(fitted, spectra, fusion, (), tuple(histories), None, None, (), outcome.usual_shift)
    for cluster in {model.clusters[name] for name in carried}:
        states[cluster] = CellStates.of(sample.joined(model.ranks(cluster)), priorities)
    halves = {
        name: Halves.of(modalities[name], estimate.matrix, estimate.loadings, priorities)
        for name, estimate in estimates.items()
    }
    checksums = {name: _checksums(modality, modalities[name]) for name, modality in fitted.items()}
    del estimates, members, last, carried  # Their arrays of cells by factors would outlast the rest of the fit.

    sample, state_shifts = refine(sample, model.described_loadings, design, outcome, priorities)
    outcome = replace(outcome, aligned=None)
    final = (state.evidence(sample, model.ranks(cluster)) for cluster, state in enumerate(states))
    priors = tuple(fit_prior(last, settings.prior, state.on(last)) for state, last in zip(states, final, strict=True))
    model = replace(model, priors=priors, state_shifts=state_shifts, kept=kept_cells(sample, priorities))
    model = with_shares(with_placements(model, sample, modalities, halves, rows, priorities), settings.weights)
    if pairings:
        announce("tying")
        model = tie(model, pairings, sample, priorities, settings)
    return model, replace(sample, checksums=checksums), outcome


def _without_plain_noise(
    estimates: dict[str, Estimate],
    modalities: dict[str, Modality],
    effects: dict[str, BatchEffects],
    rows: dict[str, ndarray],
    priorities: ndarray,
    settings: Settings,
) -> dict[str, Estimate]:
    """Small panels without the directions that nothing shows to be signal, unless they were asked for as they are."""
    found = dict(estimates)
    for name, modality in modalities.items():
        options, shifts = settings.options[name], effects[name].shifts
        if estimates[name].amp is None and options.low_dim is None and not modality.is_tag:
            sample = modality.take(mask := modality.first(priorities[modality.cells], SAMPLED_CELLS))
            values = sample.chunks.toarray() - sample.design @ shifts
            others = {other: estimate for other, estimate in estimates.items() if other != name}
            partners = Partners.of(others, rows, sample.cells).leading()
            log_depth = modality.log_depth[mask] if modality.is_relative and modality.log_depth is not None else None
            if (rank := plain_rank(values, partners, log_depth)) is not None:
                found[name] = panel_estimate(modality, options, shifts, rank)
    if any(estimate.rank for estimate in found.values()) or not any(estimate.rank for estimate in estimates.values()):
        return found
    warn(f"Nothing in {list(found)} stands clear of the noise. Small panels are kept, and may be all noise.")
    return estimates


def _checksums(fitted: FittedModality, modality: Modality) -> ndarray:
    """Of a modality whose rates are corrected already."""
    effects = replace(fitted.effects, rates=np.ones(1))
    return Whitened.of(fitted, modality, np.arange(len(fitted.mean)), effects).checksums(fitted)


def _rows_of_cells(modalities: dict[str, Modality], n_cells: int) -> dict[str, ndarray]:
    """Each cell's row in each modality, or -1 where it has no data."""
    rows = {name: np.full(n_cells, -1) for name in modalities}
    for name, modality in modalities.items():
        informative = np.flatnonzero(modality.row_precision)
        rows[name][modality.cells[informative]] = informative
    return rows


def _fitted(found: Estimate, effects: BatchEffects, is_tag: bool) -> FittedModality:
    per_entry, mean = 1 / np.sqrt(found.coverage), found.matrix.offsets[0]
    return FittedModality(
        mean=shrunk_means(mean, found.matrix) if found.n_borrowed else mean,
        scale=found.matrix.scale * per_entry,
        loadings=found.loadings * per_entry[:, None],
        loading_scale=found.loading_scale,
        strength=found.strength,
        weights=np.ones(found.rank),
        effects=effects,
        is_low_dim=found.decomposition is None,
        is_tag=is_tag,
        n_borrowed=found.n_borrowed,
        cell_noise=None if found.decomposition is None else found.decomposition.cell_noise,
    )
