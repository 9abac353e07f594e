from __future__ import annotations

import numpy as np
from anndata import AnnData
from mudata import MuData

from ..io.container import read_matrix, require_mudata
from ..reference.normalising import Normaliser
from ..runtime.arguments import one_of
from ..runtime.errors import blames
from ..runtime.threads import running


@blames("mdata")
def normalized(mdata: MuData, modality: str, *, layer: str | None = "auto", key: str = "daif") -> AnnData:
    """A modality on the model's scale, with all its features, for scanpy's own tools and plots.

    Counts get the recipe of :doc:`/input`, and other values stay as they are. Batch effects are not removed. A query,
    or data that has not been integrated, is scaled to its own median depth.

    Parameters
    ----------
    mdata
        In memory, backed or in dask. It is not changed.
    modality
        The name of the modality.
    layer
        The layer that holds the data, or None for `X`. By default the one that the integration read.
    key
        The `key_added` of the integration.

    Returns
    -------
    A new AnnData in memory, whose `X` is sparse unless the modality's is a dense array. It has the modality's `var`
    and `obs`, and for its cells the MuData's obs columns and embeddings.

    Examples
    --------
    >>> rna = daif.get.normalized(mdata, "rna")
    >>> sc.tl.score_genes(rna, ["ISG15", "IFI6", "MX1"], score_name="interferon")
    """
    one_of("modality", modality, list(require_mudata(mdata).mod))
    with running():
        normaliser = Normaliser.of(mdata, modality, layer, key)
        x, source, adata = normaliser.matrix(), normaliser.source, mdata.mod[modality]
    is_dense = isinstance(read_matrix(mdata, modality, normaliser.layer), np.ndarray)
    obs = mdata.obs.iloc[source.cells]
    obs = obs.loc[:, [not str(name).startswith(f"{modality}:") for name in obs]]
    obs = obs.assign(**{str(name): adata.obs[name].array for name in adata.obs.columns if name not in obs})
    result = AnnData(x.toarray() if is_dense else x, obs.copy(), source.var.copy())
    for name, values in mdata.obsm.items():
        if name.startswith("X_") and isinstance(values, np.ndarray):
            result.obsm[name] = values[source.cells]
    if normaliser.assay != "none":
        result.uns["log1p"] = {"base": None}
    return result
