from __future__ import annotations

import warnings

from anndata import read_h5ad
from mudata import MuData

from ..io.container import assemble
from ..readers.cellranger import split_by_type
from ._fetching import fetch

_FILE = "PYangLab/M3/1f4eb7fd52c19d280121ce777724decb87ea8b42/src/m3/datasets/_data/liu_demo.h5ad"
_SHA256 = "998bac96dfa205e7d4e06faced7de5945bc87ef83028d170fff77ef2d6a4cc77"
_COLUMNS = {
    "Batch": "batch",
    "Donor": "donor",
    "cond_group": "condition",
    "sample_id": "sample",
    "Age_interval": "age",
    "mergedcelltype": "cell_type_fine",
}
CREDIT = "Liu et al. (2021), Cell 184:1836; as subsampled and labelled for PYangLab/M3 (MIT)"


def covid() -> MuData:
    """Real CITE-seq of blood from 30 severe cases of COVID-19 and 13 controls: counts of 1,000 genes (`rna`) and 192
    antibodies (`adt`) in 30,534 cells.

    `obs` has the `batch`, `donor`, `sample`, `condition` and `age`, and the published labels in `cell_type_fine`. Those
    differ between the batches, so `cell_type` joins naive with memory cells, and the two kinds of gamma-delta T cells.
    The cells are a subsample, whose shares of types may not be the blood's. The 31 MB are fetched once, as in
    :func:`teaseq`.

    Please cite Liu et al. (2021), Cell 184:1836. The file is that of the repository PYangLab/M3, under the MIT licence.
    """
    path = fetch(_FILE, _SHA256)
    with warnings.catch_warnings(action="ignore"):  # Of the antibodies that are named as their genes.
        adata = read_h5ad(path)
        obs, adata.obs = adata.obs[list(_COLUMNS)].rename(columns=_COLUMNS), adata.obs[[]]
        mdata = assemble(split_by_type(adata))
    coarse = obs["cell_type_fine"].astype(str).str.replace("_(Naive|Mem)$", "", regex=True).replace("T_Vd2", "T_gd")
    for column, values in {"cell_type": coarse, **obs}.items():
        mdata.obs[column] = values.astype(object).astype("category")
    mdata.uns["credit"] = CREDIT
    return mdata
