from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from mudata import MuData

from ..get._reading import feature_names, locate_factor, marked, modality_with_factors
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError
from ..storage.entry import load_reference
from ._canvas import Canvas, Drawn, plain, row_names
from ._colors import BLUE, RED
from ._public import public_plot
from ._results import largest_loadings, reference_entry
from ._text import label, labels


@public_plot
def loadings(
    mdata: MuData,
    modality: str,
    factor: int | str = 0,
    *,
    n_features: int = 20,
    key: str = "daif",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the features with the largest loadings on one factor, of either sign.

    The values are those of `[modality].varm["daif_loadings"]`. They are read from the stored model, so features that
    were removed from the MuData since are still shown.

    Parameters
    ----------
    {reference}
    modality
        The modality that the factor belongs to.
    factor
        A column of `[modality].obsm["X_daif"]`, counted from 0; or its name, such as `"rna_0"`.
    n_features
        The most features to show.
    {key_ax_show}

    {returns}
    """
    modality_with_factors(entry := reference_entry(mdata, key), modality)
    if isinstance(factor, str):
        owner, factor = locate_factor(entry, factor, "factor")
        if owner != modality:
            raise InputError(f"'{owner}_{factor}' is a factor of {owner!r}, not of {modality!r}.", "factor")
    reference = load_reference(mdata, key)
    fitted = reference.model.modalities[modality]
    if whole_number("factor", factor, 0) >= fitted.rank:
        raise InputError(
            f"Modality {modality!r} has rank {fitted.rank}: `factor` must be 0 to {fitted.rank - 1}; got {factor}."
        )
    values = (fitted.loadings / fitted.loading_scale)[:, factor]
    top = largest_loadings(values, n_features)
    canvas = Canvas(ax, size=(3.4, float(np.clip(0.2 * len(top), 1.2, 40))))
    ax = canvas.ax

    ax.barh(range(len(top)), values[top], color=[RED if value > 0 else BLUE for value in values[top]])
    ax.axvline(0, color="black", linewidth=0.8)
    row_names(ax, labels(feature_names(reference, modality)[top]))
    ax.set(ylim=(len(top) - 0.3, -0.7), xlabel="loading", title=label(marked(entry, f"{modality}_{factor}"), 32))
    plain(ax)
    return canvas.finish(show, return_fig)
