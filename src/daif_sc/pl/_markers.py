from __future__ import annotations

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes

from ..markers.ranking import COLUMNS
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ._canvas import Canvas, Drawn
from ._public import public_plot
from ._results import cluster_column
from ._text import label, labels

# By default, about this many features are shown in all.
USUAL_WIDTH = 80


@public_plot
def markers(
    table: pd.DataFrame,
    n_features: int | None = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot a table of :func:`~daif_sc.tl.markers` as scanpy's dot plot, with the modalities side by side.

    A dot's size is the share of the cluster's cells that show the feature. Its colour is the cluster's mean, from the
    lowest of any cluster to the highest.

    Parameters
    ----------
    table
        The table, or its rows for some clusters, modalities or features.
    n_features
        How many of its best features each cluster adds in each modality. By default 1 to 5, as the width allows.
    ax
        The axes whose place the plot and its legends take; a new figure by default.
    {show}

    Returns
    -------
    The figure if `return_fig`, the axes of the dots if the plot is not shown, and otherwise None.

    Examples
    --------
    >>> daif.pl.markers(daif.tl.markers(mdata, "leiden"))
    """
    by = cluster_column(table, "markers", COLUMNS, ["what", "feature", "effect", "share", "mean"])
    (rows, clusters), (whats, modalities) = (pd.factorize(table[key], sort=True) for key in (by, "what"))
    if n_features is None:
        n_features = int(np.clip(USUAL_WIDTH // (len(clusters) * len(modalities)), 1, 5))
    table = table[["feature", "effect", "share", "mean"]].assign(row=rows, what=whats)
    best = table[table["effect"] > 0].sort_values(["what", "row", "effect"], ascending=[True, True, False])
    # A feature stands with the cluster that it marks best, so that a like cluster gets features of its own.
    best = best.loc[best["effect"] == best.groupby(["what", "feature"])["effect"].transform("max")]
    best = (
        best.drop_duplicates(["what", "feature"])
        .groupby(["what", "row"])
        .head(whole_number("n_features", n_features, 1))
    )
    if best.empty:
        raise InputError("`table` has no feature that is higher in a cluster than in the rest.", "table")
    shown = table.merge(best[["what", "feature"]].assign(column=np.arange(len(best))), on=["what", "feature"])
    means, shares = np.full((2, len(clusters), len(best)), np.nan)
    means[shown["row"], shown["column"]], shares[shown["row"], shown["column"]] = shown["mean"], shown["share"]
    low, high = np.nanmin(means, axis=0), np.nanmax(means, axis=0)
    means = np.divide(means - low, high - low, out=np.ones(means.shape), where=high > low)

    names, columns = labels(clusters), np.arange(len(best)).astype(str)
    cells = AnnData(means, pd.DataFrame({"cluster": pd.Categorical(names, names)}, names), pd.DataFrame(index=columns))
    canvas = Canvas(ax, size=(0.2 * len(best) + 2, 0.25 * len(clusters) + 0.6))
    dots = sc.pl.DotPlot(
        cells,
        {label(modalities[what]): list(columns[best["what"] == what]) for what in best["what"].unique()},
        "cluster",
        dot_color_df=pd.DataFrame(np.nan_to_num(means), names, columns),
        dot_size_df=pd.DataFrame(np.nan_to_num(shares), names, columns),
        var_group_rotation=0,
        figsize=(canvas.size[0], max(canvas.size[1], 2.2)),
        ax=canvas.ax,
    )
    dots.style(cmap="Reds", largest_dot=130, dot_max=1).legend(colorbar_title="mean, scaled", size_title="cells (%)")
    main = dots.get_axes()["mainplot_ax"]
    main.set_xticks(main.get_xticks(), labels(best["feature"]), size="small")
    return canvas.finish(show, return_fig, main)
