"""The usual scanpy and muon pipelines."""

from __future__ import annotations

import io
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import muon
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray
from sklearn.decomposition import PCA

from .data import bare, dense

RANK = 30
GENES = 2000
PEAKS = 8000
CLIP = 10


def standardise(assay: str, adata: AnnData) -> ndarray:
    """Normalise counts, select features, and give clipped z-scores with gaps at the mean. May change `adata`."""
    counts = sp.issparse(adata.X) and np.array_equal(adata.X.data, np.round(adata.X.data))
    if assay == "atac":
        cells_per_peak = np.asarray((adata.X > 0).sum(axis=0)).ravel()
        adata = adata[:, np.argsort(-cells_per_peak, kind="stable")[:PEAKS]].copy()
    if counts and assay == "adt":
        adata.X = np.log1p(dense(adata.X))
        adata.X -= adata.X.mean(axis=1)[:, None]
    elif counts:
        sc.pp.filter_genes(adata, min_cells=10)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    if assay == "rna" and adata.n_vars > GENES:
        sc.pp.highly_variable_genes(adata, n_top_genes=GENES, subset=True)
    values = dense(adata.X)
    centre, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    varying = sd > 0
    scores = (values[:, varying] - centre[varying]) / sd[varying]
    return np.nan_to_num(scores).clip(-CLIP, CLIP).astype(np.float32)


def prepare(mdata: MuData) -> dict[str, ndarray]:
    """Each modality as the peers get it."""
    return {name: standardise(name, adata) for name, adata in bare(mdata).items()}


def components(x: ndarray, rank: int = RANK) -> ndarray:
    return PCA(n_components=min(rank, x.shape[1] - 1), random_state=0).fit_transform(x)


def joined_pca(modalities: dict[str, ndarray], rank: int = RANK) -> ndarray:
    return side_by_side([components(x, rank) for x in modalities.values()])


def side_by_side(scores: list[ndarray]) -> ndarray:
    """Each modality's components, with a total variance of 1."""
    return np.hstack([own / np.sqrt(own.var(axis=0).sum()) for own in scores])


def mofa(modalities: dict[str, ndarray], rank: int = RANK) -> ndarray:
    """The factors of MOFA+."""
    mdata = _as_mudata(modalities)
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        settings = {"likelihoods": "gaussian", "use_var": None, "use_float32": True, "seed": 0}
        muon.tl.mofa(mdata, n_factors=rank, outfile=str(Path(folder, "mofa.hdf5")), **settings)
    return mdata.obsm["X_mofa"]


def wnn(modalities: dict[str, ndarray]) -> sp.csr_matrix:
    """The distances of muon's weighted nearest-neighbour graph."""
    mdata = _as_mudata(modalities)
    for name, x in modalities.items():
        mdata[name].obsm["X_pca"] = components(x)
        sc.pp.neighbors(mdata[name], n_neighbors=20, use_rep="X_pca")
    muon.pp.neighbors(mdata)
    return sp.csr_matrix(mdata.obsp["distances"])


def _as_mudata(modalities: dict[str, ndarray]) -> MuData:
    def features(name: str) -> pd.DataFrame:
        return pd.DataFrame(index=[f"{name}{column}" for column in range(modalities[name].shape[1])])

    return MuData({name: AnnData(x.copy(), var=features(name)) for name, x in modalities.items()})
