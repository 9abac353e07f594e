from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from ._canvas import Canvas, Drawn, legend, plain
from ._colors import GREY
from ._public import public_plot
from ._results import Clusters, reference_entry
from ._text import labels

# Distances end at 1. The rest leaves room for a cut beyond the last merge.
LIMIT = 1.06
MIXED = -1


@public_plot
def dendrogram(
    mdata: MuData, *, key: str = "daif", ax: Axes | None = None, show: bool | None = None, return_fig: bool = False
) -> Drawn:
    """Plot the average-linkage tree of the modalities, with the fusion clusters and the cut that gives them.

    A leaf has the colour of its cluster, and so has a branch that lies within one. Clusters that were named, or found
    by `fusion="auto"`, need not come from one cut of the tree. No cut is then drawn, and the legend says so.

    Parameters
    ----------
    {reference}
    {key_ax_show}

    {returns}
    """
    clusters = Clusters.of(reference_entry(mdata, key))
    size, leaves, colors = len(clusters.labels), clusters.leaves, clusters.colors
    canvas = Canvas(ax, size=(4, max(1.5, 0.35 * size)))
    ax = canvas.ax

    # By node, the leaves first: its place on the two axes, and the cluster that holds all of it.
    rows, heights, owners = list(np.argsort(leaves).astype(float)), [0.0] * size, list(clusters.labels)
    for first, second, height, _ in clusters.linkage:
        a, b = int(first), int(second)
        owner = owners[a] if owners[a] == owners[b] else MIXED
        x, y = [heights[a], height, height, heights[b]], [rows[a], rows[a], rows[b], rows[b]]
        ax.plot(x, y, color=GREY if owner == MIXED else colors[owner], linewidth=1.8)
        rows.append((rows[a] + rows[b]) / 2)
        heights.append(height)
        owners.append(owner)

    handles = []
    for cluster, color in enumerate(colors):
        own = np.array(rows[:size])[clusters.labels == cluster]
        handles += ax.plot(0 * own, own, "o", color=color, label=f"cluster {cluster}", clip_on=False, zorder=3)
    cut = _cut(clusters, np.array(owners[size:]) != MIXED)
    if cut is not None:
        handles.append(ax.axvline(cut, color="black", linestyle="--", linewidth=1, label="cut"))
    legend(ax, handles, "not a cut of the tree" if cut is None and size > 1 else None)

    ax.set_yticks(range(size), labels(clusters.modalities[leaves]))
    ax.set(xlim=(0, LIMIT), ylim=(size - 0.5, -0.5), xlabel="1 \N{MINUS SIGN} affinity", title="Fusion of modalities")
    ax.tick_params(axis="y", length=0, pad=8)
    plain(ax)
    ax.spines["left"].set_visible(False)
    return canvas.finish(show, return_fig)


def _cut(clusters: Clusters, within: np.ndarray) -> float | None:
    """The height that parts the merges `within` a cluster from the others, if that gives exactly the clusters."""
    heights = clusters.linkage[:, 2]
    if not len(heights) or within.sum() != len(clusters.labels) - clusters.count:
        return None
    below, above = heights[within].max(initial=0), heights[~within].min(initial=LIMIT)
    return float(below + above) / 2 if below < above else None
