from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from ..get._reading import marked
from ..runtime.arguments import whole_number
from ..runtime.errors import blames
from ..tl._association_table import associate_columns
from ._canvas import Canvas, Drawn, slanted_names
from ._heatmap import signed_heatmap, stars, write_cells
from ._results import result_entry


@blames("mdata")
def associations(
    mdata: MuData,
    columns: str | Sequence[str | tuple[str, str]],
    groups: str | None = None,
    *,
    baseline: str | float | Mapping[str, str | float] | None = None,
    n_factors: int = 40,
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the effects of :func:`~daif_sc.tl.associate` as a heatmap of factors against columns.

    One, two and three stars mark an adjusted p-value under 0.05, 0.01 and 0.001. A test that cannot be made is grey.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate` or :func:`~daif_sc.tl.project`.
    columns
        Obs columns and `(time, event)` pairs.
    groups
        The obs column of the donors or samples, which then are the units.
    baseline
        The label that each other one is compared with; or a dict by column.
    n_factors
        The most factors to show: those that lead for any column. All are tested and corrected for.
    key
        The `key_added` of the integration.
    ax
        The axes to draw into; a new figure by default.
    show
        Show the figure instead of returning the axes. None follows `scanpy.settings.autoshow`.
    return_fig
        Return the figure, without showing it.

    Returns
    -------
    The figure if `return_fig`, the axes if the plot is not shown, and otherwise None.
    """
    whole_number("n_factors", n_factors, 1)
    table = associate_columns(mdata, columns, groups, baseline, key)
    has_sides = (table["kind"] == "categorical") & (table["contrast"] != "each vs rest")
    places, names = table["column"].mask(has_sides, table["column"] + ": " + table["contrast"]).factorize()
    rows, factors = table["factor"].factorize()
    effects, adjusted = np.full((2, len(factors), len(names)), np.nan)
    effects[rows, places], adjusted[rows, places] = table[["effect", "p_adjusted"]].to_numpy().T
    best_place = np.argsort(np.argsort(-np.abs(effects), axis=0), axis=0).min(1)
    shown = np.sort(np.argsort(best_place, kind="stable")[:n_factors])
    size = np.clip([0.5 * len(names), 0.18 * len(shown)], 1.5, 40)
    canvas = Canvas(ax, size=(size[0], size[1]))
    (ax,) = canvas.axes

    entry = result_entry(mdata, key)
    signed_heatmap(ax, effects[shown], [marked(entry, name) for name in factors[shown]], 1, "effect")
    texts = {(i, j): own for (i, j), value in np.ndenumerate(adjusted[shown]) if (own := stars(value))}
    write_cells(ax, texts, np.abs(effects[shown]) > 0.6)
    slanted_names(ax, list(names))
    ax.spines[:].set_visible(False)
    return canvas.finish(show, return_fig)
