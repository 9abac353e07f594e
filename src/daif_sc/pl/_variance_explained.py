from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from mudata import MuData

from .. import tl
from ._canvas import Canvas, Drawn, legend, plain, row_names
from ._colors import BLUE, GREY, palette
from ._grids import square_heatmap
from ._public import public_plot
from ._text import labels

PARTS = {"shared": BLUE, "unique": "#e08214", "unresolved": "#d9d9d9"}
MAX_BARS = 36


@public_plot
def variance_explained(
    mdata: MuData,
    *,
    by: Literal["pair", "modality", "factor"] = "pair",
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot a table of :func:`~daif_sc.tl.variance_explained`.

    Parameters
    ----------
    {reference}
    by
        `"pair"` for a heatmap of what each row's modality predicts of each column's. `"modality"` for bars of the
        shared, unique and unresolved signal. `"factor"` for the leading factors' shares of their modality:
        hatched if borrowed, and grey if technical. The other factors' sum is drawn as one bar.
    {key_ax_show}

    {returns}
    """
    table = tl.variance_explained(mdata, by=by, key=key)
    table = _leading(table) if by == "factor" else table
    count = len(table)
    draw, size = {
        "pair": (_pairs, (max(2.9, 0.65 * count), max(2.9, 0.65 * count))),
        "modality": (_modalities, (4, max(1.2, 0.45 * count))),
        "factor": (_factors, (3.4, float(np.clip(0.14 * count, 1.2, 40)))),
    }[by]
    canvas = Canvas(ax, size=size)
    draw(canvas.ax, table)
    return canvas.finish(show, return_fig)


def _leading(table: pd.DataFrame) -> pd.DataFrame:
    """Each modality's first factors, and then a row for the rest."""
    most, parts = max(MAX_BARS // table["modality"].nunique(), 2), []
    for name, rows in table.groupby("modality", sort=False, observed=True):
        if len(rows) > most:
            rest = {
                "modality": name,
                "share": rows["share"][most - 1 :].sum(),
                "is_borrowed": False,
                "is_technical": False,
            }
            rows = pd.concat([rows[: most - 1], pd.DataFrame(rest, [f"{len(rows) - most + 1} more of {name}"])])
        parts.append(rows)
    return pd.concat(parts)


def _pairs(ax: Axes, table: pd.DataFrame) -> None:
    values = table.to_numpy()
    texts = {(i, j): "n/a" if np.isnan(value) else f"{value:.2f}" for (i, j), value in np.ndenumerate(values)}
    square_heatmap(ax, values, table.index.to_numpy(), texts, "share of the signal")
    ax.set(xlabel="signal of", ylabel="predicted from", title="Variance explained")
    ax.spines[:].set_visible(False)


def _rows(ax: Axes, table: pd.DataFrame) -> None:
    row_names(ax, labels(table.index))
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="share of the modality's signal")
    plain(ax)


def _modalities(ax: Axes, table: pd.DataFrame) -> None:
    starts = table.cumsum(axis=1) - table
    for part, color in PARTS.items():
        ax.barh(range(len(table)), table[part], left=starts[part], color=color)
    for row in np.flatnonzero(table["shared"].isna()).tolist():
        ax.text(0.02, row, "n/a", va="center")
    legend(ax, [Patch(color=color, label=part) for part, color in PARTS.items()])
    ax.set_xlim(0, 1)
    _rows(ax, table)


def _factors(ax: Axes, table: pd.DataFrame) -> None:
    codes, modalities = pd.factorize(table["modality"])
    bars = ax.barh(range(len(table)), table["share"], color=np.array(palette(len(modalities)))[codes])
    for row in np.flatnonzero(table["is_borrowed"]):
        bars[row].set_hatch("////")
    for row in np.flatnonzero(table["is_technical"]):
        bars[row].set_facecolor(GREY)
    keys = {
        "is_borrowed": Patch(facecolor="white", edgecolor="black", hatch="////", label="borrowed"),
        "is_technical": Patch(color=GREY, label="technical"),
    }
    if shown := [patch for column, patch in keys.items() if table[column].any()]:
        legend(ax, shown)
    _rows(ax, table)
