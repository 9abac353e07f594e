"""An obs column as a plot needs it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.patches import Patch
from mudata import MuData
from numpy import ndarray

from ..io.columns import obs_column
from ..runtime.errors import InputError
from ._colors import MAX_COLORS, as_categories, category_colors
from ._text import labels


def numbers_or_labels(column: pd.Series) -> ndarray | pd.Categorical:
    """Numbers that are not finite become NaN."""
    if (column := column.infer_objects()).dtype.kind not in "iuf":
        return as_categories(column)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Coloring:
    """`values` are numbers, or codes into `categories` and their `colors`; NaN where unknown."""

    name: str
    values: ndarray
    categories: list[str]
    colors: list[str]

    @classmethod
    def of(cls, mdata: MuData, name: str, argument: str) -> Coloring:
        column = obs_column(mdata, name, argument)
        if column.isna().all():
            raise InputError(f"The column {name!r} has no values.", argument)
        if isinstance(values := numbers_or_labels(column), ndarray):
            return cls(name, values, [], [])
        present = values.remove_unused_categories()
        if (count := len(present.categories)) > MAX_COLORS:
            raise InputError(
                f"The column {name!r} has {count} labels, and at most {MAX_COLORS} can be drawn.", argument
            )
        colors = category_colors(mdata, name, pd.Index(present.categories))
        return cls(name, np.where(present.codes < 0, np.nan, present.codes), list(present.categories), colors)

    @property
    def norm(self) -> Normalize:
        return Normalize(np.nanmin(self.values), np.nanmax(self.values))

    def rgba(self, cells: ndarray) -> ndarray:
        """Light grey where unknown."""
        if not self.categories:
            return colormaps["viridis"].with_extremes(bad="lightgrey")(self.norm(self.values[cells]))
        return to_rgba_array([*self.colors, "lightgrey"])[np.nan_to_num(self.values[cells], nan=-1).astype(int)]

    def handles(self) -> list[Patch]:
        return [
            Patch(color=color, label=name) for color, name in zip(self.colors, labels(self.categories), strict=True)
        ]
