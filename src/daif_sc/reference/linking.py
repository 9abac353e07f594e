"""Tests of given pairs of features, on any feature that a modality has."""

from __future__ import annotations

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..core.data.design import Design
from ..core.mixture.evidence import Evidence, Sample
from ..core.mixture.posterior import plain_factors
from ..core.pairing.profiles import standardised
from ..core.spectral.svd import orthonormal
from ..stats.contrasts import span
from ..stats.links import link_p_values
from ..stats.multiplicity import adjusted
from ..storage.reference import Reference
from .normalising import Normaliser
from .terms import query_design


def _scores(evidence: Evidence, design: Design, depths: list[ndarray]) -> ndarray:
    """Orthonormal factors of the cells, without their batches, covariates and depths."""
    values = np.column_stack([*depths, plain_factors(evidence)]).astype(float)
    values -= design @ np.linalg.lstsq(design.gram(np.ones(len(design))), design.tdot(values), 1e-10)[0]
    depth, factors = np.split(values, [len(depths)], axis=1)
    depth = span(depth / np.sqrt(len(depth)))
    return orthonormal(factors - depth @ (depth.T @ factors))


def tested_pairs(
    mdata: MuData, reference: Reference, sample: Sample, two: list[str], cells: ndarray, pairs: ndarray, key: str
) -> pd.DataFrame:
    """In these `cells`, which have both modalities. `pairs` has a column of features for each of the `two`.

    The rivals are peaks, or else the features of the wider modality. The factors come from the evidence of the
    other alone, so they hold none of the rivals' noise.
    """
    read = [Normaliser.of(mdata, name, "auto", key) for name in two]
    order = sorted((0, 1), key=lambda side: (read[side].assay == "atac", len(read[side].source.var)))
    read, pairs, name = [read[side] for side in order], pairs[:, order], two[order[0]]
    places = [pd.Index(side.source.cells).get_indexer(cells) for side in read]
    # Also of values that the user normalised, the number of non-zeros shows the depth.
    sizes = [
        (side.found.row_sums if side.assay != "none" else side.found.row_nonzeros)[rows]
        for side, rows in zip(read, places, strict=True)
    ]
    depths = [*(size / (size.mean() + 1) for size in sizes), *(np.log1p(size) for size in sizes)]
    design = query_design(mdata, reference.terms, None)[0][cells]
    scores, profiles = _scores(sample.evidence[name].take(sample.rows[name][cells]), design, depths), []
    for normaliser, rows in zip(read, places, strict=True):
        matrix, moments = standardised(normaliser.modality().among(rows))
        profiles.append(matrix.tdot(scores, rows) / np.sqrt(len(rows)))
    p_values = pd.Series(link_p_values(profiles[0], profiles[1], moments.support, pairs))
    score = np.clip(np.einsum("ij,ij->i", profiles[0][pairs[:, 0]], profiles[1][pairs[:, 1]]), -1, 1)
    return pd.DataFrame(
        {"score": np.where(p_values.isna(), np.nan, score), "p_value": p_values, "p_adjusted": adjusted(p_values)}
    )
