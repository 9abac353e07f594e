from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..runtime.errors import InputError, InputTypeError, blames
from ..tl._compare import ABUNDANCE, COLUMNS
from ._canvas import Canvas, Drawn, colorbar, row_font_size, slanted_names
from ._heatmap import stars, write_cells
from ._text import labels

DARKEST = 6


@blames("table")
def comparison(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None, return_fig: bool = False
) -> Drawn:
    """Plot a table of :func:`~daif_sc.tl.compare`: cell types against their abundance and each modality.

    The colour is the adjusted p-value, and one, two and three stars mark one under 0.05, 0.01 and 0.001. The number is
    the effect: a log2 fold change of abundance, or a share of the variance. A test that cannot be made is grey.

    Parameters
    ----------
    table
        The table, or some of its rows.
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
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(f"`table` must be the result of `tl.compare`, not {type(table).__name__}.")
    if table.empty or not {"what", "effect", "p_adjusted"} <= set(table) or table.columns[0] in COLUMNS:
        raise InputError(f"`table` must have rows of `tl.compare`: the cell types first, and then {COLUMNS}.")
    keys = [table.columns[0], "what"]
    if table.duplicated(keys).any():
        raise InputError(f"`table` has several rows for one pair of {keys}. Plot one comparison at a time.")
    (rows, types), (columns, whats) = (pd.factorize(table[key], sort=True) for key in keys)
    effects, adjusted = np.full((2, len(types), len(whats)), np.nan)
    effects[rows, columns], adjusted[rows, columns] = table[["effect", "p_adjusted"]].to_numpy(float).T
    size = np.clip([1.0 * len(whats), 0.28 * len(types)], 1.5, 40)
    canvas = Canvas(ax, size=(size[0], size[1]))
    (ax,) = canvas.axes

    depth = -np.log10(np.maximum(adjusted, 10.0**-DARKEST))
    colors = colormaps["Purples"].with_extremes(bad="lightgrey")
    colorbar(ax, ax.imshow(depth, cmap=colors, vmin=0, vmax=DARKEST, aspect="auto"), "-log10 adjusted p")
    texts = {
        (i, j): (f"{effect:.2f}" if whats[j] == ABUNDANCE else f"{effect:.0%}") + stars(adjusted[i, j])
        for (i, j), effect in np.ndenumerate(effects)
        if np.isfinite(effect)
    }
    write_cells(ax, texts, depth > 0.6 * DARKEST)
    ax.set_yticks(range(len(types)), labels(types), size=row_font_size(ax, len(types)))
    slanted_names(ax, [f"{own} (log2)" if own == ABUNDANCE else own for own in whats])
    ax.grid(False)
    ax.spines[:].set_visible(False)
    return canvas.finish(show, return_fig)
