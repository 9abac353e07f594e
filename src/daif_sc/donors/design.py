"""From obs columns to the samples of a comparison, and why one cannot be made."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..io.columns import obs_column
from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from ..stats.association import Column
from ..stats.contrasts import MIN_FREEDOM, Layout
from ..stats.groups import group_means
from .columns import read_groups
from .covariates import read_covariates


def _by_sample(coded: ndarray, samples: ndarray) -> ndarray:
    """The samples' means, in the directions that differ beyond chance: lanes that every donor shares do not."""
    means = group_means(coded, samples)
    axes = np.linalg.svd(means - means.mean(0), full_matrices=False)[2].T
    chance = np.mean(((coded - means[samples]) @ axes) ** 2, axis=0) * np.mean(1 / np.bincount(samples))
    return (means @ axes)[:, (means @ axes).var(0) > 4 * chance]


def read_layout(
    mdata: MuData, name: str, cells: ndarray, column: Column, groups: str, covariates: Any, min_cells: int
) -> tuple[ndarray, Layout]:
    """Each cell's sample, or -1; and the samples. Those are a donor's `cells` that have one value of the `column`."""
    donors = read_groups(obs_column(mdata, groups, "groups"), cells, f"a value of {name!r}")[0]
    values = pd.factorize(column.values, sort=True)[0]
    if not values.any():
        raise InputError(f"{name!r} does not vary, so there is nothing to compare.", "column")
    _, first, samples = np.unique(donors * (values.max() + 1) + values, return_index=True, return_inverse=True)
    if len(first) > donors.max() + 1 and np.median(np.bincount(samples)) < min_cells:
        raise InputError(
            f"{name!r} differs from cell to cell within {groups!r}, and must belong to a donor or to a sample of at "
            f"least {spell('min_cells')} cells. To test a column of the cells, use `tl.associate`.",
            "column",
        )
    scores = column.take(first).scores().astype(float)
    if column.kind == "numeric":
        scores = (scores - scores.mean()) / scores.std()
    coding, coded = read_covariates(mdata, covariates, [name], cells, len(cells))
    parts = np.split(np.nan_to_num(coded[cells]), np.cumsum([own.coding.shape[1] for own in coding]), axis=1)
    adjusted = {own.name: _by_sample(part, samples) for own, part in zip(coding, parts, strict=False)}
    layout = Layout(donors[first], scores, np.hstack([scores[:, :0], *adjusted.values()]))
    _check(layout, name, groups, adjusted)
    of_cells = np.full(mdata.n_obs, -1)
    of_cells[cells] = samples
    return of_cells, layout


def _check(layout: Layout, name: str, groups: str, covariates: dict[str, ndarray]) -> None:
    by_label = [replace(layout, scores=own[:, None]) for own in layout.scores.T]
    if not (failed := [own for own in by_label if not own.testable()]):
        return
    contrast = max(failed[0].contrasts(), key=lambda own: own.share)
    alone = [
        other
        for other, coded in covariates.items()
        if all(own.fault == "confounded" for own in replace(failed[0], covariates=coded).contrasts())
    ]
    reason = {
        "confounded": f"it is confounded with the covariates {alone or list(covariates)}, which tell its value, so "
        "their effects cannot be told apart",
        "single": f"the comparison would rest on a single one of {groups!r}, and each side needs at least two",
        "few": f"{len(contrast.x)} of {groups!r} are too few beside {contrast.nuisance.shape[1]} coefficients for the "
        f"mean and the covariates; it takes {MIN_FREEDOM} more than those",
    }["confounded" if alone else str(contrast.fault)]
    if len(failed) == len(by_label):
        raise InputError(f"{name!r} cannot be tested: {reason}.", "covariates" if "confounded" in reason else "groups")
    warn(f"{len(failed)} of the {len(by_label)} labels of {name!r} cannot be tested against the others: {reason}.")
