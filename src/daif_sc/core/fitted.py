"""The fitted model, and what it says about cells given their evidence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from . import amp
from .batch.shifts import StateShifts
from .data.modality import FittedModality, Spectrum
from .embedding import Placement
from .fusion.clustering import Fusion
from .mixture.evidence import Evidence, Sample, columns_by_name, columns_of
from .mixture.posterior import Mixture, posterior, responsibilities
from .pairing.ties import Tie


@dataclass(frozen=True)
class Model:
    """The modalities that have factors, and for each fusion cluster a prior and AMP's history.

    `kept` is the evidence of some of the reference's cells, which queries are compared with. `state_shifts` are the
    batch effects that differ between cell states, and `usual_shift` is the squared length of a batch's whole effect.

    Without `placements`, the joint embedding is the posterior mean times the weights. A model that is given
    away keeps no cells, and has a `spread` instead: the novelty that few real cells exceed beside drawn ones.

    `ties` lay modalities of different cells on each other. Each side is first placed by itself, under the cluster's
    one of the `gaussians`, in which the sides are independent.
    """

    modalities: dict[str, FittedModality]
    spectra: dict[str, Spectrum]
    fusion: Fusion
    priors: tuple[Mixture, ...]
    histories: tuple[amp.History, ...]
    placements: dict[str, Placement] | None
    kept: Sample | None
    state_shifts: tuple[StateShifts, ...]
    usual_shift: float
    spread: float | None = None
    ties: tuple[Tie, ...] | None = None
    gaussians: tuple[Mixture, ...] | None = None

    @property
    def is_published(self) -> bool:
        return self.spread is not None

    @property
    def clusters(self) -> dict[str, int]:
        return dict(zip(self.modalities, self.fusion.labels.tolist(), strict=True))

    @property
    def columns(self) -> dict[str, slice]:
        """Each modality's columns in the joint embedding."""
        return columns_by_name({name: fitted.rank for name, fitted in self.modalities.items()})

    @property
    def factor_names(self) -> list[str]:
        """`rna_0`, `rna_1`, ..., in the order of the joint embedding's columns."""
        return [f"{name}_{index}" for name, fitted in self.modalities.items() for index in range(fitted.rank)]

    @property
    def described_loadings(self) -> dict[str, ndarray]:
        """The loadings of the modalities that describe cells, and do not just tag them."""
        return {name: fitted.loadings for name, fitted in self.modalities.items() if not fitted.is_tag}

    @property
    def shares(self) -> dict[str, float]:
        """Each modality's share of the joint embedding's variance. An older model does not know them."""
        variances = {name: part.variance for name, part in (self.placements or {}).items() if part.variance is not None}
        return {name: variances[name] / sum(variances.values()) for name in self.modalities if name in variances}

    def ranks(self, cluster: int) -> dict[str, int]:
        return {name: self.modalities[name].rank for name, label in self.clusters.items() if label == cluster}

    def marginal(self, name: str) -> Mixture:
        """The prior of one modality's factors."""
        cluster = self.clusters[name]
        return self.priors[cluster].marginal(columns_by_name(self.ranks(cluster))[name])

    def by_cluster(self, sample: Sample) -> Iterator[tuple[Mixture, Evidence]]:
        for cluster, prior in enumerate(self.priors):
            yield prior, sample.joined(self.ranks(cluster))

    def posteriors(self, sample: Sample, *, is_joint: bool = False) -> ndarray:
        """The posterior means and sds of a few cells, as (2, cells, factors).

        For the joint embedding they are its columns, and the sd of the factors times their weights.
        """
        out, columns = np.empty((2, sample.n_cells, len(self.factor_names)), np.float32), self.columns
        for cluster, (prior, evidence) in enumerate(self.by_cluster(sample)):
            if is_joint and self.placements:
                prior = self.gaussians[cluster] if self.gaussians else prior.gaussian()
            denoised = posterior(prior, evidence, with_sd=True, with_sums=False)
            for name, span in columns_by_name(self.ranks(cluster)).items():
                mean, sd = denoised.mean[:, span], denoised.sd[:, span]
                if is_joint:
                    weights = self.modalities[name].weights.astype(np.float32)
                    mean, sd = self.placements[name](mean) if self.placements else mean * weights, sd * weights
                out[0][:, columns[name]], out[1][:, columns[name]] = mean, sd
        for tie in self.ties if self.ties and is_joint else ():
            tie.apply(out, columns, [sample.measured(*side) for side in tie.sides])
        return out

    def embed(self, sample: Sample, *, is_joint: bool = False) -> tuple[ndarray, ndarray]:
        """Those of any number of cells."""
        means, sds = (np.empty((sample.n_cells, len(self.factor_names)), np.float32) for _ in range(2))
        for run, found in sample.map(partial(self.for_cells().posteriors, is_joint=is_joint)):
            means[run], sds[run] = found
        return means, sds

    def matched(self, sample: Sample) -> ndarray:
        """For each cell, how common its states are on the other side of a tie, beside its own; at most 1."""
        found = np.ones(sample.n_cells, np.float32)
        for tie in self.ties or ():
            prior, ranks = self.priors[cluster := self.clusters[tie.paired[0]]], self.ranks(cluster)
            columns, has = columns_by_name(ranks), [sample.measured(*side) for side in tie.sides]
            weights = [prior.weights_given(columns_of(columns, side)) for side in tie.sides]
            for side, other in (0, 1), (1, 0):
                ratio = np.minimum(weights[other] / np.maximum(weights[side], 1e-300), 1)
                work, cells = partial(_expected, prior, ranks, ratio), np.flatnonzero(has[side] & ~has[other])
                for run, expected in sample.map(work, cells=cells):
                    found[run] = np.minimum(found[run], expected)
        return found

    def for_cells(self) -> Model:
        """Without what belongs to features, which a worker on the cells' evidence need not be sent."""
        bare = {name: fitted.without_features() for name, fitted in self.modalities.items()}
        return replace(self, modalities=bare, kept=None, state_shifts=())


def _expected(prior: Mixture, ranks: dict[str, int], by_component: ndarray, sample: Sample) -> ndarray:
    return responsibilities(prior, sample.joined(ranks)) @ by_component
