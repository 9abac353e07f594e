"""Files that other libraries read: their failures as input errors, and the damage that they let through."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import mudata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData

from ..assays.detection import assay_of_name
from ..checks.tags import is_tag_name
from ..io.container import sparse_matrices
from ..io.names import examples, names
from ..runtime.errors import InputError, spell
from ..runtime.log import logger

T = TypeVar("T")


def _check_sparse(data: AnnData | MuData) -> None:
    """scipy takes stored positions on trust, and one that is out of range would crash the process later."""
    for adata in data.mod.values() if isinstance(data, MuData) else [data]:
        if isinstance(adata, AnnData):
            for x in sparse_matrices(adata):
                if x.format in ("csr", "csc"):
                    x.check_format(full_check=True)


def read_as(what: str, reader: Callable[..., T], path: Path, **options: Any) -> T:
    try:
        data = reader(path, **options)
        _check_sparse(data)
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # On a wrong or damaged file, these readers raise anything.
        raise InputError(f"{path} cannot be read as {what}: {str(error).rstrip('.')}.") from error
    return data


def read_h5mu(path: Path, *, backed: bool) -> MuData:
    mdata = read_as("an .h5mu file", mudata.read_h5mu, path, backed="r" if backed else None)
    if not mdata.mod:
        with closing(mdata):
            raise InputError(f"{path} holds no modalities. If it is an AnnData, give it the extension .h5ad.")
    return mdata


@contextmanager
def closing(mdata: MuData) -> Iterator[MuData]:
    """Closes the file of a MuData that is backed."""
    try:
        yield mdata
    finally:
        if mdata.isbacked:
            mdata.file.close()


def proteins_in_obsm(path: Path, adata: AnnData) -> AnnData | None:
    """Taken out of `adata`, where scvi-tools keeps them. Embeddings and denoised values of like names stay."""
    for key in [key for key in adata.obsm if assay_of_name(key) == "adt" and not is_tag_name(key)]:
        stored = adata.obsm[key]
        x = stored.toarray() if sp.issparse(stored) else np.asarray(stored)
        is_usual = key in ("protein_expression", "protein_counts")
        if x.dtype.kind in "iuf" and x.ndim == 2 and (is_usual or np.all((x >= 0) & (x == np.rint(x)))):
            listed = stored.columns if isinstance(stored, pd.DataFrame) else adata.uns.get("protein_names", ())
            features = names(listed if len(listed) == x.shape[1] else [f"protein{j}" for j in range(x.shape[1])])
            logger.info(f"{path}: obsm[{key!r}] is the modality 'adt'")
            del adata.obsm[key]
            return AnnData(np.array(x, np.float32), adata.obs[[]], pd.DataFrame(index=features))
    return None


def check_raw(mdata: MuData) -> None:
    """mudata 0.3 gives `X` for a backed `raw.X`, so the output would lose the raw values unnoticed."""
    if version("mudata").startswith("0.3.") and (raw := [name for name, a in mdata.mod.items() if a.raw is not None]):
        raise InputError(
            f"{spell('backed')} needs mudata 0.4 to keep the .raw of {examples(raw)}. Upgrade, or leave it out."
        )
