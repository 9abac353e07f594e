"""A user's table of pairs of features: checked, kept with a reference, and handed to the core."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from mudata import MuData
from numpy import ndarray

from ..assays.recipes import Recipe
from ..core.data.modality import Modality
from ..core.pairing.profiles import Pairing, Side
from ..core.pairing.tying import sides_of
from ..io.names import examples, names
from ..runtime.errors import InputError, InputTypeError, spell
from ..runtime.log import logger, warn
from ..storage.reference import Pairs

# A pair counts half at this distance. Up to 100 kb the weights hardly matter, but a wider window must not drown them.
HALF_WEIGHT = 20_000
MIN_GROUPS = 3


def named_modalities(table: Any, known: Sequence[str]) -> list[str]:
    if not isinstance(table, pd.DataFrame):
        kind = type(table).__name__
        raise InputTypeError(f"{spell('pairs')} must be a table, as `pp.pair_features` gives, not {kind}.", "pairs")
    if len(found := [name for name in known if list(table.columns).count(name) == 1]) < 2:
        raise InputError(
            f"{spell('pairs')} must have a column of features for each of two modalities among {list(known)}. It has "
            f"{examples(table.columns, 8) or 'no column'}.",
            "pairs",
        )
    return found


def find_pairs(table: pd.DataFrame, features: Mapping[str, pd.Index]) -> pd.DataFrame:
    """The places of two modalities' features, by the position of each row that is known and not a repeat."""
    given = table[list(features)].reset_index(drop=True).dropna()
    places = {}
    for name, known in features.items():
        first = pd.Series(np.arange(len(known)), names(known))[~known.duplicated()]
        places[name] = given[name].astype(str).map(first)
        if len(unknown := given[name][places[name].isna()].unique()):
            told = f"{len(unknown)} features in {spell('pairs')} are not in {name!r}: {examples(unknown, 3)}"
            if places[name].isna().all():
                raise InputError(f"All {told}. Its own are like {examples(known, 3)}.", "pairs")
            (warn if places[name].isna().mean() > 0.5 else logger.info)(f"{told}. Their pairs are left out.")
    return pd.DataFrame(places).dropna().astype(int).drop_duplicates()


def read_pairs(mdata: MuData, table: Any, chosen: Sequence[str]) -> tuple[Pairs, ...]:
    """For every two modalities that rows name together. Tables for several may have been concatenated."""
    found, named = [], named_modalities(table, chosen)
    distance = np.zeros(len(table))
    if "distance" in table.columns.difference(named):
        distance = pd.to_numeric(table["distance"], errors="coerce").abs().fillna(0).to_numpy(float)
    for two in combinations(named, 2):
        if not (places := find_pairs(table, {name: mdata.mod[name].var_names for name in two})).empty:
            if (count := places.nunique().min()) < MIN_GROUPS:
                raise InputError(
                    f"{spell('pairs')} relates {list(two)} by {count} features; {MIN_GROUPS} are needed.", "pairs"
                )
            distances = distance[places.index].astype(np.float32)
            found.append(Pairs(names(two), places.to_numpy(np.int32), distances))
    if not found:
        raise InputError(f"{spell('pairs')} has no row with features of two of the modalities {named}.", "pairs")
    return tuple(found)


def across_sides(pairs: Sequence[Pairs], cells: dict[str, ndarray]) -> tuple[Pairs, ...]:
    """Those of modalities that too few of their `cells` relate."""
    sides = sides_of(cells) if pairs else {}
    return tuple(pair for pair in pairs if sides[pair.modalities[0]] != sides[pair.modalities[1]])


def paired_features(pairs: Sequence[Pairs]) -> dict[str, ndarray]:
    columns = [(name, places) for pair in pairs for name, places in zip(pair.modalities, pair.places.T, strict=True)]
    return {name: np.concatenate([places for other, places in columns if other == name]) for name, _ in columns}


def as_table(pairs: Sequence[Pairs], recipes: Mapping[str, Recipe]) -> pd.DataFrame:
    columns = (
        {name: recipes[name].features[places] for name, places in zip(pair.modalities, pair.places.T, strict=True)}
        | {"distance": pair.distances}
        for pair in pairs
    )
    return pd.concat(map(pd.DataFrame, columns))


def pairing(
    pairs: Pairs, recipes: Mapping[str, Recipe], readers: Mapping[str, Callable[[ndarray], Modality]]
) -> Pairing:
    """`readers` give any of a modality's features, normalised. Each feature of the side with fewer makes a group."""
    distinct = [np.unique(places, return_inverse=True) for places in pairs.places.T]
    leading = int(len(distinct[1][0]) < len(distinct[0][0]))
    sides, size = [], len(distinct[leading][0])
    for index, (name, (features, _)) in enumerate(zip(pairs.modalities, distinct, strict=True)):
        entries = 1 / (1 + pairs.distances / HALF_WEIGHT), (distinct[leading][1], pairs.places[:, index])
        if index == leading:
            entries = np.ones(size), (np.arange(size), features)
        weights = sp.csr_array(entries, (size, len(recipes[name].features)))
        sides.append(Side.of(name, readers[name](features), weights[:, features], weights[:, recipes[name].used]))
    return sides[0], sides[1]
