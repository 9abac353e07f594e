from __future__ import annotations

import pandas as pd
from mudata import MuData

from ..io.container import require_mudata
from ..runtime.arguments import one_of
from ..runtime.errors import blames
from ._reading import feature_names, program_table, programs_of


@blames("mdata")
def programs(mdata: MuData, modality: str | None = None, *, key: str = "daif") -> pd.DataFrame:
    """Get the table of the programs, or their weights in one modality.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`tl.programs <daif_sc.tl.programs>`. For the table, a query of one will do.
    modality
        The modality whose weights to get, instead of the table.
    key
        The `key_added` of the integration.

    Returns
    -------
    A row for each program, which is named for its top features. With a `modality` the columns are the features that the
    model uses, as decoupler's methods take them. Otherwise they are

    `kind`
        `"cell type"`, `"activity"` across types, or `"technical"`.
    `share`
        Its share of the variance that all the programs explain.
    `reproducibility`, `is_reproducible`
        The cosine between its weights in two halves of the data that were fitted apart, and whether that is enough.

    Examples
    --------
    >>> daif.get.programs(mdata).query("is_reproducible and kind == 'activity'")
    >>> scores, p_adjusted = decoupler.mt.ulm(daif.get.programs(mdata, "rna"), gene_sets)
    """
    table = program_table(require_mudata(mdata), key)
    if modality is None:
        return table
    reference, found = programs_of(mdata, key)
    weights = found.rotation.weights[one_of("modality", modality, list(found.rotation.weights))]
    return pd.DataFrame(weights.T, table.index, pd.Index(feature_names(reference, modality), copy=True), copy=True)
