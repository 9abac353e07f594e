from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .. import tl
from ..donors.associations import COLUMNS, read_columns
from ..io.container import require_mudata
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ._canvas import Canvas, Drawn, slanted_names
from ._grids import signed_heatmap, stars, write_cells
from ._public import public_plot
from ._text import label


@public_plot
def associations(
    mdata: MuData | pd.DataFrame,
    columns: str | Sequence[str | tuple[str, str]] | None = None,
    groups: str | None = None,
    *,
    n_factors: int = 40,
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the effects of :func:`~daif_sc.tl.associate` as a heatmap of factors or programs against columns or types.

    One, two and three stars mark an adjusted p-value under 0.05, 0.01 and 0.001. A test that cannot be made is grey.

    Parameters
    ----------
    mdata
        The table of :func:`~daif_sc.tl.associate`, or some of its rows; or a MuData whose factors to test.
    columns
        With a MuData, the obs columns and `(time, event)` pairs to test.
    groups
        With a MuData, the obs column of the donors or samples, which then are the units.
    n_factors
        The most rows to show: those that lead for any column or type.
    {key_ax_show}

    {returns}
    """
    whole_number("n_factors", n_factors, 1)
    asked = [] if columns is None else columns
    table = mdata if isinstance(mdata, pd.DataFrame) else tl.associate(require_mudata(mdata), asked, groups, key=key)
    if table.empty or not set(COLUMNS) <= set(table):
        raise InputError(f"The table must have rows of `tl.associate`, with the columns {COLUMNS}.")
    if not isinstance(mdata, pd.DataFrame):  # In the order that they were asked for.
        order = pd.Index([column.name for column in read_columns(mdata, columns)])
        table = table.iloc[np.argsort(order.get_indexer(table["column"]), kind="stable")]
    table, title = _labelled(table)
    if table.empty or table.duplicated(["row", "place"]).any():
        raise InputError("The table must have one row for each factor, column and type, and some that were tested.")
    (rows, factors), (places, names) = table["row"].factorize(), table["place"].factorize()
    effects, adjusted, p_values = grids = np.full((3, len(factors), len(names)), np.nan)
    grids[:, rows, places] = table[["effect", "p_adjusted", "p_value"]].to_numpy().T
    best_place = np.argsort(np.lexsort((-np.abs(effects), p_values), axis=0), axis=0).min(1)
    shown = np.argsort(best_place, kind="stable")[:n_factors]
    known = np.nan_to_num(effects[shown])
    shown = shown[np.lexsort((-known.mean(1), np.abs(known).argmax(1) * (not title)))]
    size = np.clip([0.5 * len(names), 0.18 * len(shown)], 1.5, 40)
    canvas = Canvas(ax, size=(size[0], size[1]))
    ax = canvas.ax

    signed_heatmap(ax, effects[shown], list(factors[shown]), 1, "effect")
    texts = {(i, j): text for (i, j), value in np.ndenumerate(adjusted[shown]) if (text := stars(value))}
    write_cells(ax, texts, np.abs(effects[shown]) > 0.6)
    slanted_names(ax, list(names))
    ax.set_title(label(title, 60))
    ax.spines[:].set_visible(False)
    return canvas.finish(show, return_fig)


def _labelled(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """With the names of each test's `row` and `place`; and the title, if the places are the types of one contrast."""
    first, title = table.columns[0], ""
    if by_type := first not in COLUMNS:
        is_tested = table.groupby(first, observed=True)["p_value"].transform("count") > 0
        table = table[is_tested.to_numpy()].sort_values(first, kind="stable")
    table = table.reset_index(drop=True)
    has_sides = (table["kind"] == "categorical") & (table["contrast"] != "each vs rest")
    places = table["column"].mask(has_sides, table["column"] + ": " + table["contrast"])
    if by_type and places.nunique() == 1:
        title, places = places[0], table[first].astype(str)
    elif by_type:
        places = table[first].astype(str) + ", " + places
    doubts = np.where(table.get("is_reproducible", True), "", " (not reproduced)")
    return table.assign(
        row=table["factor"] + np.where(table["is_technical"], " (technical)", doubts), place=places
    ), title
