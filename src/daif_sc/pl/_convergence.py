from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mudata import MuData

from ..core.amp import History
from ..storage.entry import load
from ._canvas import Canvas, Drawn, legend, log_scale, plain
from ._public import public_plot
from ._results import Clusters, reference_entry
from ._text import label

STOPS = {"settled": "settled", "n_iter": "reached n_iter", "drift": "drifted"}


@public_plot
def convergence(
    mdata: MuData,
    *,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot how AMP went in each fusion cluster: each factor's mean square, and the change between iterations.

    A factor's mean square should level off near 1, and is lower the less the data say about the factor. The
    relative change should fall, until it is small beside the factors' uncertainty. The legend says why AMP stopped.
    In a model from before 0.3, a cross marks an iteration that began to drift, and was discarded.

    Parameters
    ----------
    {reference}
    {key}
    ax
        Two axes, or one to overlay both quantities in; a new figure with two panels by default.
    {show}

    {returns_panels}
    """
    entry = reference_entry(mdata, key)
    clusters, histories = Clusters.of(entry), load(tuple[History, ...], entry["history"], key)
    canvas = Canvas(ax, 2, size=(3.4, 2.8), overlay=True)
    squares, changes = canvas.axes[0], canvas.axes[-1]

    handles = []
    for cluster, (history, color) in enumerate(zip(histories, clusters.colors, strict=True)):
        steps = np.arange(1, len(history.change) + 1)
        squares.plot(steps, history.mean_square, ".-", color=color, linewidth=0.8, markersize=3, alpha=0.6)
        members = label(", ".join(clusters.modalities[clusters.labels == cluster]))
        text = f"cluster {cluster} ({members}): {STOPS.get(history.stop, history.stop)}"
        handles += changes.plot(steps, history.change, "o--", color=color, markersize=4, label=text)
        if history.stop == "drift":
            squares.plot(steps[-1], history.mean_square[-1].max(), "x", color=color, markersize=9)
            changes.plot(steps[-1], history.change[-1], "x", color=color, markersize=9)
    if not any(np.any(history.change > 0) for history in histories):
        changes.update_datalim([(1, 0.01), (1, 1)])
        changes.text(
            0.5, 0.6, "nothing changed between iterations", transform=changes.transAxes, ha="center", size="small"
        )
    log_scale(changes)

    if squares is changes:
        squares.set(ylabel="mean square, relative change", title="AMP convergence")
        handles.append(Line2D([], [], color="black", marker=".", linewidth=0.8, label="mean square of a factor"))
        handles.append(Line2D([], [], color="black", marker="o", ms=4, linestyle="--", label="relative change"))
    else:
        squares.set(ylabel="mean square", title="Size of each factor", ylim=(0, 1.05 * max(squares.dataLim.y1, 1)))
        changes.set(ylabel="relative change", title="Change of the factors")
    for panel in canvas.axes:
        panel.set(xlabel="iteration", xlim=(0.7, max(len(history.change) for history in histories) + 0.3))
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        plain(panel)
    legend(changes, handles)
    return canvas.finish(show, return_fig)
