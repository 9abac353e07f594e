"""The donors or samples that cells belong to: reading their column, and noticing one unnamed or removed."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..io.columns import find_column, obs_column, obs_keys
from ..runtime.errors import InputError, either, spell
from ..runtime.labels import label_codes, label_name
from ..runtime.log import warn
from ..stats.groups import is_constant_within

MIN_GROUPS = 3
# A number that is the same within each of this many labels belongs to them, whatever their column is called.
MIN_UNNAMED_SAMPLES = 6
_SAMPLE_LIKE = re.compile(
    "donor|patient|subject|individual|participant|sample|specimen|animal|mouse|replicate|library|batch|orig.ident", re.I
)
# What `astype(str)` makes of a missing value.
_MISSING_AS_TEXT = ["nan", "NaN", "<NA>", "NaT", ""]
_NAMES = {
    "donor": "(donor|patient|subject|individual|participant|animal|mouse)",
    "tissue": "(tissue|organ)([ _.]?type)?",
    "batch": "(.*[ _.])?(batch|lane|run|pool|plate|site|cent(er|re)|chip|study|library)",
}


def is_named_as(key: str, *kinds: str) -> bool:
    """Whether an obs column's name is a usual one for a "donor", a "tissue" or a "batch"."""
    pattern = f"(.*:)?({'|'.join(_NAMES[kind] for kind in kinds)})[ _.]?(id|no|number|name)?"
    return re.fullmatch(pattern, key, re.I) is not None


def with_missing(column: pd.Series) -> pd.Series:
    """Missing values that have become text are missing again."""
    if column.dtype.kind != "O" or not (is_text := column.isin(_MISSING_AS_TEXT)).any():
        return column
    warn(
        f"{column.name!r} has the text {column[is_text].iloc[0]!r} for {is_text.sum()} cells, as `astype(str)` writes "
        "a missing value. It counts as missing; rename it if it is a label."
    )
    return column.mask(is_text)


def category_order(column: pd.Series, labels: ndarray) -> ndarray:
    """The places of the `labels`, in the order of the column's categories or of its numbers."""
    places = pd.Index(labels).get_indexer([label_name(label) for label in pd.Categorical(column).categories])
    return pd.unique(places[places >= 0])


def label_column(mdata: MuData, key: str, argument: str) -> pd.Series:
    return with_missing(obs_column(mdata, key, argument).rename(key))


def read_groups(column: pd.Series, rows: ndarray, what: str) -> tuple[ndarray, ndarray]:
    """The codes and the labels of the groups of these `rows`, which are the cells that have `what`."""
    codes, labels = label_codes(column.iloc[rows])
    if missing := int(np.sum(codes < 0)):
        raise InputError(
            f"{spell('groups')}: {missing} cells have {what} but no group. Give them one, or leave them out.", "groups"
        )
    return codes, labels


def unnamed_groups(
    mdata: MuData, rows: ndarray, values: ndarray, n_classes: int, sources: Collection[str]
) -> tuple[str, int] | None:
    """An obs column that looks like samples to which the `values` of these `rows` belong, and how many it has.

    `n_classes` is 0 unless the values are codes of labels. `sources` are the columns that they come from.
    """
    for key in obs_keys(mdata):
        is_named = _SAMPLE_LIKE.search(key) is not None
        # Labels are often constant within finer labels or clusters, so there only the column's name can tell.
        column = None if key in sources or (n_classes and not is_named) else find_column(mdata, key)
        if column is None or not (is_named or column.dtype.kind == "O"):
            continue
        try:
            codes, levels = pd.factorize(column.iloc[rows])
        except TypeError:  # Lists, or other values that are no labels.
            continue
        least = max(MIN_GROUPS, n_classes + 1) if is_named else MIN_UNNAMED_SAMPLES
        if least <= len(levels) <= len(codes) / 2 and (codes >= 0).all() and is_constant_within(values, codes):
            return key, len(levels)
    return None


def _named_columns(mdata: MuData, kind: str, rows: ndarray, known: Collection[str]) -> Iterator[tuple[str, ndarray]]:
    """The codes, in these `rows`, of the columns of this kind that vary there, and that the user has not named."""
    seen = {key.split(":")[-1] for key in known}
    for key in obs_keys(mdata):
        if is_named_as(key, kind) and key.split(":")[-1] not in seen:
            seen.add(key.split(":")[-1])
            with suppress(TypeError):  # Lists, or other values that are no labels.
                codes = pd.factorize(obs_column(mdata, key, "mdata").iloc[rows])[0]
                if codes.max(initial=0) > 0 and codes.min() >= 0:
                    yield key, codes


def check_units(mdata: MuData, groups: str, rows: ndarray, donors: ndarray, samples: ndarray, known: list[str]) -> None:
    """Warn if obs shows that the `donors` of these `rows` are not independent, or that `samples` pool tissues."""
    for key, codes in _named_columns(mdata, "donor", rows, [groups, *known]):
        if MIN_GROUPS <= codes.max() + 1 < len(np.unique(donors)) and is_constant_within(codes, donors):
            warn(
                f"The {len(np.unique(donors))} of {groups!r} come from {codes.max() + 1} of {key!r}, and count as "
                f"independent, which makes p-values too small. Pass {spell('groups', key)}."
            )
    for key, codes in _named_columns(mdata, "tissue", rows, [groups, *known]):
        if not is_constant_within(codes, samples):
            warn(
                f"The cells of one {groups!r} come from several of {key!r}, and are pooled, so a different mix of "
                "those looks like a change. Take the cells of one at a time, or in a comparison make it a covariate."
            )


def check_batches(mdata: MuData, name: str, rows: ndarray, values: ndarray, known: list[str]) -> None:
    """Warn if each batch has one of the `values`, of these `rows`. As a covariate it would be refused."""
    for key, codes in _named_columns(mdata, "batch", rows, [name, *known]):
        if codes.max() <= values.max() and is_constant_within(values, codes):
            warn(f"Each {key!r} has a single value of {name!r}, so what differs between them may be due to either.")


def check_removed(
    mdata: MuData, batch_keys: Iterable[str], rows: ndarray, values: ndarray, sources: Sequence[str]
) -> None:
    """Warn if the `values` of these `rows`, from the columns `sources`, differ only between aligned batches."""
    for key in batch_keys:
        column = None if key in sources else find_column(mdata, key)
        if (
            column is not None
            and np.any(values != values[:1])
            and is_constant_within(values, pd.factorize(column.iloc[rows])[0])
        ):
            compare = either(python="tl.compare", shell="daif-sc compare")
            warn(
                f"{sources[0]!r} is constant within each batch of {key!r}, so {spell('batch_key')} has removed its "
                f"effect on the cells' states from the factors. `{compare}` tests it, and `pp.by_sample` makes data "
                f"to predict it from; neither is affected by {spell('batch_key')}."
            )
            return
