from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from mudata import MuData
from numpy import ndarray

from ..get._reading import feature_names, locate_factor, marked, read_factors
from ..reference.rereading import features_of, read_cells
from ..runtime.errors import InputError
from ..stats.groups import group_means
from ..storage.entry import load_reference
from ..storage.reference import Reference
from ._canvas import Canvas, Drawn
from ._coloring import Coloring
from ._grids import signed_heatmap
from ._public import public_plot
from ._results import largest_loadings, reference_entry
from ._text import label

MAX_CELLS = 5000
MAX_BINS = 250
DARKEST_Z = 2.5


@public_plot
def heatmap(
    mdata: MuData,
    factor: str,
    color: str | None = None,
    *,
    n_features: int = 20,
    denoise: bool = False,
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the features with the largest loadings on a factor, across cells in the order of that factor.

    Values are normalised, free of batch effects, and standardised by feature. Up to 5,000 cells are taken evenly along
    the factor, and neighbours are averaged into at most 250 columns. A missing value is what the factors imply.

    Parameters
    ----------
    {reference}
    factor
        A name such as `"rna_0"`.
    color
        An obs column, for a strip above the cells.
    n_features
        The most features to show.
    denoise
        Show what the factors imply instead of what was measured. This does not read the matrix.
    {key_ax_show}

    {returns}
    """
    modality, index = locate_factor(entry := reference_entry(mdata, key), factor, "factor")
    coloring = None if color is None else Coloring.of(mdata, color, "color")
    reference, factors = load_reference(mdata, key), read_factors(mdata, key)[modality].to_numpy()
    loadings = reference.model.modalities[modality].loadings
    top = largest_loadings(loadings[:, index], n_features)
    if not len(cells := _along(factors[:, index])):
        raise InputError(f"No cell has the modality {modality!r}, which {factor!r} belongs to.", "factor")
    values = factors[cells] @ loadings[top].T
    if not denoise:
        _put_measured(values, mdata, reference, modality, top, cells, factors[cells])
    values = (values - values.mean(0)) / np.maximum(values.std(0), 1e-12)
    columns = group_means(values, np.arange(len(cells)) * min(len(cells), MAX_BINS) // len(cells))
    canvas = Canvas(ax, size=(5.5, float(np.clip(0.18 * len(top), 1.5, 40))))
    ax = canvas.ax

    signed_heatmap(ax, columns.T, list(feature_names(reference, modality)[top]), DARKEST_Z, "z-score")
    ax.set_xticks([])
    ax.set_xlabel(f"{len(cells):,} cells, from low to high {label(marked(entry, factor))}")
    if coloring is not None:
        _strip(ax, coloring, cells)
    return canvas.finish(show, return_fig)


def _along(factor: ndarray) -> ndarray:
    order = np.argsort(factor, kind="stable")[: np.isfinite(factor).sum()]
    return order[np.linspace(0, len(order) - 1, min(len(order), MAX_CELLS)).round().astype(int)]


def _put_measured(
    values: ndarray, mdata: MuData, reference: Reference, modality: str, top: ndarray, cells: ndarray, factors: ndarray
) -> None:
    """Overwrite the implied `values` (cells, top) of the features that the MuData still has."""
    try:
        found = features_of(read_cells(mdata, reference, cells, [modality]), reference, modality, cells, factors)
    except InputError as error:
        raise InputError(f"The values of {modality!r} cannot be read again, so pass `denoise=True`. {error}") from error
    if found is not None:
        _, rows, columns = np.intersect1d(top, found.whitened.features, return_indices=True)
        values[:, rows] = found.values(columns)


def _strip(ax: Axes, coloring: Coloring, cells: ndarray) -> None:
    height = 0.2 * ax.figure.dpi / ax.bbox.height
    strip = ax.inset_axes((0, 1 + height / 4, 1, height))
    strip.imshow(coloring.rgba(cells)[None], aspect="auto", interpolation="nearest")
    strip.set_xticks([])
    strip.set_yticks([0], [label(coloring.name)], size="small")
    strip.grid(False)
    if coloring.categories:
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1 + 1.5 * height)}
        longest = max(len(label(name)) for name in coloring.categories)
        ax.legend(
            handles=coloring.handles(), ncols=max(1, 70 // (longest + 8)), frameon=False, fontsize="small", **place
        )
    else:
        scale = ax.inset_axes((0.7, 1 + 1.75 * height, 0.3, height / 2))
        ax.figure.colorbar(ScalarMappable(coloring.norm, "viridis"), cax=scale, location="top")
        scale.tick_params(labelsize="small")
