from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..core.fusion.clustering import MIN_SHARED_CELLS
from ..get._reading import feature_names, modality_with_factors, own_cells
from ..interpretation.links import correlation_factors, strongest
from ..interpretation.signal import Signal
from ..io.container import require_mudata
from ..io.names import examples, names
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, blames
from ..runtime.threads import running
from ..storage.entry import model_entry


@blames("mdata")
def links(
    mdata: MuData,
    first: str,
    second: str,
    n_top: int = 1000,
    *,
    features: Mapping[str, str | Sequence[str]] | None = None,
    key: str = "daif",
) -> pd.DataFrame:
    """Find the pairs of features of two modalities that vary together most, such as genes and proteins.

    **A link is covariation across cell states, not regulation.** Any two markers of one cell type are linked,
    wherever they lie in the genome, and what two features share outside the factors is not seen.

    The score is the correlation that the factors imply between the two features' normalised values, free of batch
    effects, over the cells that have both modalities. The matrix of all pairs is never formed.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate`. It is not changed.
    first
        One modality.
    second
        Another.
    n_top
        The most pairs to return.
    features
        For either modality, the only features to consider, as in `{"adt": "CD4"}`. By default, all that the model uses.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with the features in two columns named after their modalities, and their `score` between -1 and 1.
    The largest scores of either sign come first.

    Examples
    --------
    >>> daif.tl.links(mdata, "rna", "adt", n_top=10, features={"adt": "CD4"})
    """
    entry, n_top = model_entry(require_mudata(mdata), key), whole_number("n_top", n_top, 1)
    pair = [modality_with_factors(entry, first, "first"), modality_with_factors(entry, second, "second")]
    if first == second:
        raise InputError(f"Links are between two modalities, but both are {first!r}.", "second")
    if features is not None and not (isinstance(features, Mapping) and set(features) <= set(pair)):
        raise InputError(f"`features` must be a dict from {first!r} or {second!r} to names of features.", "features")
    with running():
        reference, sample = own_cells(mdata, key)
        known = [feature_names(reference, name) for name in pair]
        chosen = [_choose(own, name, (features or {}).get(name)) for own, name in zip(known, pair, strict=True)]
        a, b = (Signal.of(sample, name, reference.model.modalities[name].loadings) for name in pair)
        if len(cells := np.flatnonzero(a.is_measured & b.is_measured)) < MIN_SHARED_CELLS:
            raise InputError(
                f"{len(cells)} cells have both {first!r} and {second!r}, and links need {MIN_SHARED_CELLS}."
            )
        left, right = correlation_factors(a, b, cells)
        rows, columns, scores = strongest(left[chosen[0]], right[chosen[1]], n_top)
    found = known[0][chosen[0][rows]], known[1][chosen[1][columns]], np.clip(scores, -1, 1)
    return pd.DataFrame(dict(enumerate(found))).set_axis([*pair, "score"], axis=1)


def _choose(known: ndarray, modality: str, wanted: Any) -> ndarray:
    if wanted is None:
        return np.arange(len(known))
    wanted = pd.Index(names(list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]))
    if not len(wanted):
        raise InputError(f"`features` names no feature of {modality!r}.", "features")
    if len(unknown := wanted[~wanted.isin(known)]):
        raise InputError(
            f"The model of {modality!r} does not use {examples(unknown)}; it uses {examples(known)}. Features that "
            "were constant, rare or not selected have no links: integrate with a `mask_var` that includes them.",
            "features",
        )
    return np.flatnonzero(pd.Index(known).isin(wanted))
