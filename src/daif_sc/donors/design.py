"""From obs columns to the samples of a study, what is compared among them, and why something cannot be."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..io.columns import obs_column
from ..io.names import names
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, blames, spell
from ..runtime.log import logger, warn
from ..stats.contrasts import MIN_FREEDOM, Contrast, Layout
from ..stats.groups import group_means
from .columns import check_batches, check_units, is_named_as, label_column, read_groups, with_missing
from .covariates import read_covariates
from .samples import Sets
from .tested import Comparison, Tested, read_column

# A covariate parts a donor's cells into samples if this share of its variance lies within the donors.
PARTING = 0.1
FEW_VALUES = 10


@dataclass(frozen=True)
class Test:
    """One comparison among these `samples`. It cannot be made if it has no `contrasts`."""

    comparison: Comparison
    samples: ndarray
    layout: Layout
    contrasts: list[Contrast]

    @property
    def n_donors(self) -> int:
        return self.layout.n_donors(self.contrasts)


@dataclass(frozen=True)
class Samples:
    """The `codes` of the tested cells' samples. By sample, its `donors`' names, its `first` cell and its `covariates`.

    Each comparison has a layout of all samples, with NaN for the score of those outside it. The `text` tells of them.
    They `are_whole` unless the column differs from cell to cell.
    """

    codes: ndarray
    donors: ndarray
    first: ndarray
    covariates: ndarray
    layouts: dict[Comparison, Layout]
    text: str
    are_whole: bool


@dataclass(frozen=True)
class Study:
    """The samples, and their cells' `sets` by type. `sides` are a code for each cell, and the codes' names."""

    tested: Tested
    samples: Samples
    sets: Sets
    sides: tuple[ndarray, ndarray]
    min_cells: int

    def tests(self, n_cells: ndarray) -> Iterator[Test]:
        """Among the samples whose `n_cells` are enough."""
        for comparison, layout in self.samples.layouts.items():
            samples = np.flatnonzero((n_cells >= self.min_cells) & ~np.isnan(layout.score))
            yield Test(comparison, samples, part := layout.take(samples), part.testable())


def _joined(*codes: ndarray) -> ndarray:
    return np.unique(np.ravel_multi_index(codes, [each.max() + 1 for each in codes]), return_inverse=True)[1]


def _as_read(n_samples: int, column: pd.Series) -> pd.Series:
    """Whole numbers are labels if their name says so, or if they are so few that this costs next to nothing."""
    column = with_missing(column)
    distinct = column.dropna().infer_objects().drop_duplicates()
    if distinct.dtype.kind not in "iuf" or (distinct.round() != distinct).any():
        return column
    are_few = len(distinct) <= min(np.sqrt(n_samples), FEW_VALUES)
    are_labels = are_few or is_named_as(str(column.name), "batch", "donor", "tissue")
    return column.astype("category") if are_labels else column


def _by_sample(coded: ndarray, samples: ndarray) -> tuple[ndarray, float]:
    """The samples' means, in the directions that differ beyond chance: lanes that every donor shares do not.

    Also the share of the variance in those directions that lies within the samples.
    """
    means = group_means(coded, samples)
    axes = np.linalg.svd(means - means.mean(0), full_matrices=False)[2].T
    within, between = np.mean(((coded - means[samples]) @ axes) ** 2, axis=0), (means @ axes).var(0)
    differs = between > 4 * within * np.mean(1 / np.bincount(samples))
    return (means @ axes)[:, differs], within[differs].sum() / max((within + between)[differs].sum(), 1e-300)


def _with_covariates(
    mdata: MuData, covariates: Any, tested: Tested, samples: ndarray
) -> tuple[ndarray, dict[str, ndarray], list[str]]:
    """The samples, parted by covariates such as a tissue; each covariate's coded values in those; and its meaning."""
    cells, reading = tested.cells, partial(_as_read, samples.max() + 1)
    coding, coded = read_covariates(mdata, covariates, [tested.name], cells, len(cells), reading)
    parts = np.split(np.nan_to_num(coded[cells]), np.cumsum([each.coding.shape[1] for each in coding]), axis=1)
    meanings = []
    for covariate, part in zip(coding, parts, strict=False):
        meaning = "a number" if covariate.levels is None else f"{len(covariate.levels)} labels"
        codes = pd.factorize(part @ np.sqrt(np.arange(2, part.shape[1] + 2)), sort=True)[0]
        if (covariate.levels is not None or codes.max() == 1) and _by_sample(part, samples)[1] > PARTING:
            samples, meaning = _joined(samples, codes), f"{meaning}, each a sample of its own"
        meanings.append(f"{covariate.name!r} ({meaning})")
    means = {covariate.name: _by_sample(part, samples)[0] for covariate, part in zip(coding, parts, strict=False)}
    return samples, means, meanings


def _reason(layout: Layout, groups: str, covariates: dict[str, ndarray]) -> str:
    """Why it cannot be tested."""
    contrast = max(layout.contrasts(), key=lambda each: each.share)
    alone = [
        name
        for name, coded in covariates.items()
        if all(each.fault == "confounded" for each in replace(layout, covariates=coded).contrasts())
    ]
    return {
        "confounded": f"it is confounded with the covariates {alone or list(covariates)}, which tell its value, so "
        "their effects cannot be told apart",
        "single": f"the comparison would rest on a single one of {groups!r}, and each side needs at least two",
        "few": f"{len(contrast.x)} of {groups!r} are too few beside {contrast.nuisance.shape[1]} coefficients for the "
        f"mean and the covariates; it takes {MIN_FREEDOM} more than those",
    }["confounded" if alone else str(contrast.fault)]


def _way(contrast: Contrast) -> str:
    if contrast.is_within:
        return f"within {len(contrast.x)}"
    sides = np.sum(contrast.x == 1), np.sum(contrast.x == 0)
    return "between {} and {}".format(*sides) if sum(sides) == len(contrast.x) else f"between {len(contrast.x)}"


def _checked(layouts: dict[Comparison, Layout], name: str, groups: str, covariates: dict[str, ndarray]) -> list[str]:
    """How each comparison is made, in words. Those that cannot be are warned of, or refused if they are all."""
    texts, reasons = [], []
    for comparison, layout in layouts.items():
        layout = layout.take(rows := ~np.isnan(layout.score))
        if not (contrasts := layout.testable()):
            reasons.append(_reason(layout, groups, {key: coded[rows] for key, coded in covariates.items()}))
            continue
        ways = list(map(_way, contrasts))
        idle = layout.n_donors([]) - layout.n_donors(contrasts)
        texts.append(f"{comparison.name} {', and '.join(ways)} of {groups!r}" + f" ({idle} have no part)" * bool(idle))
    if not texts:
        raise InputError(
            f"{name!r} cannot be tested: {reasons[0]}.", "covariates" if "confounded" in reasons[0] else "groups"
        )
    if reasons:
        warn(f"{len(reasons)} of the {len(layouts)} labels of {name!r} cannot be tested: {reasons[0]}.")
    return texts


def _sides(tested: Tested, n_cells: int) -> tuple[ndarray, ndarray]:
    codes, labels = tested.values, tested.labels
    if tested.kind == "numeric":
        codes, labels = tested.values > tested.values.mean(), names(["lower", "higher"])
    of_cells = np.full(n_cells, len(labels))
    of_cells[tested.cells] = codes
    return of_cells, np.append(labels, "no value")


def read_samples(
    mdata: MuData,
    tested: Tested,
    groups: str | None,
    by: str | None,
    covariates: Any,
    min_cells: int,
    *,
    must_be_whole: bool,
) -> Samples:
    """A sample is a donor's cells that have one value of the column. Without `groups`, each row is a donor."""
    cells, name, values = tested.cells, tested.name, pd.factorize(tested.values, sort=True)[0]
    donors, donor_names = np.arange(len(cells)), names(mdata.obs_names[cells])
    if groups is not None:
        donors, donor_names = read_groups(label_column(mdata, groups, "groups"), cells, f"a value of {name!r}")
    if not values.any():
        raise InputError(f"{name!r} does not vary, so there is nothing to compare.", "column")
    samples = _joined(donors, values)
    are_whole = groups is not None and (samples.max() == donors.max() or np.median(np.bincount(samples)) >= min_cells)
    if must_be_whole and not are_whole:
        raise InputError(
            f"{name!r} differs from cell to cell within {groups!r}, and must belong to a donor or to a sample of at "
            f"least {spell('min_cells')} cells. To test a column of the cells, use `tl.associate`.",
            "column",
        )
    samples, adjusted, meanings = _with_covariates(mdata, covariates, tested, samples)
    first, comparisons = np.unique(samples, return_index=True)[1], tested.comparisons()
    if tested.kind == "numeric" and must_be_whole:
        comparisons = [Comparison(label := f"per {tested.values[first].std():.3g} of {name} (1 sd)", label)]
    coded = np.hstack([np.zeros((len(first), 0)), *adjusted.values()])
    layouts = {each: Layout(donors[first], each.score(tested.values[first]), coded) for each in comparisons}
    texts = _checked(layouts, name, groups or "obs_names", adjusted)
    more = f"; and {len(texts) - 3} more" * (len(texts) > 3)
    logger.info(text := f"{name!r}: {'; '.join(texts[:3])}{more}; adjusted for {', '.join(meanings) or 'nothing'}")
    if groups is not None:
        check_units(mdata, groups, cells, donors, samples, [name, by or "", *adjusted])
    check_batches(mdata, name, cells, values, [groups or "", by or "", *adjusted])
    return Samples(samples, donor_names[donors[first]], first, coded, layouts, text, bool(are_whole))


def check_by(mdata: MuData, by: str, others: list[str | None], taken: list[str]) -> None:
    """`by` names the table's first column, so it must not be a name that is `taken`."""
    obs_column(mdata, by, "by")
    if by in (*others, *taken):
        raise InputError(f"{spell('by')} must differ from {others} and from the table's {taken}.", "by")


def read_design(
    mdata: MuData, column: str, groups: str, by: str, covariates: Any, baseline: Any, min_cells: int, taken: list[str]
) -> Study:
    whole_number("min_cells", min_cells, 1)
    for argument, name in {"column": column, "groups": groups}.items():
        obs_column(mdata, name, argument)
    check_by(mdata, by, [column, groups], taken)
    tested = blames("column")(read_column)(mdata, column, baseline=baseline)
    samples = read_samples(mdata, tested, groups, by, covariates, min_cells, must_be_whole=True)
    of_cells = np.full(mdata.n_obs, -1)
    of_cells[tested.cells] = samples.codes
    return Study(tested, samples, Sets.of(mdata, by, of_cells, samples.donors), _sides(tested, mdata.n_obs), min_cells)
