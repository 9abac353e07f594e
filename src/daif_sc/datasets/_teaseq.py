from __future__ import annotations

import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData

from ..io.container import assemble
from ..io.names import names
from ._fetching import fetch

_FOLDER = "PYangLab/Matilda/3125eb6e1a7c4e8b496c42dbfd8c5dc5350516c8/data/TEAseq"
_FILES = {
    "train_rna.h5": "9900d20e98ed95161c6014fa5d29b129cc0c56a20375fe82c00fe2c48410839e",
    "train_adt.h5": "c271c755a4eb8a2bfa249f0cde001bee22e5b2ac87ed215e2e03c751a0b29905",
    "train_cty.csv": "9ef102307223cdbafe74f985c4d3026d10a4ded7089d6e0e3f1cef8dcc8211bc",
}
CREDIT = "Swanson et al. (2021), eLife 10:e63632; as prepared and labelled for PYangLab/Matilda (Apache-2.0)"


def teaseq() -> MuData:
    """Real TEA-seq of blood: counts of 9,855 genes (`rna`) and 46 antibodies (`adt`) in 1,262 cells, without the peaks.

    `obs["cell_type"]` has the published labels. The 3 MB are fetched once, into the folder that the environment
    variable `DAIF_CACHE` names, or else into the user's cache.

    Please cite Swanson et al. (2021), eLife 10:e63632. The files are those of the repository PYangLab/Matilda, under
    the Apache-2.0 licence. `uns["credit"]` says so too.
    """
    *matrices, labels = (fetch(f"{_FOLDER}/{name}", sha256) for name, sha256 in _FILES.items())
    modalities = {}
    for name, path in zip(("rna", "adt"), matrices, strict=True):
        with h5py.File(path) as file:
            obs, var = (
                pd.DataFrame(index=names(file[f"matrix/{axis}"].asstr()[:])) for axis in ("barcodes", "features")
            )
            modalities[name] = AnnData(sp.csr_matrix(file["matrix/data"][:].T, dtype=np.float32), obs, var)
    mdata = assemble(modalities)
    mdata.obs["cell_type"], mdata.uns["credit"] = pd.Categorical(names(pd.read_csv(labels)["x"])), CREDIT
    return mdata
