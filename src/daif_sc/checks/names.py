"""A query's features and modalities whose names are not the reference's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import or_

import numpy as np
import pandas as pd
from numpy import ndarray

from ..assays.detection import assay_of_name
from ..assays.matching import other_ways, resembles
from ..assays.recipes import Recipe
from ..io.container import Source
from ..io.names import examples
from .findings import Finding, Repair


def other_names(recipe: Recipe, source: Source, columns: ndarray) -> Iterator[Finding]:
    """`columns` are the query's for the reference's features, or -1. Each repair fills in more of them."""
    if np.sum(columns >= 0) == min(len(recipe.features), len(source.features)):
        return
    for how, found in other_ways(recipe, source):
        is_new = (columns < 0) & (found >= 0) & ~np.isin(found, columns)
        columns = np.where(is_new, found, columns)
        # Features that the model does not use still count towards a cell's depth.
        if len(new := recipe.used[is_new[recipe.used]]) or len(new := np.flatnonzero(is_new)):
            advice = (
                "Counting the query's fragments in the reference's peaks is more accurate."
                if how == "by overlap"
                else "Check that they are the same, and of one species; the reference's names would avoid this."
            )
            yield Finding(
                source.name,
                "other names",
                f"{len(new)} features can be matched {how}, such as the query's "
                f"{source.features[columns[new[0]]]!r} to {recipe.features[new[0]]!r}.",
                advice,
                Repair("They are matched.", partial(np.maximum, columns)),
                is_routine=not is_new[recipe.used].any(),
            )


def duplicate_names(recipe: Recipe, source: Source, columns: ndarray) -> Finding | None:
    if not len(unclear := pd.unique(recipe.features[(columns < 0) & pd.Index(recipe.features).isin(source.features)])):
        return None
    return Finding(
        source.name,
        "duplicate names",
        f"duplicate feature names ({examples(unclear)}) cannot be matched, and count as absent.",
        "Use `var_names_make_unique()` on both sides before `integrate`.",
    )


def other_modalities(
    recipes: Mapping[str, Recipe], absent: Sequence[str], unknown: Sequence[Source]
) -> Iterator[Finding]:
    """A query's `unknown` modality is an `absent` one if the features of each are like no other's."""
    alike = [(name, source.name) for name in recipes for source in unknown if resembles(recipes[name], source)]
    for ours, theirs in alike:
        assays = {assay_of_name(ours), assay_of_name(theirs)}
        if ours in absent and sum(a == ours or b == theirs for a, b in alike) == 1 and len(assays - {None}) < 2:
            yield Finding(
                ours,
                "other modality name",
                f"the query has its features under the name {theirs!r}.",
                "If that is another assay, leave it out of the query.",
                Repair("It is read as this one.", partial(or_, {ours: theirs})),
                is_routine=None not in assays,
            )
