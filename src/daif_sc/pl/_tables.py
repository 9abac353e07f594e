"""The tables that plots take."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..runtime.errors import InputError, InputTypeError


def cluster_column(table: pd.DataFrame, tool: str, columns: Sequence[str], needed: Sequence[str]) -> str:
    """The name of its first column. The `tool` gives these `columns` after that, of which some are `needed`."""
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(f"`table` must be the result of `tl.{tool}`, not {type(table).__name__}.", "table")
    if table.empty or not set(needed) <= set(table) or table.columns[0] in columns:
        raise InputError(f"`table` must have rows of `tl.{tool}`: the cell types first, and then {columns}.", "table")
    return table.columns[0]
