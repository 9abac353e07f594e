"""Finding the reference's features among a query's: by name, else by ID, by the form of the name, or by overlap."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy import ndarray

from ..io.container import Source
from ..io.names import examples
from ..runtime.errors import InputError
from .peaks import are_peaks, best_overlaps
from .recipes import Recipe

MIN_OVERLAP = 0.05
_FORMS = {
    r"^(rna|gex|adt|prot|atac)[:_]": "",  # A prefix that keeps modalities apart.
    r"^(ens[a-z]*\d+)\.\d+$": r"\1",  # An Ensembl version.
    r"[\s:._-]+": "-",  # R and Seurat rewrite these.
    r"-(total-?seq-?[a-d]?|adt|prot)$": "",
    r"^chr(?=[\w-]+-\d+-\d+$)": "",
}


def _plain(labels: ndarray | None) -> ndarray:
    """Names without what differs between tools."""
    plain = pd.Series(labels, dtype=object).str.strip().str.casefold()
    for pattern, replacement in _FORMS.items():
        plain = plain.str.replace(pattern, replacement, regex=True)
    return plain.to_numpy(object)


def _unambiguous(ours: ndarray, theirs: ndarray) -> ndarray:
    """The position in `theirs` of each of our names, or -1 unless both sides have it exactly once."""
    our_names, their_names = pd.Index(ours), pd.Index(theirs)
    single = np.flatnonzero(~their_names.duplicated(keep=False))
    columns = np.r_[single, -1][their_names[single].get_indexer(our_names)]
    columns[our_names.duplicated(keep=False) | (our_names == "")] = -1
    return columns


def other_ways(recipe: Recipe, source: Source) -> Iterator[tuple[str, ndarray]]:
    """Further matches, the surest first, each with the words for it."""
    for ours, theirs in (recipe.ids, source.ids), (recipe.ids, source.features), (recipe.features, source.ids):
        if len(ours) and len(theirs):
            yield "by their IDs", _unambiguous(_plain(ours), _plain(theirs))
    for theirs in source.features, *source.symbols:
        yield "by names that differ only in form", _unambiguous(_plain(recipe.features), _plain(theirs))
    for theirs in (source.features, *source.symbols) if recipe.symbols is not None else ():
        yield "by the symbols in the reference's var", _unambiguous(_plain(recipe.symbols), _plain(theirs))
    if are_peaks(recipe.features):
        yield "by overlap", best_overlaps(recipe.features, source.features)


def same_names(recipe: Recipe, source: Source) -> ndarray:
    """The query's column for each of the reference's features, or -1."""
    ours, theirs = recipe.features, source.features
    return np.arange(len(ours)) if np.array_equal(ours, theirs) else _unambiguous(ours, theirs)


def resembles(recipe: Recipe, source: Source) -> bool:
    """Whether half of the features of one are the other's, under any of their names."""
    found = [same_names(recipe, source), *(columns for _, columns in other_ways(recipe, source))]
    return 2 * int(np.sum(np.max(found, axis=0) >= 0)) >= min(len(recipe.features), len(source.features))


def require_overlap(recipe: Recipe, source: Source, columns: ndarray) -> None:
    ours, theirs = recipe.features, source.features
    found = int(np.sum(columns[recipe.used] >= 0))
    if not found or (found < MIN_OVERLAP * len(recipe.used) and np.sum(columns >= 0) < len(theirs) / 2):
        remedy = (
            "The peaks hardly overlap: check the genome build, and recount the query's "
            "fragments in the reference's peaks."
            if are_peaks(ours) and are_peaks(theirs)
            else "Rename the query's `var_names` to the same kind of identifier."
        )
        raise InputError(
            f"Modality {source.name!r}: the query has only {found} of the reference's {len(recipe.used)} features. "
            f"The reference has names like {examples(ours[recipe.used])}; the query has {examples(theirs)}. {remedy}"
        )
