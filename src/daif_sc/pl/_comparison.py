from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..donors.tables import ABUNDANCE, TYPE_COLUMNS
from ..runtime.errors import InputError
from ._canvas import Canvas, Drawn, row_names, slanted_names
from ._grids import color_cells, stars, write_cells
from ._public import public_plot
from ._results import cluster_column
from ._text import label, labels

DARKEST_LOG_P = 6


@public_plot
def comparison(
    table: pd.DataFrame, *, ax: Axes | Sequence[Axes] | None = None, show: bool | None = None, return_fig: bool = False
) -> Drawn:
    """Plot a table of :func:`~daif_sc.tl.compare`: cell types against their abundance and each modality.

    The colour is the adjusted p-value, and one, two and three stars mark one under 0.05, 0.01 and 0.001. The number is
    the effect: a log2 fold change of abundance, or a share of the variance. A test that cannot be made is grey.

    Parameters
    ----------
    table
        The table, or some of its rows.
    ax
        The axes to draw into, one for each label that was compared with a `baseline`; a new figure by default.
    {show}

    {returns_panels}
    """
    by = cluster_column(table, "compare", TYPE_COLUMNS, ["what", "effect", "p_adjusted"])
    table = table.assign(contrast=table.get("contrast", ""))
    if table.duplicated([by, "what", "contrast"]).any():
        raise InputError(f"`table` has several rows for one pair of {[by, 'what']}. Plot one comparison at a time.")
    has_several = table.duplicated([by, "what"]).any()
    panels = [rows for _, rows in table.groupby("contrast", observed=True)] if has_several else [table]
    is_mixed = panels[0]["contrast"].nunique() > 1
    size = np.clip([1.0 * table["what"].nunique(), 0.28 * table[by].nunique()] * np.array(1 + 0.6 * is_mixed), 1.5, 40)
    canvas = Canvas(ax, len(panels), size=(size[0], size[1]))
    for panel, rows in zip(canvas.axes, panels, strict=True):
        _draw(panel, rows, by, is_mixed)
    return canvas.finish(show, return_fig)


def _draw(ax: Axes, table: pd.DataFrame, by: str, is_mixed: bool) -> None:
    """If the contrasts are mixed, each cell names its own."""
    (rows, types), (columns, whats) = (pd.factorize(table[key], sort=True) for key in (by, "what"))
    effects, adjusted = np.full((2, len(types), len(whats)), np.nan)
    effects[rows, columns], adjusted[rows, columns] = table[["effect", "p_adjusted"]].to_numpy(float).T
    contrasts = dict(zip(zip(rows, columns, strict=True), table["contrast"], strict=True))
    depth = -np.log10(np.maximum(adjusted, 10.0**-DARKEST_LOG_P))
    color_cells(ax, depth, "Purples", "-log10 adjusted p", vmin=0, vmax=DARKEST_LOG_P)
    texts = {
        (i, j): (f"{effect:.2f}" if whats[j] == ABUNDANCE else f"{effect:.0%}")
        + stars(adjusted[i, j])
        + f"\n{label(contrasts[i, j], 24)}" * is_mixed
        for (i, j), effect in np.ndenumerate(effects)
        if np.isfinite(effect)
    }
    write_cells(ax, texts, depth > 0.6 * DARKEST_LOG_P)
    row_names(ax, labels(types))
    slanted_names(ax, [f"{what} (log2)" if what == ABUNDANCE else what for what in whats])
    ax.spines[:].set_visible(False)
    ax.set_title("" if is_mixed else label(table["contrast"].iloc[0], 60))
