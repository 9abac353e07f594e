from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..donors.tables import FEATURE_COLUMNS
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ._canvas import Canvas, Drawn, legend, plain
from ._colors import GREY, PALE, palette
from ._grids import LEVELS
from ._public import public_plot
from ._results import cluster_column
from ._text import label


@public_plot
def volcano(
    table: pd.DataFrame,
    *,
    n_labels: int = 6,
    n_panels: int = 12,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot a table of :func:`~daif_sc.tl.compare_features`: each feature's p-value against its effect.

    Each cell type and contrast has a panel. A feature with an adjusted p-value under 0.05 has its modality's colour.

    Parameters
    ----------
    table
        The table, or some of its rows, such as those of one cell type or one modality.
    n_labels
        How many of the coloured features to name on each side of a panel. The modalities take turns.
    n_panels
        The most panels to draw: those with the smallest p-values.
    ax
        The axes to draw into, one for each panel or one for all; a new figure by default.
    {show}

    {returns_panels}

    Examples
    --------
    >>> daif.pl.volcano(table[table["cell_type"] == "Mono_Classical"])
    """
    needed = ["what", "feature", "contrast", "effect", "p_value", "p_adjusted"]
    by = cluster_column(table, "compare_features", FEATURE_COLUMNS, needed)
    whole_number("n_labels", n_labels, 0)
    if (tested := table.dropna(subset=needed).sort_values("p_value", kind="stable")).empty:
        raise InputError("`table` has no feature that could be tested.", "table")
    panels = [rows for _, rows in tested.groupby([by, "contrast"], observed=True, sort=False)]
    canvas = Canvas(ax, len(panels := panels[: whole_number("n_panels", n_panels, 1)]), size=(3.8, 3.2), overlay=True)
    modalities = pd.Categorical(table["what"]).categories
    colors = dict(zip(modalities, palette(len(modalities)), strict=True))
    for panel, rows in zip(canvas.axes, panels if len(canvas.axes) > 1 else [pd.concat(panels)], strict=True):
        types, contrasts = rows[by].unique(), rows["contrast"].unique()
        is_log = not rows["what"].isin(table.attrs.get("not_counts", ())).any()
        names = rows["feature"].astype(str) + (" (" + rows[by].astype(str) + ")" if len(types) > 1 else "")
        _draw(panel, rows.assign(feature=names), colors, n_labels)
        panel.set_title(label(types[0]) if len(types) == 1 else f"{len(types)} cell types")
        panel.set_xlabel(f"{'log2 fold change' if is_log else 'effect'}: {label(', '.join(contrasts), 60)}")
    shown = [name for name in modalities if name in set(tested["what"].unique())]
    handles = [Line2D([], [], marker="o", linestyle="", color=colors[name], label=label(name)) for name in shown]
    legend(canvas.top_right, handles, f"adjusted p < {LEVELS[0]}")
    return canvas.finish(show, return_fig)


def _draw(ax: Axes, rows: pd.DataFrame, colors: dict[str, str], n_labels: int) -> None:
    rows = rows.assign(height=-np.log10(np.maximum(rows["p_value"], 1e-300))).sort_values("p_value", kind="stable")
    found, others = rows[is_found := rows["p_adjusted"] < LEVELS[0]], rows[~is_found]
    ax.scatter(others["effect"], others["height"], s=5, color=PALE, linewidths=0, rasterized=True)
    shades = [colors[name] for name in found["what"]]
    ax.scatter(found["effect"], found["height"], s=9, c=shades, linewidths=0, rasterized=len(found) > 5000)
    width, top = max(rows["effect"].abs().max(), 1e-9) * 1.55, max(rows["height"].max(), 2) * 1.06
    ax.set(xlim=(-width, width), ylim=(0, top), ylabel="-log10 p")
    for side in -1, 1:
        named = found[found["effect"] * side > 0]
        turns = named.groupby("what", observed=True).cumcount().to_numpy()
        named = named.iloc[np.argsort(turns, kind="stable")[:n_labels]]
        # Names stand in a column at the edge, each as near its point as those above it allow.
        gap, above = top / max(15, n_labels + 1), top
        for place, row in enumerate(named.sort_values("height", ascending=False).itertuples()):
            above = max(min(row.height, above - gap / (1 if place else 2)), gap * (len(named) - place))
            ax.annotate(
                label(row.feature, 26),
                (row.effect, row.height),
                (0.98 * side * width, above),
                ha="left" if side < 0 else "right",
                va="center",
                size="x-small",
                color=colors[row.what],
                arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (side < 0, 0.5)},
            )
    plain(ax)
