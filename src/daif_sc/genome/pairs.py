"""The table of features that belong together, made from a MuData's names and an annotation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from mudata import MuData

from ..assays.detection import assay_of_name
from ..assays.peaks import are_peaks
from ..checks.tags import is_tag_name
from ..io.container import choose_modalities, var_of
from ..io.names import examples, names
from ..runtime.errors import InputError, spell
from ..runtime.log import logger
from .antibodies import gene_pairs
from .places import annotated_places, bare, check_build, nearby, stated_places

WINDOW = 100_000


def _assay(mdata: MuData, name: str) -> str | None:
    """By the features' names, their type or the modality's name."""
    var = var_of(mdata.mod[name])
    if are_peaks(names(var.index)):
        return "atac"
    types = list(var["feature_types"].dropna().unique()) if "feature_types" in var else []
    return assay_of_name(str(types[0])) if len(types) == 1 else assay_of_name(name)


def choose_two(mdata: MuData, given: Sequence[str] | None, has_annotation: bool) -> tuple[str, str]:
    """The modality of the genes, and that of their partners."""
    assays = {name: _assay(mdata, name) for name in choose_modalities(mdata, given)}
    if len(assays) > 2 and given is None:
        genes = [name for name, assay in assays.items() if assay == "rna"]
        has_places = has_annotation or any(len(stated_places(var_of(mdata.mod[name]), name)) for name in genes)
        wanted = "atac" if has_places and "atac" in assays.values() else "adt"
        others = [name for name, assay in assays.items() if assay == wanted and not is_tag_name(name)]
        assays = {name: assays[name] for name in genes + others} if len(genes) == len(others) == 1 else assays
    if len(assays) != 2:
        raise InputError(
            f"Pairs are between two modalities, and there are {list(assays)}. Name that of the genes and that of the "
            f"peaks or antibodies, as in {spell('modalities', ['rna', 'atac'])}.",
            "modalities",
        )
    first, second = sorted(assays, key=lambda name: {"rna": 0, None: 1}.get(assays[name], 2))
    return first, second


def gene_places(mdata: MuData, name: str, genes: pd.DataFrame | None) -> pd.DataFrame:
    """By the annotation if there is one, and else by `var`."""
    var = var_of(mdata.mod[name])
    if genes is not None:
        return annotated_places(var, name, genes)
    if (found := stated_places(var, name)).empty:
        raise InputError(
            f"var of {name!r} does not say where its genes lie: it has no column `interval`, nor `chrom`, `start` and "
            f"`end`. Give {spell('genes')}: the GTF file of the genome that the reads were aligned to.",
            "genes",
        )
    return found


def pair_table(mdata: MuData, first: str, second: str, genes: pd.DataFrame | None, window: int) -> pd.DataFrame:
    ours, theirs = (names(mdata.mod[name].var_names) for name in (first, second))
    peaks = stated_places(var_of(mdata.mod[second]), second)
    if genes is not None or (assay := _assay(mdata, second)) == "atac" or (assay is None and len(peaks)):
        if peaks.empty:
            raise InputError(
                f"The features of {second!r} are like {examples(theirs, 3)}, which gives no place on the genome. Peaks "
                "are named like 'chr1:100-600', or have `chrom`, `start` and `end` in var. Antibodies are paired "
                f"by name, without {spell('genes')}."
            )
        found = nearby(gene_places(mdata, first, genes), peaks, window).rename(columns={"peak": "partner"})
        if genes is not None:
            check_build(genes, peaks)
        cause = f"No peak lies within {window:,} bases of a gene. Check the genome build, or widen {spell('window')}."
    else:
        found = gene_pairs(bare(ours).to_numpy(), theirs).assign(distance=np.nan)
        cause = (
            f"None of {second!r}, like {examples(theirs, 3)}, is named for a gene of {first!r}, like "
            f"{examples(ours, 3)}. Name the genes by their symbols, or write the table of pairs yourself."
        )
        if len(found) and len(alone := np.delete(theirs, found["partner"])):
            logger.info(f"{second}: no gene for {examples(alone, 12)}")
    if found.empty:
        raise InputError(cause)
    counts = found[["gene", "partner"]].nunique()
    logger.info(f"{len(found)} pairs, of {counts['gene']} features of {first} and {counts['partner']} of {second}")
    table = pd.DataFrame({0: ours[found["gene"]], 1: theirs[found["partner"]], 2: found["distance"].to_numpy()})
    return table.drop_duplicates([0, 1], ignore_index=True).set_axis([first, second, "distance"], axis=1)
