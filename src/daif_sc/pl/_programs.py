from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from ..get._reading import feature_names, program_table, programs_of, read_activities
from ..io.columns import usual_labels
from ..io.names import examples
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ..stats.groups import group_means
from ._canvas import Canvas, Drawn, plain, row_names, slanted_names
from ._coloring import Coloring
from ._colors import BLUE
from ._grids import signed_heatmap
from ._public import public_plot
from ._results import one_or_several, result_entry
from ._text import label

MAX_PROGRAMS = 60
# In sd of the activity. A rare type's own program lies far beyond.
DARKEST_ACTIVITY = 3
KINDS = ["cell type", "activity", "technical"]


@public_plot
def programs(
    mdata: MuData,
    by: str | None = None,
    programs: str | Sequence[str] | None = None,
    *,
    n_features: int = 5,
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot each program's top features beside its mean activity in each cell type.

    The programs are grouped by their kind. Features of another modality than the first carry its name, and a program
    that does not reproduce is written in grey.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.programs`, or a query of one, which shows the programs' names.
    by
        The obs column of the cell types. By default the likeliest; without any, bars show the shares of the variance.
    programs
        The names of those to show. By default the 60 largest, of which those that reproduce go first.
    n_features
        How many features to write for each.
    {key_ax_show}

    {returns}
    """
    entry, table = result_entry(mdata, key), program_table(mdata, key)
    whole_number("n_features", n_features, 1)
    table["text"] = _top_features(mdata, key, n_features) if "model" in entry else list(map(label, table.index))
    if programs is None:
        table = table.sort_values("is_reproducible", ascending=False, kind="stable")[:MAX_PROGRAMS]
    elif unknown := [name for name in one_or_several("programs", programs) if name not in table.index]:
        raise InputError(f"There are no programs {unknown}. There are {examples(table.index, 12)}.", "programs")
    else:
        table = table.loc[list(dict.fromkeys(one_or_several("programs", programs)))]
    by, means = by or next(iter(usual_labels(mdata) if mdata.n_obs else ()), None), table[["share"]].to_numpy()
    if by is not None:
        if not (types := Coloring.of(mdata, by, "by")).categories:
            raise InputError(f"`by` must name a column of labels, and {by!r} holds numbers.", "by")
        activities, is_known = read_activities(mdata, key)[table.index].to_numpy(), ~np.isnan(types.values)
        means = group_means(activities[is_known], types.values[is_known].astype(int)).T
    kinds = pd.Index(KINDS).get_indexer(table["kind"])
    order = np.lexsort((-means.max(1), means.argmax(1), kinds))
    table, means, kinds = table.iloc[order], means[order], kinds[order]
    canvas = Canvas(ax, size=(float(np.clip(0.25 * means.shape[1], 2, 20)), max(0.16 * len(table), 1.2)))
    ax = canvas.ax

    if by is None:
        ax.barh(range(len(table)), means[:, 0], color=BLUE)
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="share of the variance")
        plain(ax)
    else:
        signed_heatmap(ax, means, list(table.index), DARKEST_ACTIVITY, "mean activity (sd)")
        slanted_names(ax, types.categories)
    texts = table["text"].mask(np.diff(kinds, prepend=-1) > 0, table["kind"].str.upper() + "    " + table["text"])
    row_names(ax, texts)
    for text, is_reproducible in zip(ax.get_yticklabels(), table["is_reproducible"], strict=True):
        text.set_color("black" if is_reproducible else "#909090")
    for place in np.flatnonzero(np.diff(kinds)):
        ax.axhline(place + 0.5, color="black", linewidth=0.8)
    return canvas.finish(show, return_fig)


def _top_features(mdata: MuData, key: str, count: int) -> list[str]:
    reference, found = programs_of(mdata, key)
    features = [
        f"{name}:{feature}" if place else feature
        for place, name in enumerate(found.rotation.weights)
        for feature in feature_names(reference, name)
    ]
    top = np.argsort(-found.rotation.stacked, axis=0, kind="stable")[:count]
    return [", ".join(label(features[row], 24) for row in rows) for rows in top.T]
