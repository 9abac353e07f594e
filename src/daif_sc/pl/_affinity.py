from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from mudata import MuData

from ..core.fusion.dependence import PERMUTATIONS
from ._canvas import Canvas, Drawn
from ._grids import square_heatmap
from ._public import public_plot
from ._results import Clusters, reference_entry


@public_plot
def affinity(
    mdata: MuData, *, key: str = "daif", ax: Axes | None = None, show: bool | None = None, return_fig: bool = False
) -> Drawn:
    """Plot the dependence between each pair of modalities, with its p-value and a frame around each fusion cluster.

    The p-values come from a permutation test, and are corrected for the number of pairs. The least that the test can
    give is 0.005, which is written `p≤0.005`. A pair that shares too few cells to be tested is grey, and says `n/a`.
    In axes too small for them, the numbers are left out.

    Parameters
    ----------
    {reference}
    {key_ax_show}

    {returns}
    """
    entry = reference_entry(mdata, key)
    clusters = Clusters.of(entry)
    # In the dendrogram's order, except that each cluster's modalities stand together.
    in_tree = clusters.labels[clusters.leaves]
    order = np.concatenate([clusters.leaves[in_tree == cluster] for cluster in dict.fromkeys(in_tree)])
    values, p_values = (np.asarray(entry[slot])[np.ix_(order, order)] for slot in ("affinity", "p_values"))
    side = max(2.9, 0.65 * len(order))
    canvas = Canvas(ax, size=(side, side))
    ax = canvas.ax

    texts = {(i, j): _pair(value, float(p_values[i, j])) for (i, j), value in np.ndenumerate(values)}
    texts |= {(i, i): f"cluster\n{cluster}" for i, cluster in enumerate(clusters.labels[order])}
    square_heatmap(ax, values, clusters.modalities[order], texts, "affinity")
    for cluster in range(clusters.count):
        members = np.flatnonzero(clusters.labels[order] == cluster)
        corner, width = (members[0] - 0.5, members[0] - 0.5), len(members)
        ax.add_patch(Rectangle(corner, width, width, fill=False, color="darkorange", lw=2.5, clip_on=False))
    ax.spines[:].set_visible(False)
    ax.set_title("Dependence between modalities")
    return canvas.finish(show, return_fig)


def _pair(value: float, p_value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return f"{value:.2f}\np{'≤' if np.isclose(p_value, 1 / (PERMUTATIONS + 1)) else '='}{p_value:.3g}"
