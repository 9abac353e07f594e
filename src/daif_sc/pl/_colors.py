"""The plots' own colours, scanpy's palettes, and the colours that the user has stored for an obs column."""

from __future__ import annotations

from typing import Any

import pandas as pd
import scanpy as sc
from matplotlib import rcParams
from matplotlib.colors import is_color_like, to_hex
from mudata import MuData

from ..runtime.labels import label_name

# Under its preview of version 2, scanpy keeps the matplotlib functions in `pl.legacy`.
scanpy_pl: Any = getattr(sc.pl, "legacy", sc.pl)

BLUE, RED, GREY, PALE = "#4393c3", "#d6604d", "#999999", "#c4c4c4"
MAX_COLORS = len(scanpy_pl.palettes.default_102)


def palette(count: int) -> list[str]:
    """The colours that scanpy gives to this many categories."""
    known = scanpy_pl.palettes
    for colors in rcParams["axes.prop_cycle"].by_key().get("color", []), known.default_20, known.default_28:
        if len(colors) >= count:
            return [to_hex(color) for color in colors[:count]]
    return list(known.default_102[:count]) if count <= MAX_COLORS else [GREY] * count


def as_categories(column: pd.Series) -> pd.Categorical:
    """The column with strings for categories, in the column's own order."""
    values = pd.Categorical(column)
    names = pd.Index([label_name(value) for value in values.categories], dtype=object)
    distinct = names.unique()
    return pd.Categorical.from_codes(pd.Index([*distinct.get_indexer(names), -1])[values.codes], distinct)


def category_colors(mdata: MuData, key: str, categories: pd.Index) -> list[str]:
    """From `uns["<column>_colors"]` of the MuData or of a modality, and else scanpy's own. Nothing is stored."""
    named = [(adata, key.removeprefix(f"{name}:")) for name, adata in mdata.mod.items() if key.startswith(f"{name}:")]
    for holder, column in (mdata, key), *(named or [(adata, key) for adata in mdata.mod.values()]):
        stored = list(holder.uns.get(f"{column}_colors", ()))
        if not stored:
            continue
        # Stored colours follow the categories of the column beside them, which may be more than those drawn.
        order = as_categories(holder.obs[column]).categories if column in holder.obs.columns else categories
        colors = dict(zip(order, stored, strict=False))
        if all(category in colors and is_color_like(colors[category]) for category in categories):
            return [to_hex(colors[category], keep_alpha=True) for category in categories]
    return palette(len(categories))
