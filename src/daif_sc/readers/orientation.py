"""Whether a table has its samples in rows or in columns, told from the names that it shares."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import pandas as pd

from ..io.names import examples
from ..runtime.errors import InputError, spell
from ..runtime.log import logger, warn

AXES = ("rows", "columns")
MIN_SHARED = 0.5


def _plain(names: Iterable[str]) -> set[str]:
    """Names without what R changes in a header, so that samples spelled in two ways are not taken for features."""
    return {re.sub(r"^x(?=\d)|[\W_]", "", str(name).lower()) for name in names}


def _matching_axis(axes: Mapping[str, set[str]], others: Iterable[set[str]]) -> str | None:
    """The axis that shares its names with any of `others`, if only one does."""
    found = {
        axis
        for other in others
        for axis, names in axes.items()
        if other and len(names & other) >= MIN_SHARED * min(len(names), len(other))
    }
    return found.pop() if len(found) == 1 else None


def orient(
    tables: Mapping[str, pd.DataFrame],
    given: Mapping[str, str],
    samples: Iterable[Iterable[str]],
    features: Mapping[str, Iterable[str]],
) -> dict[str, pd.DataFrame]:
    """The tables with samples in rows.

    `given` is the user's word, `samples` are lists of known samples, and `features` are those of a reference.
    """
    if not tables:
        return {}
    axes = {name: {"rows": _plain(table.index), "columns": _plain(table.columns)} for name, table in tables.items()}
    known, found, by_tables = [_plain(names) for names in samples], dict(given), False
    for name in tables.keys() - found.keys():
        lists = [features[name]] if name in features else features.values()
        if axis := _matching_axis(axes[name], map(_plain, lists)):
            found[name] = AXES[axis == "rows"]
    while open_names := [name for name in tables if name not in found]:
        anchors = known + [axes[name][axis] for name, axis in found.items()]
        new = {name: axis for name in open_names if (axis := _matching_axis(axes[name], anchors))}
        if not new:
            for name in open_names:
                others = [names for other in open_names if other != name for names in axes[other].values()]
                if axis := _matching_axis(axes[name], others):
                    new, by_tables = {name: axis}, True
                    break
        if not new:
            name, table = open_names[0], tables[open_names[0]]
            raise InputError(
                f"Cannot tell whether the samples of {name!r} are its rows ({examples(table.index, 2)}) or its columns "
                f"({examples(table.columns, 2)}). Pass {spell('samples_in', 'rows', name)} or "
                f"{spell('samples_in', 'columns', name)}."
            )
        found |= new
    oriented = {name: table if found[name] == "rows" else table.T for name, table in tables.items()}
    for name, table in oriented.items():
        logger.info(
            f"{name}: {len(table)} samples in {found[name]} ({examples(table.index, 2)}), "
            f"{table.shape[1]} features ({examples(table.columns, 2)})"
        )
    # Two tables of the same genes, whose samples are named differently, look just like this.
    if by_tables and all(len(table) > table.shape[1] for table in oriented.values()):
        warn(
            f"The names that the tables share ({examples(next(iter(oriented.values())).index, 3)}) are taken for "
            f"samples, though they outnumber the features. Confirm or correct this with {spell('samples_in')}."
        )
    return oriented
