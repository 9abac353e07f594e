"""Which features a modality is fitted on."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from ..core.data.matrix import Moments
from ..io.container import Source
from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.log import warn
from .survey import Survey

MAX_GENES = 4000


MAX_PEAKS = 50_000


MIN_CELLS = 10


DISPERSION_BINS = 20


@blames("mask_var")
def users_mask(source: Source, mask_var: str | None) -> ndarray | None:
    column = "highly_variable" if mask_var == "auto" else mask_var
    if column is None or (mask_var == "auto" and column not in source.var.columns):
        return None
    if column not in source.var.columns:
        raise InputError(
            f"Modality {source.name!r} has no var column {column!r}; it has {list(source.var.columns)}. "
            f"If only some have it, give it by modality, as in {spell('mask_var', 'auto', source.name)}."
        )
    values = source.var[column].astype(object).where(source.var[column].notna(), False)
    if not values.isin([True, False]).all():
        raise InputTypeError(
            f"Modality {source.name!r}: var[{column!r}] must hold True or False to serve as {spell('mask_var')}."
        )
    if values.any():
        return values.to_numpy(bool)
    if mask_var != "auto":
        raise InputError(
            f"Modality {source.name!r}: var[{column!r}] selects no feature. Use another {spell('mask_var')}."
        )
    warn(f"Modality {source.name!r}: var['highly_variable'] selects no feature, so features are chosen from the data.")
    return None


def _top(score: ndarray, count: int) -> ndarray:
    """Which scores are among the `count` largest. Ties all stay, so the order of the features does not matter."""
    return score >= np.sort(score)[-min(count, len(score))]


def _variable_genes(mean: ndarray, variance: ndarray) -> ndarray:
    """The genes whose dispersion is highest among those of like expression."""
    dispersion = pd.Series(np.log(variance / mean))
    bins = dispersion.groupby(np.searchsorted(np.quantile(mean, np.linspace(0, 1, DISPERSION_BINS + 1)[1:-1]), mean))
    score = (dispersion - bins.transform("median")) / (bins.transform("std").fillna(0) + 1e-6)
    return _top(score.to_numpy(), MAX_GENES)


def candidates(found: Survey, mask: ndarray, assay: str, paired: ndarray | None) -> ndarray:
    """The features of the user's `mask` that enough cells have. `paired` peaks need only two."""
    n_cells = len(found.row_sums)
    least = np.clip(n_cells // 100, 1, MIN_CELLS) if assay in ("rna", "atac") else 1
    keep = (found.column_missing <= n_cells - 3) & (found.column_nonzeros >= least) & mask
    if assay == "atac":
        keep &= _top(found.column_nonzeros * keep, MAX_PEAKS)
        if paired is not None:
            keep[paired] |= (mask & (found.column_nonzeros > 1))[paired]
    return np.flatnonzero(keep)


def variable(moments: Moments, assay: str) -> ndarray:
    """The normalised features that vary at all; of genes, those that vary most."""
    kept = np.flatnonzero(moments.variance > 0)
    if assay == "rna" and len(kept) > MAX_GENES:
        return kept[_variable_genes(moments.mean[kept], moments.variance[kept])]
    return kept
