from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from mudata import MuData

from ..donors.samples import Sets, summed_modalities
from ..io.columns import obs_column, read_batches
from ..io.container import require_mudata
from ..io.names import names
from ..markers.ranking import COLUMNS, ranked, transforms
from ..reference.terms import column_names
from ..runtime.errors import InputError, blames, spell
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.entry import batch_keys, stored_entry, stored_layer


@blames("mdata")
def markers(
    mdata: MuData,
    by: str,
    *,
    batch_key: str | Sequence[str] | None = "auto",
    modalities: str | Sequence[str] | None = None,
    layer: str | Mapping[str, str | None] | None = "auto",
    key: str = "daif",
) -> pd.DataFrame:
    """Rank the features of every modality by how well they mark each cluster.

    A cluster is compared with the other cells of the same batch. All features are read, in one pass, and no
    integration is needed. There is no p-value: clusters that were found in these data differ by construction.

    Parameters
    ----------
    mdata
        Raw counts, in memory, backed or in dask. Other values are compared as they are. It is not changed.
    by
        The obs column of the clusters or cell types. Cells without a value are left out.
    batch_key
        The obs columns of the batches, or None. By default those of the integration, if there is one.
    modalities
        The modalities to rank. By default all that have a matrix, except tags.
    layer
        The layer that holds the data, or None for `X`; one value, or a dict by modality. By default the integration's.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with a row for each cluster, in a column named as `by`, each modality (`what`) and each `feature`. Within
    a cluster and modality, the best come first.

    `contrast`, `effect`
        As in "B vs rest": by how many sd the cluster's mean is higher (Cohen's d). Genes and peaks are taken as shares
        of a cell's counts, and antibodies as logarithms.
    `log2_fold_change`
        Of the counts; NaN for other values.
    `share`, `share_rest`
        The shares of the cluster's cells, and of all others, in which the feature is above zero.
    `mean`
        The cluster's mean, on the scale of the effect.

    Examples
    --------
    >>> table = daif.tl.markers(mdata, "leiden")
    >>> table.groupby(["leiden", "what"], observed=True).head(5)
    >>> daif.pl.markers(table)
    """
    obs_column(require_mudata(mdata), by, "by")
    if by in COLUMNS:
        raise InputError(f"{spell('by')} must differ from the table's {COLUMNS}.", "by")
    entry = stored_entry(mdata, key) or {}
    is_stored = isinstance(batch_key, str) and batch_key == "auto"
    keys = [name for name in batch_keys(entry) if name != by] if is_stored else column_names("batch_key", batch_key)
    codes = [np.zeros(mdata.n_obs, int), *(read_batches(mdata, name)[0] for name in keys)]
    _, first, batches = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)
    labels = names([" and ".join(str(obs_column(mdata, name, "batch_key").iloc[at]) for name in keys) for at in first])
    if isinstance(layer, str) and layer == "auto":
        layer = {name: stored_layer(mdata, entry, name) for name in mdata.mod}
    with visible_log(), running(progress=True):
        sets = Sets.of(mdata, by, batches.ravel(), labels)
        if len(sets.types) < 2:
            raise InputError(f"{by!r} has a single value, so there are no other cells to compare it with.", "by")
        logger.info(f"each of {len(sets.types)} of {by!r} vs the rest" + f", within each of {keys}" * bool(keys))
        parts = [
            ranked(summed, sets, by) for summed in summed_modalities(mdata, sets, modalities, layer, None, transforms)
        ]
    if not parts:
        raise InputError(f"All modalities are tags. Name those to rank in {spell('modalities')}.", "modalities")
    table = pd.concat(parts, ignore_index=True)
    table["what"] = pd.Categorical(table["what"], table["what"].unique())
    return table.sort_values(by, kind="stable", ignore_index=True)
