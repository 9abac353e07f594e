from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from mudata import MuData
from numpy import ndarray

from .. import get
from ..donors.associations import Units, association_table, read_columns
from ..donors.columns import label_column
from ..get._reading import locate_factor, marked, read_activities, read_factors
from ..runtime.errors import InputError
from ..runtime.labels import label_codes
from ..stats.groups import group_means
from ._canvas import Canvas, Drawn, colorbar, legend, plain, slanted_names
from ._coloring import Coloring
from ._colors import BLUE
from ._public import public_plot
from ._results import one_or_several, result_entry
from ._text import label

# The outline of a violin no longer changes beyond this many cells.
MAX_VIOLIN_CELLS = 2000
# Fewer cells than this are also drawn as points.
FEW_CELLS = 100


@public_plot
def factors(
    mdata: MuData,
    color: str,
    factors: str | Sequence[str] | None = None,
    *,
    against: str | None = None,
    groups: str | None = None,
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
        Names such as `"rna_0"`, or those of programs, one panel for each. By default, the factor that follows `color`
        most closely.
    against
        A factor for the x axis, which makes each panel a scatter of two factors.
    groups
        The obs column of the donors. Each point is then a donor's mean, or one for each label of `color` that it has.
    {key}
    ax
        The axes to draw into, one for each factor; a new figure by default.
    {show}

    {returns_panels}

    Examples
    --------
    >>> daif.pl.factors(mdata, "cell_type", ["rna_0", "adt_1"])
    >>> daif.pl.factors(mdata, "cell_type", "rna_1", against="rna_0")
    >>> daif.pl.factors(mdata[mdata.obs["cell_type"] == "NK"], "condition", "IFI44L_IFI6_XAF1", groups="donor")
    """
    entry, table, coloring = result_entry(mdata, key), get.factors(mdata, key=key), Coloring.of(mdata, color, "color")
    names = [_closest(mdata, color, against, key)] if factors is None else one_or_several("factors", factors)
    for argument, name in [("factors", name) for name in names] + [("against", against)] * (against is not None):
        if name not in table and "programs" in entry and name in entry["programs"].index:
            table[name] = read_activities(mdata, key)[name]
            continue
        modality, _ = locate_factor(entry, name, argument)
        if table[name].isna().all():
            raise InputError(f"No cell has the modality {modality!r}, which {name!r} belongs to.", argument)
    if groups is not None:
        table, coloring = _by_group(
            table[list({*names, against} - {None})], coloring, label_column(mdata, groups, "groups")
        )
    width = 3.4 if against is not None else float(np.clip(0.3 * len(coloring.categories), 3.4, 20))
    canvas = Canvas(ax, len(names), size=(width, 3.0))

    for panel, name in zip(canvas.axes, names, strict=True):
        values = table[name].to_numpy()
        if against is not None:
            _two_factors(
                panel,
                table[against].rename(marked(entry, against)),
                values,
                coloring,
                with_key=panel is canvas.axes[-1],
            )
        elif coloring.categories:
            _violins(panel, values, coloring, groups is not None)
        else:
            panel.scatter(coloring.values, values, color=BLUE, **_point_style(len(values)))
            panel.set_xlabel(label(color))
        panel.set_ylabel(label(marked(entry, name)) + f"\nmean of each {label(groups, 20)}" * (groups is not None))
        plain(panel)
    return canvas.finish(show, return_fig)


def _closest(mdata: MuData, color: str, against: str | None, key: str) -> str:
    (tested,) = read_columns(mdata, color)
    units = Units(tested, np.arange(len(tested.cells)))
    table = association_table(list(read_factors(mdata, key).values()), [units]).set_index("factor")
    return table["effect"].abs().fillna(0).mask(table.index == against, -1).idxmax()


def _by_group(table: pd.DataFrame, coloring: Coloring, groups: pd.Series) -> tuple[pd.DataFrame, Coloring]:
    codes = label_codes(groups)[0]
    if not (is_known := (codes >= 0) & ~np.isnan(coloring.values)).any():
        raise InputError(f"No cell has both {coloring.name!r} and {groups.name!r}.", "groups")
    pairs = np.column_stack([codes, coloring.values * bool(coloring.categories)])[is_known]
    samples = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    means = group_means(np.column_stack([coloring.values, table])[is_known], samples)
    return pd.DataFrame(means[:, 1:], columns=table.columns), replace(coloring, values=means[:, 0])


def _point_style(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(12_000 / count, 0.5, 18)), "linewidths": 0, "rasterized": True}


def _two_factors(ax: Axes, x: pd.Series, y: ndarray, coloring: Coloring, *, with_key: bool) -> None:
    order = np.random.default_rng(0).permutation(len(y))  # Or the last sample would cover all others.
    ax.scatter(x.to_numpy()[order], y[order], c=coloring.rgba(order), **_point_style(len(y)))
    ax.set_xlabel(label(x.name))
    if with_key and coloring.categories:
        legend(ax, coloring.handles(), label(coloring.name))
    elif with_key:
        colorbar(ax, ScalarMappable(coloring.norm, "viridis"), label(coloring.name))


def _violins(ax: Axes, values: ndarray, coloring: Coloring, are_groups: bool) -> None:
    jitter = np.random.default_rng(0)
    for place, color in enumerate(coloring.colors):
        members = np.sort(values[(coloring.values == place) & np.isfinite(values)])
        if not len(members):
            continue
        if members[-1] > members[0]:
            outline = members[np.linspace(0, len(members) - 1, min(len(members), MAX_VIOLIN_CELLS)).astype(int)]
            bodies: Any = ax.violinplot(outline, [place], widths=0.85, showextrema=False)["bodies"]
            bodies[0].set(facecolor=color, alpha=0.8)
        if are_groups or len(members) < FEW_CELLS:
            ax.scatter(
                place + jitter.uniform(-0.15, 0.15, len(members)),
                members,
                s=12 if are_groups else 4,
                color="#333333",
                linewidths=0,
            )
        ax.hlines(np.median(members), place - 0.25, place + 0.25, color="black", linewidth=1.2)
    slanted_names(ax, coloring.categories)
    ax.set(xlim=(-0.6, len(coloring.categories) - 0.4), xlabel=label(coloring.name))
