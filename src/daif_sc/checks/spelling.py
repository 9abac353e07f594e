"""Samples that are listed apart because their names are spelt in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from ..runtime.log import warn

# Of each side's names without a partner. So many are a design, and a fault of spelling shows in the first too.
MAX_NAMES = 20_000


def _words(name: object) -> tuple[str, ...]:
    """Its words and numbers, without case, punctuation, leading zeros, and the X that R puts before a digit."""
    plain = re.sub(r"^x(?=\d)", "", unicodedata.normalize("NFKC", str(name)).casefold())
    return tuple(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", plain))


def near_matches(first: pd.Index, second: pd.Index) -> str:
    """A sentence on the names that only one side has and that differ only in spelling, if there are any."""
    ours, theirs = (names[~names.isin(other)][:MAX_NAMES] for names, other in ((first, second), (second, first)))
    by_words = {_words(name): name for name in theirs} if len(ours) else {}
    near = [f"{name!r} and {by_words[words]!r}" for name in ours if by_words and (words := _words(name)) in by_words]
    if not near:
        return ""
    return f"{len(near)} names differ only in spelling: {'; '.join(near[:10])}{'; ...' * (len(near) > 10)}."


def check_spelling(samples: Mapping[str, pd.Index]) -> None:
    lists = list(samples.values())
    if all(names.equals(lists[0]) for names in lists):
        return
    times = pd.Series(np.concatenate(lists)).value_counts()
    unpaired = pd.unique(np.concatenate([names[times[names].to_numpy() < len(lists)][:MAX_NAMES] for names in lists]))
    if len(set(map(_words, unpaired))) == len(unpaired):  # Then no two of many modalities need be compared.
        return
    for (first, ours), (second, theirs) in combinations(samples.items(), 2):
        if near := near_matches(ours, theirs):
            warn(
                f"{first!r} lacks {theirs.difference(ours).size} of the samples of {second!r}, and {second!r} lacks "
                f"{ours.difference(theirs).size} of {first!r}. {near} Each pair counts as two samples. "
                "If it is one, spell it alike."
            )
            return
