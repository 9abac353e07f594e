"""UMAP coordinates of the factors, and scanpy's scatter plot of them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData
from numpy import ndarray
from sklearn.neighbors import NearestNeighbors

from ..io.container import cell_positions
from ..io.names import names
from ..runtime.errors import InputError
from ..runtime.log import logger, visible_log
from ..storage.entry import held_name
from ._canvas import colorbar
from ._colors import MAX_COLORS, scanpy_pl
from ._text import labels

NEIGHBORS = 15
MIN_CELLS = 5
# Up to here the exact search takes less time than compiling the approximate one.
MAX_EXACT_CELLS = 50_000
MAX_POINT_SIZE = 80


def coordinates(
    mdata: MuData, entry: Mapping[str, Any], key: str, modality: str | None = None, cluster: int | None = None
) -> ndarray:
    """The UMAP of all factors, or of one modality's or one cluster's. It is NaN for cells that these do not cover."""
    holder = mdata if modality is None else mdata.mod[held_name(mdata, key, modality)]
    slot = f"X_{key}_umap" + ("" if cluster is None else f"_cluster{cluster}")
    if slot in holder.obsm:
        points = np.asarray(holder.obsm[slot], dtype=np.float32)
        if points.ndim != 2 or points.shape[1] < 2:
            raise InputError(f"obsm[{slot!r}] must have two columns; it has shape {points.shape}. Remove it.")
    else:
        factors, rows = _factors(mdata, entry, key, modality, cluster)
        points = np.full((len(factors), 2), np.nan, np.float32)
        points[rows] = _layout(factors[rows])
        if not (mdata.is_view or holder.is_view):
            holder.obsm[slot] = points
    return _for_all_cells(mdata, key, modality, points[:, :2])


def _for_all_cells(mdata: MuData, key: str, modality: str | None, points: ndarray) -> ndarray:
    if modality is None:
        return points
    everywhere = np.full((mdata.n_obs, 2), np.nan, np.float32)
    everywhere[cell_positions(mdata, held_name(mdata, key, modality))] = points
    return everywhere


def _factors(
    mdata: MuData, entry: Mapping[str, Any], key: str, modality: str | None, cluster: int | None
) -> tuple[ndarray, ndarray]:
    """The columns of the joint embedding to lay out, for the modality's cells or all; and the rows that count."""
    if f"X_{key}" not in mdata.obsm:
        raise InputError(f"obsm['X_{key}'] has been removed. Run `tl.integrate` or `tl.project` again.")
    factors, owners = np.asarray(mdata.obsm[f"X_{key}"]), names(entry["factor_modality"])
    if modality is not None:
        factors = factors[cell_positions(mdata, held := held_name(mdata, key, modality))][:, owners == modality]
        if not np.asarray(entry["factor_weight"])[owners == modality].any():  # Tags have no weight.
            factors = np.asarray(mdata.mod[held].obsm[f"X_{key}"])
    rows = np.isfinite(factors).all(1)
    if cluster is None:
        return factors, rows
    columns = np.asarray(entry["factor_cluster"]) == cluster
    if not np.asarray(entry["factor_weight"])[columns].any():
        raise InputError(f"Cluster {cluster} has no weight in the embedding. Plot its `modality`.", "cluster")
    # Cells without any of the cluster's modalities all sit at the prior's mean, and would pass for a type.
    measured = np.zeros(mdata.n_obs, bool)
    for name in {held_name(mdata, key, owner) for owner in set(owners[columns])} & mdata.mod.keys():
        measured[cell_positions(mdata, name)] = True
    return factors[:, columns], rows & measured


def on_reference(
    query: MuData, reference: MuData, entry: Mapping[str, Any], key: str, modality: str | None, cluster: int | None
) -> tuple[ndarray, ndarray]:
    """The query's coordinates on the reference's UMAP, and the reference's own."""
    background = coordinates(reference, entry, key, modality, cluster)
    known, is_known = _factors(reference, entry, key, modality, cluster)
    places = background if modality is None else background[cell_positions(reference, modality)]
    is_known &= np.isfinite(places).all(1)
    factors, rows = _factors(query, entry, key, modality, cluster)
    points = np.full((len(factors), 2), np.nan, np.float32)
    if rows.any():
        points[rows] = _among(factors[rows], known[is_known], places[is_known])
    holder = query if modality is None else query.mod[held_name(query, key, modality)]
    if not (query.is_view or holder.is_view):
        holder.obsm[f"X_{key}_umap{'' if cluster is None else f'_cluster{cluster}'}_reference"] = points
    return _for_all_cells(query, key, modality, points), background


def _among(factors: ndarray, known: ndarray, places: ndarray) -> ndarray:
    """The geometric median of the neighbours' places. Their mean could fall in the void between two islands."""
    distances, nearest = NearestNeighbors(n_neighbors=min(NEIGHBORS, len(known))).fit(known).kneighbors(factors)
    beyond = distances - distances[:, :1]
    around, closeness = places[nearest], np.exp(-2 * beyond / (beyond.mean(1, keepdims=True) + 1e-12))
    points = around[:, 0]
    for step in range(8):
        apart = np.linalg.norm(around - points[:, None], axis=2)
        weight = closeness / (apart + 0.02 * places.std() + 1e-12 if step else 1)
        points = np.einsum("ik,ikd->id", weight, around) / weight.sum(1, keepdims=True)
    return points


class _ApproximateNeighbors:
    """pynndescent's search as scanpy 1.11 needs it: in a sparse matrix, not an array, and the nearest first."""

    def get_params(self) -> dict[str, Any]:
        return {"n_neighbors": NEIGHBORS}

    def fit_transform(self, factors: ndarray) -> sp.csr_matrix:
        from pynndescent import NNDescent  # Compiles for seconds when it is imported.

        indices, distances = NNDescent(factors, n_neighbors=NEIGHBORS, random_state=0).neighbor_graph
        starts = np.arange(0, indices.size + 1, NEIGHBORS)
        return sp.csr_matrix((distances.ravel(), indices.ravel(), starts), shape=(len(factors), len(factors)))


def _layout(factors: ndarray) -> ndarray:
    count = len(factors)
    if count < MIN_CELLS:
        raise InputError(f"A UMAP needs at least {MIN_CELLS} cells with these factors, and there are {count}.")
    with visible_log():
        logger.info(f"computing a UMAP of {count} cells")
    adata = AnnData(np.array(factors, dtype=np.float32, order="C"))
    transformer = "sklearn" if count <= MAX_EXACT_CELLS else _ApproximateNeighbors()
    # `n_pcs=0` takes X as it is in every version of scanpy, whereas `use_rep` is deprecated in 1.13.
    sc.pp.neighbors(adata, n_neighbors=min(NEIGHBORS, count - 1), n_pcs=0, transformer=transformer)
    with warnings.catch_warnings():
        # Well-separated cell types are the hoped-for case, and the spectral start copes with them.
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        sc.tl.umap(adata)
    return adata.obsm["X_umap"]


def point_size(count: int) -> float:
    """scanpy's own suits thousands of cells, and lets a few dozen samples cover each other."""
    return min(120_000 / max(count, 1), MAX_POINT_SIZE)


def scatter(
    ax: Axes,
    points: ndarray,
    values: pd.Categorical | ndarray | None,
    colors: list[str] | None,
    unit: str,
    **options: Any,
) -> None:
    """Draw the cells that have coordinates. `colors` are for labels, `unit` for numbers, `options` for scanpy."""
    rows = np.isfinite(points).all(1)
    adata = AnnData(obs=pd.DataFrame(index=np.flatnonzero(rows).astype(str)))
    adata.obsm["X_umap"] = points[rows]
    defaults: dict[str, Any] = {"size": point_size(adata.n_obs), "colorbar_loc": None}
    if isinstance(values, pd.Categorical):
        shown = dict(zip(values.categories, labels(values.categories), strict=True))
        present = values[rows].remove_unused_categories()
        adata.obs["color"] = present.rename_categories(shown)
        color_of = dict(zip(shown, colors or (), strict=True))
        adata.uns["color_colors"] = [color_of[name] for name in present.categories]
        defaults |= {"na_in_legend": "NA" not in shown, "legend_fontsize": "small"}
        if len(present.categories) > MAX_COLORS:
            defaults["legend_loc"] = "none"
        if (groups := options.get("groups")) is not None:
            options["groups"] = [shown.get(str(g), g) for g in ([groups] if isinstance(groups, str) else groups)]
        if isinstance(options.get("palette"), Mapping):
            options["palette"] = {shown.get(str(name), name): color for name, color in options["palette"].items()}
    elif values is not None:
        adata.obs["color"] = values[rows]
    first = len(ax.collections)
    if "s" in options:
        del defaults["size"]
    scanpy_pl.embedding(
        adata, "umap", color=None if values is None else "color", ax=ax, show=False, **defaults | options
    )
    if isinstance(values, ndarray) and "colorbar_loc" not in options:
        colorbar(ax, ax.collections[first:][-1], unit)
