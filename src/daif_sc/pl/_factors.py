from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from mudata import MuData
from numpy import ndarray

from .. import get
from ..get._reading import locate_factor, marked, read_factors
from ..runtime.errors import InputError, blames
from ..tl._association_table import association_table, read_columns
from ._canvas import Canvas, Drawn, colorbar, legend, plain, slanted_names
from ._covariate import Covariate
from ._results import one_or_several, result_entry
from ._text import label

# The outline of a violin no longer changes beyond this many cells.
MAX_VIOLIN_CELLS = 2000
# Fewer cells than this are also drawn as points.
FEW_CELLS = 100


@blames("mdata")
def factors(
    mdata: MuData,
    color: str,
    factors: str | Sequence[str] | None = None,
    *,
    against: str | None = None,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot factors by an obs column: as violins for labels, against it for numbers, or two factors in its colours.

    Cells that lack a factor's modality are left out.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate` or :func:`~daif_sc.tl.project`.
    color
        An obs column.
    factors
        Names such as `"rna_0"`, one panel for each. By default, the factor that follows `color` most closely.
    against
        A factor for the x axis, which makes each panel a scatter of two factors.
    key
        The `key_added` of the integration.
    ax
        The axes to draw into, one for each factor; a new figure by default.
    show
        Show the figure instead of returning the axes. None follows `scanpy.settings.autoshow`.
    return_fig
        Return the figure, without showing it.

    Returns
    -------
    The figure if `return_fig`, the axes (a list for several factors) if the plot is not shown, and otherwise None.

    Examples
    --------
    >>> daif.pl.factors(mdata, "cell_type", ["rna_0", "adt_1"])
    >>> daif.pl.factors(mdata, "cell_type", "rna_1", against="rna_0")
    """
    entry, table, covariate = result_entry(mdata, key), get.factors(mdata, key=key), Covariate.of(mdata, color, "color")
    names = [_closest(mdata, color, against, key)] if factors is None else one_or_several("factors", factors)
    for argument, name in [("factors", name) for name in names] + [("against", against)] * (against is not None):
        modality, _ = locate_factor(entry, name, argument)
        if table[name].isna().all():
            raise InputError(f"No cell has the modality {modality!r}, which {name!r} belongs to.", argument)
    width = 3.4 if against is not None else float(np.clip(0.3 * len(covariate.categories), 3.4, 20))
    canvas = Canvas(ax, len(names), size=(width, 3.0))

    for panel, name in zip(canvas.axes, names, strict=True):
        values = table[name].to_numpy()
        if against is not None:
            _two_factors(
                panel,
                table[against].rename(marked(entry, against)),
                values,
                covariate,
                with_key=panel is canvas.axes[-1],
            )
        elif covariate.categories:
            _violins(panel, values, covariate)
        else:
            panel.scatter(covariate.values, values, color="#4393c3", **_point_style(len(values)))
            panel.set_xlabel(label(color))
        panel.set_ylabel(label(marked(entry, name)))
        plain(panel)
    return canvas.finish(show, return_fig)


def _closest(mdata: MuData, color: str, against: str | None, key: str) -> str:
    table = association_table(read_factors(mdata, key), read_columns(mdata, color), None).set_index("factor")
    return table["effect"].abs().fillna(0).mask(table.index == against, -1).idxmax()


def _point_style(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(12_000 / count, 0.5, 18)), "linewidths": 0, "rasterized": True}


def _two_factors(ax: Axes, x: pd.Series, y: ndarray, covariate: Covariate, *, with_key: bool) -> None:
    order = np.random.default_rng(0).permutation(len(y))  # Or the last sample would cover all others.
    ax.scatter(x.to_numpy()[order], y[order], c=covariate.rgba(order), **_point_style(len(y)))
    ax.set_xlabel(label(x.name))
    if with_key and covariate.categories:
        legend(ax, covariate.handles(), label(covariate.name))
    elif with_key:
        colorbar(ax, ScalarMappable(covariate.norm, "viridis"), label(covariate.name))


def _violins(ax: Axes, values: ndarray, covariate: Covariate) -> None:
    jitter = np.random.default_rng(0)
    for place, color in enumerate(covariate.colors):
        own = np.sort(values[(covariate.values == place) & np.isfinite(values)])
        if not len(own):
            continue
        if own[-1] > own[0]:
            outline = own[np.linspace(0, len(own) - 1, min(len(own), MAX_VIOLIN_CELLS)).astype(int)]
            bodies: Any = ax.violinplot(outline, [place], widths=0.85, showextrema=False)["bodies"]
            bodies[0].set(facecolor=color, alpha=0.8)
        if len(own) < FEW_CELLS:
            ax.scatter(place + jitter.uniform(-0.15, 0.15, len(own)), own, s=4, color="#333333", linewidths=0)
        ax.hlines(np.median(own), place - 0.25, place + 0.25, color="black", linewidth=1.2)
    slanted_names(ax, covariate.categories)
    ax.set(xlim=(-0.6, len(covariate.categories) - 0.4), xlabel=label(covariate.name))
