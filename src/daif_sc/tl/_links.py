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
from ..io.columns import obs_column
from ..io.container import require_mudata
from ..io.names import examples, names
from ..reference.linking import tested_pairs
from ..reference.pairing import find_pairs, named_modalities
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, InputTypeError, blames
from ..runtime.labels import find_labels, label_codes
from ..runtime.threads import running
from ..storage.entry import model_entry


class _Usual(int):
    """A default that can be told from the same number when it is given."""


_USUAL = _Usual(1000)


@blames("mdata")
def links(
    mdata: MuData,
    first: str,
    second: str,
    n_top: int = _USUAL,
    *,
    features: Mapping[str, str | Sequence[str]] | None = None,
    pairs: pd.DataFrame | None = None,
    within: Mapping[str, Any] | None = None,
    key: str = "daif",
) -> pd.DataFrame:
    """Find the features of two modalities that vary together most, or test given pairs, such as genes and near peaks.

    **A link is covariation across cell states, not regulation.** Any two markers of one cell type are linked, and
    what two features share outside the factors is not seen. The score is the correlation that the factors imply between
    the two features' normalised values, free of batch effects, over the cells that have both modalities.

    With `pairs`, the p-value says how seldom a peak that is about as common follows the gene as closely, at a given
    depth and batch. It is one-sided: a peak that closes as the gene rises is not found. See :doc:`/genome`.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate`. It is not changed.
    first
        One modality.
    second
        Another.
    n_top
        The most pairs to return. With `pairs`, all are returned unless it is given.
    features
        For either modality, the only features to consider, as in `{"adt": "CD4"}`. By default, all that the model uses.
    pairs
        The pairs to test, from :func:`~daif_sc.pp.pair_features`, or any table with a column for each of the two
        modalities. They may name features that the model does not use.
    within
        The only cells to use, by their labels in an obs column, as in `{"cell_type": "L4"}` or with a list of labels.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with the features in two columns named after their modalities, and their `score` between -1 and 1.
    The largest scores of either sign come first. With `pairs`, it keeps that table's columns, and gains `p_value` and
    `p_adjusted`; the smallest come first. They are NaN where a feature does not vary.

    Examples
    --------
    >>> daif.tl.links(mdata, "rna", "adt", n_top=10, features={"adt": "CD4"})
    >>> daif.tl.links(mdata, "rna", "atac", pairs=daif.pp.pair_features(mdata, "genes.gtf.gz"))
    """
    entry, is_limited = model_entry(require_mudata(mdata), key), not isinstance(n_top, _Usual)
    pair = [modality_with_factors(entry, first, "first"), modality_with_factors(entry, second, "second")]
    n_top = whole_number("n_top", n_top, 1)
    if first == second:
        raise InputError(f"Links are between two modalities, but both are {first!r}.", "second")
    if features is not None and not (isinstance(features, Mapping) and set(features) <= set(pair)):
        raise InputError(f"`features` must be a dict from {first!r} or {second!r} to names of features.", "features")
    with running():
        reference, sample = own_cells(mdata, key)
        cells = np.flatnonzero(sample.measured(first) & sample.measured(second) & _within(mdata, within))
        if len(cells) < MIN_SHARED_CELLS:
            among = "" if within is None else " `within` those labels"
            raise InputError(
                f"{len(cells)} cells{among} have both {first!r} and {second!r}, and links need {MIN_SHARED_CELLS}."
            )
        if pairs is not None:
            table, places = _given(mdata, pairs, pair, features or {})
            found = tested_pairs(mdata, reference, sample, pair, cells, places, key)
            table = table.assign(**found).sort_values(["p_value", "score"], ascending=[True, False], ignore_index=True)
            return table[:n_top] if is_limited else table
        known = [feature_names(reference, name) for name in pair]
        chosen = [_choose(listed, name, (features or {}).get(name)) for listed, name in zip(known, pair, strict=True)]
        a, b = (Signal.of(sample, name, reference.model.modalities[name].loadings) for name in pair)
        left, right = correlation_factors(a, b, cells)
        rows, columns, scores = strongest(left[chosen[0]], right[chosen[1]], n_top)
    found = known[0][chosen[0][rows]], known[1][chosen[1][columns]], np.clip(scores, -1, 1)
    return pd.DataFrame(dict(enumerate(found))).set_axis([*pair, "score"], axis=1)


def _listed(given: Any) -> pd.Index:
    return pd.Index(names(list(given) if np.iterable(given) and not isinstance(given, str) else [given]))


def _within(mdata: MuData, within: Any) -> ndarray:
    if not isinstance(within, Mapping | None):
        raise InputTypeError("`within` must be a dict such as {'cell_type': 'B'}.", "within")
    is_in = np.ones(mdata.n_obs, bool)
    for column, wanted in (within or {}).items():
        codes, labels = label_codes(obs_column(mdata, column, "within"))
        if ((found := find_labels(_listed(wanted).to_numpy(), labels)) < 0).any():
            unknown = examples(_listed(wanted)[found < 0])
            raise InputError(f"`within`: {column!r} has no label {unknown}. It has {examples(labels, 30)}.", "within")
        is_in &= np.isin(codes, found)
    return is_in


def _given(mdata: MuData, pairs: Any, two: list[str], features: Mapping[str, Any]) -> tuple[pd.DataFrame, ndarray]:
    """The rows to test, and the places of their features."""
    named_modalities(pairs, two)
    for name, wanted in features.items():
        pairs = pairs[pairs[name].isin(_listed(wanted))]
    if (places := find_pairs(pairs, {name: mdata.mod[name].var_names for name in two})).empty:
        raise InputError(
            f"`pairs` has no row with features of both {two}" + " among `features`" * bool(features) + ".", "pairs"
        )
    rows = pairs.iloc[places.index].reset_index(drop=True)
    return rows[[*two, *rows.columns.drop(two)]], places.to_numpy()


def _choose(known: ndarray, modality: str, wanted: Any) -> ndarray:
    if wanted is None:
        return np.arange(len(known))
    wanted = _listed(wanted)
    if not len(wanted):
        raise InputError(f"`features` names no feature of {modality!r}.", "features")
    if len(unknown := wanted[~wanted.isin(known)]):
        raise InputError(
            f"The model of {modality!r} does not use {examples(unknown)}; it uses {examples(known)}. Features that "
            "were constant, rare or not selected have no links: name them in `pairs`.",
            "features",
        )
    return np.flatnonzero(pd.Index(known).isin(wanted))
