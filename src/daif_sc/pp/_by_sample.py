from __future__ import annotations

from collections.abc import Mapping, Sequence

from mudata import MuData

from ..donors.pooling import pool
from ..io.container import require_mudata
from ..runtime.arguments import whole_number
from ..runtime.errors import blames
from ..runtime.log import visible_log
from ..runtime.threads import running


@blames("mdata")
def by_sample(
    mdata: MuData,
    groups: str,
    by: str,
    *,
    modalities: str | Sequence[str] | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    min_cells: int | None = None,
    min_samples: int | None = None,
    like: MuData | None = None,
) -> MuData:
    """Turn cells into a MuData with a row for each donor, and a modality for each cell type and assay.

    :func:`~daif_sc.tl.integrate` takes the result with no argument, and a modality is what PyDESeq2 needs. Each matrix
    is read once, and sparse data stays sparse. See :doc:`/comparison`.

    Parameters
    ----------
    mdata
        Raw counts or normalised data, in memory, backed or in dask. It is not changed.
    groups
        The obs column of the donors or samples.
    by
        The obs column of the cell types. Cells that lack a value in either column are left out.
    modalities
        The modalities to sum. By default all that have a matrix, except tags.
    layer
        The layer that holds the data, or None for `X`; one value, or a dict by modality.
    min_cells
        A donor with fewer cells of a type lacks that type's modalities. The default is 10, or that of `like`.
    min_samples
        A modality that fewer donors have is left out. The default is the 10 that `integrate` needs; or 1 with `like`,
        and in a study of under 10 donors.
    like
        An earlier result. New patients get its modalities and `min_cells`, as :func:`~daif_sc.tl.predict` needs.

    Returns
    -------
    A MuData with

    `["NK_rna"]`, ...
        A type's summed counts, or the means of data that are not counts.
    `["shares"]`
        Each type's share of the donor's cells, and their number in `.layers["n_cells"]`.
    `.obs`
        The columns that are constant within every donor.

    Examples
    --------
    >>> samples = daif.pp.by_sample(mdata, "donor", by="cell_type")
    >>> daif.tl.integrate(samples)
    >>> daif.tl.fit_predictor(samples, "condition")
    >>> patients = daif.pp.by_sample(query, "donor", by="cell_type", like=samples)
    >>> daif.tl.predict(patients, samples)
    """
    for argument, value in {"min_cells": min_cells, "min_samples": min_samples}.items():
        if value is not None:
            whole_number(argument, value, 1)
    like = None if like is None else require_mudata(like, "like")
    with visible_log(), running(progress=True):
        return pool(require_mudata(mdata), groups, by, modalities, layer, min_cells, min_samples, like)
