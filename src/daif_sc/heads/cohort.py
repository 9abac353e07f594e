"""What a head is trained on: the labelled cells, or their groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..core.fitted import Model
from ..core.mixture.evidence import Sample
from ..stats.groups import group_means
from .folds import bounded, tuning_set
from .head import Head
from .latents import Latents, Pooled, factor_columns
from .linear import COVARIATE_PENALTY, Linear
from .target import Target

MAX_CELLS = 200_000
MAX_CELLS_WITH_DRAWS = 30_000
MAX_POOLED_CELLS = 50_000


@dataclass(frozen=True)
class Cohort:
    """The labelled cells or groups, in one order: their factors, `coded` covariates and standardised target.

    `scales` is the prior size of each factor's coefficient, and `coded_sizes` the prior sd of each covariate's.
    `tuning` are the rows that have `folds`.
    """

    latents: Latents | Pooled
    scales: ndarray
    coded: ndarray
    target: Target
    centre: float
    spread: float
    tuning: ndarray
    folds: ndarray
    coded_sizes: ndarray | float = np.inf

    @classmethod
    def of(
        cls, latents: Latents | Pooled, scales: ndarray, coded: ndarray, target: Target, priorities: ndarray
    ) -> Cohort:
        """`latents` are of the target's rows; `coded` and `priorities` of all cells, labelled or not."""
        centre, spread = 0.0, 1.0
        if target.task == "regression":
            centre, spread = float(target.values.mean()), float(target.values.std()) or 1.0
            target = replace(target, values=(target.values - centre) / spread)
        return cls(latents, scales, coded[target.rows], target, centre, spread, *tuning_set(target, priorities))

    @property
    def coded_scales(self) -> ndarray:
        """Least squares needs no prior, since no level can make its coefficient run off."""
        sizes = np.inf if self.target.task == "regression" else self.coded_sizes
        return np.minimum(np.sqrt(COVARIATE_PENALTY) * sizes, np.ones(self.coded.shape[1]))

    @cached_property
    def design(self) -> ndarray:
        return np.hstack([self.latents.mean * self.scales, np.nan_to_num(self.coded) * self.coded_scales])

    def held_out(self, fold: int) -> ndarray:
        return self.tuning[self.folds == fold]

    def of_all(self, values: ndarray) -> ndarray:
        """From `values` of the tuning rows to those of all, with zero for the others."""
        spread = np.zeros((len(self.target), values.shape[1]))
        spread[self.tuning] = values
        return spread

    def head(self, fit: Linear) -> Head:
        """From a fit on `design`."""
        factors, covariates = np.split(fit.coefficients, [len(self.scales)])
        linear = Linear(factors * self.scales[:, None], fit.intercept)
        return Head(linear, None, covariates * self.coded_scales[:, None] if len(covariates) else None)


def factor_scales(model: Model) -> ndarray:
    """The prior size of each factor's coefficient, in cluster order: a strong factor is likelier to matter."""
    fitted = [model.modalities[name] for name in factor_columns(model)]
    # A tag says which sample a cell came from, which predicts any target of the sample and carries over to nothing.
    scales = np.concatenate([(modality.strength + 1) ** 0.25 * (not modality.is_tag) for modality in fitted])
    return scales / np.sqrt(np.mean(scales**2))


def cohort_of_cells(
    model: Model, sample: Sample, coded: ndarray, target: Target, head: str, priorities: ndarray
) -> Cohort:
    """`priorities` holds a uniform random number for each cell, by which folds and subsamples are drawn."""
    target = bounded(target, priorities, MAX_CELLS_WITH_DRAWS if head == "mlp" else MAX_CELLS)
    return Cohort.of(Latents.of(model, sample, target.rows), factor_scales(model), coded, target, priorities)


def cohort_of_groups(model: Model, sample: Sample, coded: ndarray, target: Target, priorities: ndarray) -> Cohort:
    """The groups as samples, for a target that is constant within each.

    A cell says little about its donor, so a head on cells is shrunk far more than the donor's mean needs.
    """
    target = bounded(target, priorities, MAX_POOLED_CELLS)
    cells, groups = Latents.of(model, sample, target.rows), target.units
    means, first = group_means(cells.mean, groups), np.unique(groups, return_index=True)[1]
    deviations = cells.mean - means[groups]
    scatter = deviations.T @ deviations / max(len(groups) - len(means), 1)
    # The penalties are meant for a mean variance of 1, and groups differ less than cells do.
    scales = factor_scales(model) / max(np.sqrt(means.var(0).mean()), 1e-6)
    by_group = Target(target.task, np.arange(len(means)), target.values[first], target.classes)
    coded = group_means(coded[target.rows], groups)
    return Cohort.of(Pooled(cells, groups, scatter), scales, coded, by_group, priorities[target.rows[first]])
