from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..io.container import assemble
from ..runtime.arguments import Seed, whole_number

# Each type's lineage, share of the cells, and positive markers.
CELL_TYPES = {
    "CD4 naive": ("T", 0.20, "CD3 CD4 CD45RA CD27"),
    "CD4 memory": ("T", 0.20, "CD3 CD4 CD45RO CD27 CD95"),
    "CD8 naive": ("T", 0.10, "CD3 CD8 CD45RA CD27"),
    "CD8 effector": ("T", 0.10, "CD3 CD8 CD45RO CD95"),
    "NK": ("NK", 0.08, "CD56 CD16 CD45RA"),
    "B naive": ("B", 0.08, "CD19 CD45RA HLA-DR"),
    "B memory": ("B", 0.04, "CD19 CD45RA HLA-DR CD27"),
    "CD14 monocyte": ("myeloid", 0.15, "CD14 HLA-DR CD45RO CD95"),
    "CD16 monocyte": ("myeloid", 0.04, "CD16 HLA-DR CD45RA CD95"),
    "pDC": ("DC", 0.01, "CD123 HLA-DR CD45RA CD4"),
}
MARKERS = list(dict.fromkeys(marker for *_, markers in CELL_TYPES.values() for marker in markers.split()))
CELLS_PER_STEP = 5000


def _log_profiles(rng: np.random.Generator, size: int, spread: float, affected: float) -> tuple[ndarray, ndarray]:
    """Log rates by type, and the change that activation brings. Types of one lineage differ less."""

    def effect(scale: float) -> ndarray:
        return rng.normal(0, scale, size) * (rng.random(size) < affected)

    base = rng.normal(0, spread, size)
    lineages = {lineage: effect(1.2) for lineage, *_ in CELL_TYPES.values()}
    return np.array([base + lineages[lineage] + effect(0.7) for lineage, *_ in CELL_TYPES.values()]), effect(0.8)


def _reads(
    rng: np.random.Generator, profiles: tuple[ndarray, ndarray], types: ndarray, activation: ndarray, depth: float
) -> sp.csr_matrix:
    """Each read comes from the cell's resting or its activated profile. Reads are drawn, so nothing is dense."""
    resting, change = profiles
    rates = np.exp(np.stack([resting, resting + change], axis=1)).reshape(-1, len(change))
    rates /= rates.sum(1, keepdims=True)
    blocks = []
    for first in range(0, len(types), CELLS_PER_STEP):
        kinds, active = types[first : first + CELLS_PER_STEP], activation[first : first + CELLS_PER_STEP]
        mean = depth * rng.lognormal(-0.08, 0.4, len(kinds))
        rows, columns = [], []
        for profile, rate in enumerate(rates):
            cells = np.flatnonzero(kinds == profile // 2).astype(np.int32)
            counts = rng.poisson(mean[cells] * (active[cells] if profile % 2 else 1 - active[cells]))
            rows.append(rng.permutation(np.repeat(cells, counts)))
            columns.append(np.repeat(np.arange(len(rate), dtype=np.int32), rng.multinomial(counts.sum(), rate)))
        row, column = np.concatenate(rows), np.concatenate(columns)
        blocks.append(sp.csr_matrix((np.ones(len(row), np.float32), (row, column)), shape=(len(kinds), len(change))))
    return sp.vstack(blocks, format="csr")


def _antibodies(rng: np.random.Generator, proteins: list[str], types: ndarray, activation: ndarray) -> ndarray:
    positive = rng.random((len(CELL_TYPES), len(proteins))) < 0.12
    for row, (*_, markers) in zip(positive, CELL_TYPES.values(), strict=True):
        row[: len(MARKERS)] = np.isin(proteins[: len(MARKERS)], markers.split())
    levels = rng.normal(1.5, 0.5, len(proteins)) + positive * rng.uniform(1.5, 3, len(proteins))
    log_rate = levels[types] + np.outer(activation - 0.5, rng.normal(0, 0.6, len(proteins)))
    log_rate += rng.normal(0, 0.3, (len(types), 1)) + rng.normal(0, 0.35, log_rate.shape)
    return rng.poisson(np.exp(log_rate)).astype(np.float32)


def teaseq_like(
    n_obs: int = 2000, *, n_genes: int = 2000, n_peaks: int = 20_000, n_proteins: int = 50, rng: Seed = 0
) -> MuData:
    """Simulated RNA, ATAC and antibody counts of blood cells, shaped like a TEA-seq experiment.

    Ten cell types, one of them rare, and a continuous activation state drive all three modalities. About a tenth of
    the genes and 3% of the peaks are seen in a cell. The names of types and proteins are for flavour only.

    Parameters
    ----------
    n_obs
        The number of cells.
    n_genes
        The number of genes.
    n_peaks
        The number of peaks.
    n_proteins
        The number of proteins.
    rng
        A seed or a generator.

    Returns
    -------
    A MuData with the sparse modalities `"rna"` and `"atac"`, the dense `"adt"`, and the truth in
    `.obs["cell_type"]` and `.obs["activation"]`.
    """
    for argument, value in {"n_obs": n_obs, "n_genes": n_genes, "n_peaks": n_peaks, "n_proteins": n_proteins}.items():
        whole_number(argument, value, 1)
    generator = np.random.default_rng(rng)
    genes, peaks = _log_profiles(generator, n_genes, 1.2, 0.25), _log_profiles(generator, n_peaks, 0.9, 0.2)
    types = generator.choice(len(CELL_TYPES), n_obs, p=[share for _, share, _ in CELL_TYPES.values()])
    activation = generator.beta(1.5, 1.5, n_obs)
    proteins = [*MARKERS, *(f"protein{j}" for j in range(len(MARKERS), n_proteins))][:n_proteins]
    cells = pd.Index([f"cell{i}" for i in range(n_obs)])

    def modality(x: sp.csr_matrix | ndarray, features: list[str], kind: str) -> AnnData:
        var = pd.DataFrame({"feature_types": pd.Categorical([kind] * len(features))}, index=features)
        return AnnData(x, pd.DataFrame(index=cells), var)

    rna = _reads(generator, genes, types, activation, 0.145 * n_genes)
    atac = _reads(generator, peaks, types, activation, 0.0315 * n_peaks)
    regions = [f"chr{j % 22 + 1}:{10_000 + 1000 * j}-{10_500 + 1000 * j}" for j in range(n_peaks)]
    mdata = assemble(
        {
            "rna": modality(rna, [f"gene{j}" for j in range(n_genes)], "Gene Expression"),
            "atac": modality(atac, regions, "Peaks"),
            "adt": modality(_antibodies(generator, proteins, types, activation), proteins, "Antibody Capture"),
        }
    )
    mdata.obs["cell_type"] = pd.Categorical.from_codes(types, list(CELL_TYPES))
    mdata.obs["activation"] = activation
    mdata.uns["simulated"] = True
    return mdata
