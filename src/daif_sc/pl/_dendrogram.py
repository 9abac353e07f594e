from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from mudata import MuData
from numpy import ndarray

from ..core.fusion.clustering import SIGNIFICANCE
from ._canvas import Canvas, Drawn, legend, plain
from ._colors import GREY
from ._public import public_plot
from ._results import Clusters, reference_entry
from ._text import labels

# Distances end at 1. The rest leaves room for a cut beyond the last merge.
RIGHT_EDGE = 1.06


@public_plot
def dendrogram(
    mdata: MuData, *, key: str = "daif", ax: Axes | None = None, show: bool | None = None, return_fig: bool = False
) -> Drawn:
    """Plot the average-linkage tree of the modalities, with the fusion clusters and what decided them.

    A leaf has the colour of its cluster, and so has a branch that lies within one. The rest depends on `fusion`:

    `"auto"`
        The tests decide, and the tree does not. An arc joins each pair whose corrected p-value is at most 0.01, and a
        cluster is what the arcs connect. A dotted arc joins nothing: tags, and modalities of different cells, stay
        apart.
    `"gap"`, or a number
        A cut of the tree decides, and is drawn. If no single height gives the clusters, because branches are equally
        high or a modality stays apart, the legend says so.
    `"early"`, `"late"`, or lists of names
        The clusters were given, so nothing more is drawn.

    Parameters
    ----------
    {reference}
    {key_ax_show}

    {returns}
    """
    entry = reference_entry(mdata, key)
    clusters, rule = Clusters.of(entry), entry["params"]["fusion"]
    size, leaves, colors = len(clusters.labels), clusters.leaves, clusters.colors
    canvas = Canvas(ax, size=(4, max(1.5, 0.35 * size)))
    ax = canvas.ax

    # By node, the leaves first: its place on the two axes, and the cluster that holds all of it, if one does.
    rows, heights, owners = list(np.argsort(leaves).astype(float)), [0.0] * size, list(clusters.labels)
    for first, second, height, _ in clusters.linkage:
        a, b = int(first), int(second)
        owner = owners[a] if owners[a] == owners[b] else None
        x, y = [heights[a], height, height, heights[b]], [rows[a], rows[a], rows[b], rows[b]]
        ax.plot(x, y, color=GREY if owner is None else colors[owner], linewidth=1.8)
        rows.append((rows[a] + rows[b]) / 2)
        heights.append(height)
        owners.append(owner)

    handles: list[Artist] = []
    for cluster, color in enumerate(colors):
        members = np.array(rows[:size])[clusters.labels == cluster]
        handles += ax.plot(0 * members, members, "o", color=color, label=f"cluster {cluster}", clip_on=False, zorder=3)
    if size == 1:
        title = None
    elif rule == "auto":
        links = _draw_links(ax, clusters, np.asarray(entry["p_values"]))
        handles += links
        title = "joined by the tests" if links else f"no pair has p ≤ {SIGNIFICANCE}"
    elif isinstance(rule, str) and rule != "gap":
        title = "clusters as given"
    elif (cut := _cut(clusters, np.array([owner is not None for owner in owners[size:]]))) is None:
        title = "no single cut gives these"
    else:
        handles.append(ax.axvline(cut, color="black", linestyle="--", linewidth=1, label="cut"))
        title = "parted by the cut"
    legend(ax, handles, title)

    ax.set_yticks(range(size), labels(clusters.modalities[leaves]))
    ax.set_xticks(np.linspace(0, 1, 6))
    ax.set_xlim(1.1 * ax.dataLim.x0, RIGHT_EDGE)
    ax.spines["bottom"].set_bounds(0, RIGHT_EDGE)
    ax.set(ylim=(size - 0.5, -0.5), xlabel="1 \N{MINUS SIGN} affinity", title="Fusion of modalities")
    ax.tick_params(axis="y", length=0, pad=8)
    plain(ax)
    ax.spines["left"].set_visible(False)
    return canvas.finish(show, return_fig)


def _draw_links(ax: Axes, clusters: Clusters, p_values: ndarray) -> list[Line2D]:
    """An arc left of the leaves for each dependent pair. Returns the legend's entries."""
    rows, colors, turn = np.argsort(clusters.leaves), clusters.colors, np.linspace(0, np.pi, 50)
    entries = {}
    for pair in np.argwhere(np.triu(p_values <= SIGNIFICANCE, 1)):
        (start, end), (first, second) = rows[pair], clusters.labels[pair]
        color, style, note = (colors[first], "-", "") if first == second else ("black", ":", ", but kept apart")
        depth = 0.3 * np.sqrt(abs(end - start) / len(rows))
        ax.plot(-depth * np.sin(turn), start + (end - start) * (1 - np.cos(turn)) / 2, style, color=color, lw=0.8)
        entries[style] = Line2D([], [], color="black", ls=style, lw=0.8, label=f"p ≤ {SIGNIFICANCE}{note}")
    return [entries[style] for style in sorted(entries)]


def _cut(clusters: Clusters, within: ndarray) -> float | None:
    """The height that parts the merges `within` a cluster from the others, if that gives exactly the clusters."""
    heights = clusters.linkage[:, 2]
    if within.sum() != len(clusters.labels) - clusters.count:
        return None
    below, above = heights[within].max(initial=0), heights[~within].min(initial=RIGHT_EDGE)
    return float(below + above) / 2 if below < above else None
