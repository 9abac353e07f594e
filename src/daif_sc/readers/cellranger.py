"""Cell Ranger's matrices, and a modality for each type of feature."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ..io.names import examples
from ..runtime.errors import InputError
from ..runtime.log import logger, warn
from .grid import read_grid
from .hdf5 import read_as
from .mtx import read_mtx
from .peaks import attach
from .runs import atac_files, find_matrices, matrix_files, positions_beside, sample_sheet

MODALITIES = {
    "gene expression": "rna",
    "peaks": "atac",
    "antibody capture": "adt",
    "multiplexing capture": "cmo",
    "crispr guide capture": "crispr",
    "antigen capture": "antigen",
}


def _read_matrix(place: Path) -> AnnData:
    if place.is_dir():
        return read_mtx(*matrix_files(place))
    import scanpy as sc

    adata = sc.read_10x_h5(place, gex_only=False)
    if "feature_types" not in adata.var:
        adata.var["feature_types"] = "Gene Expression"
    return adata


def _join(path: Path, samples: dict[str, AnnData]) -> AnnData:
    """The samples of a `multi` run share a well and a reference, so barcodes do not recur and features are alike."""
    (first, model), *others = samples.items()
    fix = f"Give the folder of one sample, such as per_sample_outs/{first}."
    for name, adata in others:
        if not adata.var.equals(model.var):
            raise InputError(f"{path}: the samples {first!r} and {name!r} have different features. {fix}")
    obs = pd.concat([adata.obs for adata in samples.values()])
    if obs.index.has_duplicates:
        raise InputError(f"{path}: the barcodes {examples(obs.index[obs.index.duplicated()], 2)} recur. {fix}")
    obs["sample"] = pd.Categorical(np.repeat(list(samples), [adata.n_obs for adata in samples.values()]))
    logger.info(f"{path}: joined the {len(samples)} samples {examples(list(samples))}; the column 'sample' has them")
    return AnnData(sp.vstack([adata.X for adata in samples.values()], format="csr"), obs, model.var)


def _name_samples(adata: AnnData, sheet: Path) -> None:
    """`aggr` ends each barcode with the number of its sample's row. A bad sheet only costs the column."""
    try:
        grid = read_grid(sheet, None)
    except InputError as error:
        warn(f"The cells get no column 'sample': {error}")
        return
    headings = [name.lower() for name in (grid.corner, *grid.columns)]
    column = next((headings.index(name) - 1 for name in ("sample_id", "library_id") if name in headings), None)
    samples = {} if column is None else {str(row + 1): grid.cell(row, column) for row in range(len(grid.rows))}
    labels = adata.obs_names.str.rpartition("-").get_level_values(2).map(samples.get)
    if labels.isna().any():
        warn(f"The cells get no column 'sample': {sheet} lacks a `sample_id` for the endings of some barcodes.")
        return
    adata.obs["sample"] = pd.Categorical(labels.astype(object))
    logger.info(f"{sheet}: the column 'sample' has its {len(samples)} samples")


def read_run(path: Path) -> dict[str, AnnData]:
    """The modalities of an .h5 file, a matrix's folder or a run's folder."""
    places = find_matrices(path)
    samples = {name: read_as("a Cell Ranger matrix", _read_matrix, place) for name, place in places.items()}
    if len(samples) > 1:
        return split_by_type(_join(path, samples))
    (place,), (adata,) = places.values(), samples.values()
    if sample := next(iter(places)):
        adata.obs["sample"] = pd.Categorical([sample] * adata.n_obs)
    elif sheet := sample_sheet(place):
        _name_samples(adata, sheet)
    if place != path:
        logger.info(f"{path}: read {place}")
    if positions := positions_beside(place):
        warn(f"The spatial positions in {positions.parent} are not read. spatialdata-io reads them with the counts.")
    parts = split_by_type(adata)
    if "atac" in parts:
        attach(atac_files(place), parts["atac"], parts.get("rna"))
    return parts


def split_by_type(adata: AnnData) -> dict[str, AnnData]:
    """The names depend on nothing but the type, so that a query's match its reference's."""
    types = [str(kind).lower() for kind in adata.var["feature_types"]]
    name_of = {kind: MODALITIES.get(kind) or re.sub(r"\W+", "_", kind) or "other" for kind in dict.fromkeys(types)}
    names = np.array([name_of[kind] for kind in types])
    if len(set(name_of.values())) == 1:
        return {str(names[0]): adata}
    return {name: adata[:, names == name].copy() for name in dict.fromkeys(name_of.values())}
