from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData
from numpy import ndarray

from ..get._reading import modality_with_factors, read_activities
from ..io.columns import find_column, find_feature, obs_keys, read_feature
from ..io.container import require_mudata
from ..io.names import examples
from ..reference.normalising import SCALES, Normaliser
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ..storage.entry import any_entry, held_name
from ._canvas import Canvas, Drawn, given_axes
from ._coloring import numbers_or_labels
from ._colors import category_colors
from ._embedding import coordinates, on_reference, point_size, scatter
from ._public import public_plot
from ._results import one_or_several, result_entry
from ._text import label


@public_plot
def umap(
    mdata: MuData,
    color: str | Sequence[str] | None = None,
    *,
    reference: MuData | None = None,
    modality: str | None = None,
    cluster: int | None = None,
    layer: str | None = None,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    **kwargs: Any,
) -> Drawn:
    """Plot a UMAP of the joint embedding, or of the factors of one modality or one fusion cluster.

    The coordinates are computed on first use, with scanpy's defaults, and kept in the slot named below. To choose
    other parameters, put your own there. A view keeps none. `X_umap`, the neighbour graph and the stored colours are
    never changed.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate` or :func:`~daif_sc.tl.project`.
    color
        Obs columns (`"cell_type"`, `"rna:leiden"`), programs or features (`"CD4"`, `"adt:CD4"`), one panel for each.
        A name is looked up in that order. Categories take their colours from `.uns["<column>_colors"]`.
    reference
        The MuData that `mdata` was projected onto. Its UMAP stays as it is, and is drawn in grey under the query,
        whose cells go among their nearest reference cells. A novel cell does too, so colour by `"daif_novelty"`.
    modality
        Use only this modality's factors and cells. Names in `color` are then looked up in it first.
    cluster
        Use only this fusion cluster's factors, and the cells that have one of its modalities.
    layer
        A layer whose features are drawn as they are. By default they are on the scale of
        :func:`get.normalized <daif_sc.get.normalized>`, which the colour bar names.
    {key}
    ax
        The axes to draw into, one for each `color`; a new figure by default.
    {show}
    **kwargs
        Passed to :func:`scanpy.pl.embedding` for each panel, such as `size`, `cmap`, `vmax` or `legend_loc`.

    {returns_panels}
    The coordinates are in

    `.obsm["X_daif_umap"]`
        For the joint embedding.
    `[modality].obsm["X_daif_umap"]`
        For one modality.
    `.obsm["X_daif_umap_cluster0"]`
        For one fusion cluster; NaN for the cells that have none of its modalities.
    `.obsm["X_daif_umap_reference"]`
        With `reference`; and likewise for a modality or a cluster. These are computed on every call.

    Examples
    --------
    >>> daif.pl.umap(mdata, ["cell_type", "adt:CD4"], vmax="p99")
    """
    entry, scope, held = result_entry(mdata, key), "", None
    if modality is not None and cluster is not None:
        raise InputError("Give either `modality` or `cluster`, not both.")
    if modality is not None:
        if (held := held_name(mdata, key, modality_with_factors(entry, modality))) not in mdata.mod:
            raise InputError(f"This MuData lacks the modality {modality!r}; it has {list(mdata.mod)}.")
        scope = label(modality, 24)
    if cluster is not None:
        cluster, known = whole_number("cluster", cluster, 0), np.unique(entry["factor_cluster"]).tolist()
        if cluster not in known:
            raise InputError(f"`cluster` must be one of the fusion clusters {known}; got {cluster}.", "cluster")
        scope = f"cluster {cluster}"
    keys = [] if color is None else one_or_several("color", color)
    normaliser = cache(partial(Normaliser.of, mdata, layer="auto", key=key))
    panels = [(label(name), *_read(mdata, name, held, layer, normaliser, key)) for name in keys]
    panels = panels or [("", None, None, "")]
    titles = kwargs.pop("title", None)
    titles = [panel[0] for panel in panels] if titles is None else one_or_several("title", titles)
    if len(titles) != len(panels):
        raise InputError(
            f"`title` must have one entry for each of the {len(panels)} panels; it has {len(titles)}.", "title"
        )
    if ax is not None:
        given_axes(ax, len(panels))  # Refuse before the UMAP is computed.
    background = None
    if reference is None or reference is mdata:
        points = coordinates(mdata, entry, key, modality, cluster)
    else:
        _check_reference(reference, entry, key, modality)
        points, background = on_reference(mdata, reference, entry, key, modality, cluster)

    canvas = Canvas(ax, len(panels), size=(3.8, 3.8))
    for panel, title, (_, values, colors, scale) in zip(canvas.axes, titles, panels, strict=True):
        if background is not None:
            (x, y), size = background.T, point_size(len(background))
            panel.scatter(x, y, s=size, c="#dcdcdc", marker=".", linewidths=0, rasterized=len(x) > 5000)
            kwargs = kwargs if "s" in kwargs else {"size": max(min(size, point_size(len(points))), 8)} | kwargs
        scatter(panel, points, values, colors, scale, title=title, **kwargs)
        if scope:
            panel.set(xlabel=f"UMAP1 ({scope})", ylabel=f"UMAP2 ({scope})")
    return canvas.finish(show, return_fig)


def _check_reference(reference: MuData, entry: Mapping[str, Any], key: str, modality: str | None) -> None:
    if any_entry(require_mudata(reference, "reference"), key)["model_id"] != entry["model_id"]:
        raise InputError(
            "The cells were not projected onto this `reference`. Run `tl.project` with it first.", "reference"
        )
    if not reference.n_obs:
        raise InputError("The `reference` has no cells to draw. Leave it out for a UMAP of the query.", "reference")
    if modality is not None and modality not in reference.mod:
        raise InputError(f"The `reference` lacks the modality {modality!r}; it has {list(reference.mod)}.", "reference")


def _read(
    mdata: MuData, name: str, modality: str | None, layer: str | None, normaliser: Callable[[str], Normaliser], key: str
) -> tuple[pd.Categorical | ndarray, list[str] | None, str]:
    """The values that a name in `color` stands for, the colours of their categories, and the name of their scale."""
    if modality is not None and name in mdata.mod[modality].obs.columns:
        name = f"{modality}:{name}"
    column, scale = find_column(mdata, name), ""
    if column is None and name in any_entry(mdata, key).get("programs", pd.DataFrame()).index:
        column, scale = read_activities(mdata, key)[name], "activity (sd)"
    if column is None:
        holders = [m for m, adata in mdata.mod.items() if {name, name.removeprefix(f"{m}:")} & set(adata.var_names)]
        if not holders:
            raise InputError(_unknown(mdata, name), "color")
        holder, feature = find_feature(mdata, name, modality if modality in holders else None)
        if layer is None:
            column, scale = normaliser(holder).feature(mdata, feature), SCALES[normaliser(holder).assay]
        else:
            column, scale = read_feature(mdata, holder, feature, layer), label(layer)
    values = numbers_or_labels(column)
    return values, None if isinstance(values, ndarray) else category_colors(mdata, name, values.categories), scale


def _unknown(mdata: MuData, name: str) -> str:
    columns = obs_keys(mdata)
    features = [str(feature) for adata in mdata.mod.values() for feature in adata.var_names]
    close = get_close_matches(name, columns + features)
    return (
        f"`color`: {name!r} is neither an obs column nor a feature of {list(mdata.mod)}. "
        + (f"Close to it: {examples(close)}. " if close else "")
        + f"The columns are: {examples(columns, 30) or 'none'}."
    )
