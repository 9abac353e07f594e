"""The donors or samples that cells belong to: reading their column, and noticing one unnamed or removed."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..io.columns import find_column, obs_keys
from ..runtime.errors import InputError, either, spell
from ..runtime.labels import label_codes
from ..runtime.log import warn
from ..stats.groups import is_constant_within

MIN_GROUPS = 3
# A number that is the same within each of this many labels belongs to them, whatever their column is called.
MIN_UNNAMED_SAMPLES = 6
_SAMPLE_LIKE = re.compile(
    "donor|patient|subject|individual|participant|sample|specimen|animal|mouse|replicate|library|batch|orig.ident", re.I
)


def read_groups(column: pd.Series, rows: ndarray, what: str) -> tuple[ndarray, ndarray]:
    """The codes and the labels of the groups of these `rows`, which are the cells that have `what`."""
    codes, labels = label_codes(column.iloc[rows])
    if missing := int(np.sum(codes < 0)):
        raise InputError(
            f"{spell('groups')}: {missing} cells have {what} but no group. Give them one, or leave them out.", "groups"
        )
    return codes, labels


def unnamed_groups(
    mdata: MuData, rows: ndarray, values: ndarray, n_classes: int, own: Collection[str]
) -> tuple[str, int] | None:
    """An obs column that looks like samples to which the `values` of these `rows` belong, and how many it has.

    `n_classes` is 0 unless the values are codes of labels. `own` are the columns that they come from.
    """
    for key in obs_keys(mdata):
        is_named = _SAMPLE_LIKE.search(key) is not None
        # Labels are often constant within finer labels or clusters, so there only the column's name can tell.
        column = None if key in own or (n_classes and not is_named) else find_column(mdata, key)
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


def check_removed(mdata: MuData, batch_keys: Iterable[str], rows: ndarray, values: ndarray, own: Sequence[str]) -> None:
    """Warn if the `values` of these `rows`, from the columns `own`, differ only between batches that were aligned."""
    for key in batch_keys:
        column = None if key in own else find_column(mdata, key)
        if (
            column is not None
            and np.any(values != values[:1])
            and is_constant_within(values, pd.factorize(column.iloc[rows])[0])
        ):
            compare = either(python="tl.compare", shell="daif-sc compare")
            warn(
                f"{own[0]!r} is constant within each batch of {key!r}, so {spell('batch_key')} has removed its effect "
                f"on the cells' states from the factors. `{compare}` tests it, and `pp.by_sample` makes data to "
                f"predict it from; neither is affected by {spell('batch_key')}."
            )
            return
