"""The places of a modality's genes and peaks on the genome, and the peaks near each gene."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import pdtr

from ..assays.peaks import on_one_line, plain_chromosomes, positions
from ..io.container import stable_ids
from ..io.names import examples, names
from ..runtime.errors import InputError, spell
from ..runtime.log import logger, warn
from .annotation import from_table, known_columns

# Symbols change between releases, but never for this many genes.
MIN_KNOWN = 0.2
# A peak whose middle is this near to a gene's start is on its promoter. Moved by 10 to 50 times that, it is by chance.
PROMOTER = 1000


def stated_places(var: pd.DataFrame, modality: str) -> pd.DataFrame:
    """The `chrom`, `start` and `end` that `var` gives, indexed by the features' positions. There may be none."""
    for text in var.index, *(var[column] for column in var.columns.intersection(["interval"])):
        if 2 * len(found := positions(names(text))) > len(var):
            return found
    if not {"chrom", "start", "end"} <= (columns := known_columns(var)).keys():
        return found[:0]
    table = pd.DataFrame(columns).assign(gene="")
    return from_table(table, "var", lambda row: f"var of {modality!r}, {var.index[row]!r}", 0)


def bare(written: ndarray | pd.Series) -> pd.Series:
    """An Ensembl ID without its version, and any name without the genome or modality that it was prefixed with."""
    text = pd.Series(np.asarray(written), dtype=object)
    text = text.str.replace(r"^(\w+:|(?:GRC[hm]|hg|mm)\d+[-_]+)", "", regex=True)
    return text.str.replace(r"^(ENS[A-Z]*\d+)\.\w+$", r"\1", regex=True)


def annotated_places(var: pd.DataFrame, modality: str, genes: pd.DataFrame) -> pd.DataFrame:
    """The rows of `genes` for these features, indexed by their positions: by ID where that is known, else by name."""
    features, parts = bare(names(var.index)), list[pd.DataFrame]()
    # Without what `var_names_make_unique` has added.
    repeats = features.str.replace(r"-\d$", "", regex=True)[lambda text: text.isin(features)]
    for ours, key in (bare(stable_ids(var)), "gene_id"), (features, "gene_id"), (features, "gene"), (repeats, "gene"):
        ours = ours[(ours != "") & ~ours.index.isin([place for part in parts for place in part.index])]
        parts.append(ours.to_frame("key").join(genes.set_axis(bare(genes[key])), "key", how="inner"))
    found = pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index(kind="stable").drop(columns="key")
    count, theirs = found.index.nunique(), genes["gene"].where(genes["gene"] != "", genes["gene_id"])
    if count < MIN_KNOWN * min(len(var), theirs.nunique()):
        is_other_case = features.str.upper().isin(genes["gene"].str.upper()).sum() > 2 * count
        cause = "It is of another species, or names genes in another way, such as by ID and not by symbol"
        if is_other_case:
            cause = (
                "They differ in upper and lower case, as human and mouse genes do: it seems to be of another species"
            )
        raise InputError(
            f"The annotation has {count} of the {len(var)} genes of {modality!r}. Those are like "
            f"{examples(var.index, 3)}, and its own like {examples(theirs.to_numpy(), 3)}. {cause}.",
            "genes",
        )
    logger.info(f"{modality}: the annotation has {count} of the {len(var)} genes")
    return found


def check_build(genes: pd.DataFrame, peaks: pd.DataFrame) -> None:
    """Open chromatin crowds on promoters, and on those of another build of the genome only by chance."""
    if (peaks["end"] - peaks["start"]).median() > 2 * PROMOTER:
        return
    shifts = PROMOTER * np.array([0, -50, -30, -20, -10, 10, 20, 30, 50])
    peaks, genes = on_one_line(peaks, genes, gap=np.ptp(shifts))
    starts = np.sort(np.r_[genes["start"][genes["strand"] != "-"], genes["end"][genes["strand"] != "+"]])
    middles = (peaks["start"] + peaks["end"]).to_numpy() // 2 + shifts[:, None]
    hits = np.sum(np.searchsorted(starts, middles + PROMOTER) > np.searchsorted(starts, middles - PROMOTER), axis=1)
    if pdtr(hits[0], 1.5 * (chance := hits[1:].mean())) < 1e-3:
        warn(
            f"{hits[0]} peaks lie on the start of a gene, and chance gives {chance:.0f}. Open chromatin has several "
            f"times that, so {spell('genes')} seems to be of another genome build or species than the peaks, as with "
            "hg19 and hg38, or mm10 and mm39. The pairs then mean nothing."
        )


def nearby(genes: pd.DataFrame, peaks: pd.DataFrame, window: int) -> pd.DataFrame:
    """The index of each `gene` and `peak` that are under `window` bases apart, and that `distance`."""
    import bioframe  # It imports matplotlib.

    wide, narrow = (
        table[["start", "end"]].assign(chrom=plain_chromosomes(table["chrom"]).to_numpy()).reset_index(names="place")
        for table in (genes, peaks)
    )
    if not (is_known := narrow["chrom"].isin(wide["chrom"])).any():
        raise InputError(
            f"The peaks lie on the chromosomes {examples(peaks['chrom'].unique())}, and the genes on "
            f"{examples(genes['chrom'].unique())}. None of these names match: use the annotation of the genome that "
            "the reads were aligned to.",
            "genes",
        )
    if not is_known.all():
        others = examples(peaks["chrom"][~is_known.to_numpy()].unique())
        (warn if is_known.mean() < 0.5 else logger.info)(
            f"{np.sum(~is_known)} peaks lie on chromosomes without any of the genes: {others}"
        )
    wide = wide.assign(start=wide["start"] - window, end=wide["end"] + window)
    found = bioframe.overlap(wide, narrow, how="inner", suffixes=("", "_peak"))
    apart = window + np.maximum(found["start"] - found["end_peak"], found["start_peak"] - found["end"])
    pairs = pd.DataFrame({"gene": found["place"], "peak": found["place_peak"], "distance": apart.clip(lower=0)})
    return pairs.astype(np.int64).groupby(["gene", "peak"], as_index=False).min()
