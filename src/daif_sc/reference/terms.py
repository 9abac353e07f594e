"""From `batch_key` and `covariates` to a design, for a reference and for its queries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..assays.recipes import Recipe
from ..core.data.design import Design
from ..io.columns import find_column, obs_column, read_batches
from ..io.names import examples, names
from ..runtime.errors import InputError, InputTypeError, either, spell
from ..runtime.labels import find_labels
from ..runtime.log import warn
from ..storage.reference import Terms

MIN_CELLS_PER_BATCH = 3
# A query's covariate is cut off this many of the reference's sd from its mean, beyond which a slope means nothing.
MAX_DEVIATION = 6
# Tables with fewer rows than this in a batch, and without the sparse counts of single cells, hold samples.
COHORT_BATCH = 60


def column_names(argument: str, value: Any) -> list[str]:
    """One name of an obs column, several, or None."""
    given = [] if value is None else list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if isinstance(value, pd.Series | pd.DataFrame) or not all(isinstance(name, str) for name in given):
        raise InputTypeError(f"{spell(argument)} must be the name of an obs column, or a list of names.", argument)
    if len(set(given)) < len(given):
        raise InputError(f"{spell(argument)} names a column twice: {examples(given, 10)}.", argument)
    return [str(name) for name in given]


def _numbers(column: pd.Series, name: str) -> ndarray:
    column = column.infer_objects()
    if column.dtype.kind not in "biuf":
        raise InputTypeError(
            f"The covariate {name!r} does not hold numbers. To remove the effect of labels, name it in "
            f"{spell('batch_key')}.",
            "covariates",
        )
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _covariate(mdata: MuData, name: str) -> pd.Series:
    return obs_column(mdata, name, either(python="covariates", shell="remove_covariates"))


def _standardised(values: ndarray, name: str, centre: float, spread: float) -> ndarray:
    if missing := int(np.isnan(values).sum()):
        warn(f"{missing} cells have no value of the covariate {name!r}, and count as average in it.")
    return np.nan_to_num((values - centre) / spread)


def reference_design(mdata: MuData, batch_keys: Sequence[str], covariates: Sequence[str]) -> tuple[Terms, Design]:
    """Keys with fewer batches come first: a chemistry's effect is removed before those of its donors."""
    read = sorted(((key, *read_batches(mdata, key)) for key in batch_keys), key=lambda item: len(item[2]))
    for key, _, labels in read:
        if len(labels) * MIN_CELLS_PER_BATCH > mdata.n_obs:
            raise InputError(
                f"{spell('batch_key')}: {key!r} has {len(labels)} values for {mdata.n_obs} cells. "
                "It must name a column of batch labels, each with several cells.",
                "batch_key",
            )
    values = [_numbers(_covariate(mdata, name), name) for name in covariates]
    for name, column in zip(covariates, values, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise InputError(f"The covariate {name!r} does not vary, so there is nothing to remove.", "covariates")
    centres, spreads = (np.array([measure(column) for column in values]) for measure in (np.nanmean, np.nanstd))
    terms = Terms({key: labels for key, _, labels in read}, names(covariates), centres, spreads)
    batches = [terms.first(key) + codes for key, codes, _ in read]
    scaled = [_standardised(*item) for item in zip(values, covariates, centres, spreads, strict=True)]
    return terms, Design.of(batches, dict(zip(terms.covariate_terms, scaled, strict=True)), mdata.n_obs, terms.size)


def is_cohort(mdata: MuData, recipes: Iterable[Recipe], design: Design) -> bool:
    """Whether the rows are samples, whose batches may be taken to hold like mixes.

    A batch of cells may be one sorted type, so its shift needs proof. A batch of patients has no types to give any.
    No statistic of the values tells the two apart, so this goes by where they come from.
    """
    are_small = len(design) < COHORT_BATCH * (design.groups().max() + 1)
    are_sparse = (recipe.detected.mean() < 0.5 for recipe in recipes if recipe.uses_depth or recipe.scale is not None)
    return design.n_keys > 0 and ("by_sample" in mdata.uns or (are_small and not any(are_sparse)))


def _in_query(query: MuData, stored: str) -> str | None:
    # "rna:lot" is still "lot" in a query that lacks RNA.
    return next((name for name in (stored, stored.split(":")[-1]) if find_column(query, name) is not None), None)


def _query_keys(query: MuData, terms: Terms, given: list[str]) -> list[tuple[str | None, str | None]]:
    """Pairs of a reference's key and the query's column for it. Either may be None.

    Columns of other names stand in for the keys that are not named, in order, if they are as many.
    """
    renamed = [key for key in terms.batches if key not in given]
    others = [key for key in given if key not in terms.batches]
    if len(renamed) == len(others):
        stand_in = dict(zip(renamed, others, strict=True))
        return [(key, stand_in.get(key, key)) for key in terms.batches]
    known = [(key, key if key in given else _in_query(query, key)) for key in terms.batches]
    return [*known, *((None, column) for column in others)]


def _query_covariates(query: MuData, terms: Terms) -> dict[int, ndarray]:
    found = {}
    for term, name, *scale in zip(terms.covariate_terms, terms.covariates, terms.centres, terms.spreads, strict=True):
        if (column := _in_query(query, name)) is None:
            warn(f"The query has no column {name!r}, so the effect of that covariate stays in its cells.")
            continue
        values = _standardised(_numbers(obs_column(query, column, "query"), name), name, *scale)
        if np.mean(np.abs(values) > MAX_DEVIATION) > 0.25:
            warn(f"The query's covariate {name!r} lies far outside the reference's. Check that the units are the same.")
        found[term] = np.clip(values, -MAX_DEVIATION, MAX_DEVIATION)
    return found


def query_design(query: MuData, terms: Terms, batch_key: Any, *, is_batch: bool = False) -> tuple[Design, list[str]]:
    """A design with the reference's terms and then those of the new batches; and the name of every term.

    If the query as a whole `is_batch`, that is one more.
    """
    labels, batches = terms.labels, []
    for key, column in _query_keys(query, terms, column_names("batch_key", batch_key)):
        if column is None:
            warn(
                f"The query has no column {key!r}, so it counts as one new batch. If its cells are a selection "
                "along a continuum, that difference is removed too: give known batches their labels."
            )
        codes, theirs = (
            (np.zeros(query.n_obs, int), names(["(the query)"])) if column is None else read_batches(query, column)
        )
        places = np.full(len(theirs), -1) if key is None else find_labels(theirs, terms.batches[key])
        is_new = places < 0
        places[~is_new] += 0 if key is None else terms.first(key)
        places[is_new] = len(labels) + np.arange(is_new.sum())
        labels += list(theirs[is_new])
        batches.append(places[codes])
    if is_batch:
        batches, labels = [*batches, np.full(query.n_obs, len(labels))], [*labels, "(the query)"]
    return Design.of(batches, _query_covariates(query, terms), query.n_obs, len(labels)), labels
