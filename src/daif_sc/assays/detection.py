"""Whether a matrix holds counts, and of which assay."""

from __future__ import annotations

import re

import numpy as np

from ..core.data.chunks import Chunks
from ..core.data.matrix import column_moments
from ..io.container import SPLIT_BY_TYPE, Source
from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .survey import MAX_PANEL, Survey, is_constant

# Sums over cells differ in depth whatever their assay, and peaks are no longer open or closed.
SUMS = "Summed Counts"
FEATURE_TYPES = {
    SUMS.lower(): "rna",
    "gene expression": "rna",
    "peaks": "atac",
    "antibody capture": "adt",
    "multiplexing capture": "adt",
    "antigen capture": "adt",
}
USUAL_NAMES = {
    "rna": r"(s[cn]|m|mi)?rna(seq)?|gex|genes?|expression|transcriptome",
    "atac": r"(s[cn])?atac(seq)?|peaks?|chromatin|accessibility",
    "adt": r"adts?|prot|proteins?|cite(seq)?|antibod(y|ies)|abseq|hto|hashing",
}
COMMONEST = 10
# The variance over the mean of a feature's non-zero values. Normalised logarithms have 0.1 to 0.5.
MIN_DISPERSION = 0.8
_PEAK_NAME = re.compile(r"\w[\w.]*[:_-]\d{3,}[-_]\d{3,}")


def assay_of_name(name: str) -> str | None:
    """The assay that a modality's name or a feature type stands for."""
    if name.lower() in FEATURE_TYPES:
        return FEATURE_TYPES[name.lower()]
    words = re.findall(r"[a-z]+", name.lower())
    found = [assay for assay, pattern in USUAL_NAMES.items() if any(re.fullmatch(pattern, word) for word in words)]
    # "cite_rna" is RNA and "protein_expression" is protein: a word that names the molecule decides.
    return "rna" if "rna" in words or "gex" in words else found[-1] if found else None


def declared_assay(source: Source, *, by_type: bool = True) -> str | None:
    if by_type and "feature_types" in source.var.columns:
        types = sorted({str(value) for value in source.var["feature_types"].dropna().unique()})
        assays = {assay for value in types if (assay := assay_of_name(value))}
        if len(assays) > 1:
            raise InputError(
                f"Modality {source.name!r} mixes the feature types {types}, which need different recipes. "
                f"Split it, with `adata` for that modality:\n    {SPLIT_BY_TYPE}"
            )
        if assays:
            return assays.pop()
    return assay_of_name(source.name)


def are_fractional_counts(chunks: Chunks, found: Survey) -> bool:
    """As ambient-RNA correction and transcript quantification give them, and unlike normalised values.

    Counts have no common total. They are too large to be logarithms; or, in shallow data, the non-zero values of the
    commonest features vary at least as Poisson counts do, which their logarithms never do.
    """
    if found.negative or is_constant(found.row_sums[found.row_nonzeros > 0], least=2):
        return False
    if found.above_fifty or found.density > 0.5:
        return bool(found.above_fifty)
    top = np.argsort(-found.column_sums)[:COMMONEST]
    moments = column_moments(chunks.select(top), np.ones(chunks.n_rows), np.zeros(len(top)))
    mean = found.column_sums[top] / np.maximum(found.column_nonzeros[top], 1)
    dispersion = (moments.variance + moments.mean**2) / np.maximum(moments.mean, 1e-30) - mean
    return bool(np.median(dispersion) > MIN_DISPERSION)


def _has_peak_names(source: Source) -> bool:
    return all(_PEAK_NAME.fullmatch(name) for name in source.features[:100])


def _fractional_assay(source: Source, found: Survey) -> str | None:
    assay = None if found.negative else declared_assay(source)
    is_wide_and_sparse = len(found.column_sums) >= 1000 and found.density < 0.5
    if (assay or is_wide_and_sparse) and are_fractional_counts(source.chunks, found):
        return assay or ("atac" if _has_peak_names(source) else "rna")
    if assay and found.above_fifty:
        warn(
            f"Modality {source.name!r} is normalised, so it is used as it is, but its values are too large to be "
            f"logarithms. To have them logged, pass {spell('normalize', assay, source.name)}."
        )
    return None


def detect_assay(source: Source, found: Survey) -> str | None:
    """The recipe for counts, from the feature types, the name, or the data. None if these are not counts."""
    if not found.is_whole:
        return _fractional_assay(source, found)
    declared = declared_assay(source)
    if not found.above_one:
        # Binarised peaks are still reads at varying depth; other binary data (mutations, methylation calls) is not.
        return "atac" if declared == "atac" else None
    if declared is not None:
        return declared
    n_features = len(found.column_sums)
    if _has_peak_names(source):
        return "atac"
    if not found.above_four and (found.density > 0.2 or n_features <= MAX_PANEL):
        return None  # Genotypes, copy numbers and grades.
    if n_features <= MAX_PANEL and found.density > 0.5:
        return "adt"
    return "atac" if n_features >= 5000 and found.above_four < 0.005 else "rna"


def choose_assay(source: Source, found: Survey, normalize: str | None) -> str:
    assay = detect_assay(source, found) if normalize == "auto" else normalize
    if assay is not None and found.negative:
        raise InputError(
            f"Modality {source.name!r} has negative values, so the {assay!r} recipe for counts cannot be used. "
            f"Pass {spell('normalize', None)}, or {spell('layer')} with the raw counts.",
            "normalize",
        )
    return assay or "none"
