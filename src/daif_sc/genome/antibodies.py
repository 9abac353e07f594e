"""The genes of the proteins that antibodies bind, by their names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from importlib.resources import files

import pandas as pd
from numpy import ndarray

from ..assays.background import are_controls

_DECORATION = re.compile(
    r"^\w+:|[\W_]*total[\W_]*seq[\W_]*[a-d]?$|[\W_](adt|prot|protein|ab|pabo)$"
    r"|^((adt|prot|ab|anti|hu|ms|rt|hums|humsrt|msrt|human|mouse|rat|[abc]\d{4})[\W_]+)+",
    re.IGNORECASE,
)
_GREEK = str.maketrans("αβγδεκλ", "abgdekl")


def _key(name: str) -> str:
    """Without case and punctuation, except between digits: CD4.1 is a clone of CD4, and not CD41."""
    return "-".join(
        re.sub(r"[\W_]", "", part) for part in re.split(r"(?<=\d)[\W_](?=\d)", name.translate(_GREEK))
    ).upper()


def _aliases() -> dict[str, list[str]]:
    lines = files(__package__).joinpath("antibodies.tsv").read_text(encoding="utf-8").splitlines()
    rows = (line.split("\t") for line in lines if not line.startswith("#"))
    return {_key(name): genes.split() for written, genes in rows for name in written.split()}


def _readings(name: str) -> Iterator[str]:
    """The name without its decoration, then its parts, as in `PD-1 (CD279)`, and then without a number for a clone."""
    bare = _DECORATION.sub("", name)
    yield from (bare, *re.split(r"\s*[()_|/]\s*|\s+", bare), re.sub(r"[-.]\d$", "", bare), bare.partition(".")[0])


def gene_pairs(genes: ndarray, antibodies: ndarray) -> pd.DataFrame:
    """The positions of each `gene` and its `partner`. Case does not count, so the table serves for mice too."""
    aliases, places = _aliases(), defaultdict(list)
    for place, gene in enumerate(genes):
        places[gene.upper()].append(place)
    by_key = {_key(gene): found for gene, found in places.items()}
    pairs = []
    for partner, (name, is_control) in enumerate(zip(antibodies, are_controls(antibodies), strict=True)):
        for reading in () if is_control else _readings(name):
            found = [place for gene in aliases.get(_key(reading), ()) for place in places.get(gene, ())]
            if found := found or places.get(reading.upper()) or by_key.get(_key(reading), []):
                pairs += [(place, partner) for place in found]
            if found or _key(reading) in aliases:
                break
    return pd.DataFrame(pairs, columns=["gene", "partner"], dtype=int)
