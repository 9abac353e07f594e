"""The sets with real batches, and harder ones cut from them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..common.data import load, take
from ..common.neighbours import label_codes

SETS = ("adt_13_studies", "pancreas_human_mouse", "mixology_cell_lines")
# A set, and the column or the number of random batches that stands in for its own.
SLIGHT = {
    "`cite_covid_donors`": ("cite_covid_donors", "batch"),
    "the same by donor": ("cite_covid_donors", "donor"),
    "`atac_granja_marrow`": ("atac_granja_marrow", "batch"),
    "`cite_covid_donors`, 40 at random": ("cite_covid_donors", 40),
    "`teaseq_rna_adt`, 10 at random": ("teaseq_rna_adt", 10),
    "`pancreas_endocrinogenesis`, 6 at random": ("pancreas_endocrinogenesis", 6),
}
MAX_CELLS = 6000


def part(mdata: MuData, rows: ndarray) -> MuData:
    return take(mdata, rows, obs=[column for column in ("cell_type", "batch") if column in mdata.obs])


def with_labels(folder: Path, name: str, batch: str | int = "batch", most: int = MAX_CELLS) -> MuData:
    mdata = load(folder, name)
    if batch != "batch":
        is_random = isinstance(batch, int)
        mdata.obs["batch"] = (
            np.random.default_rng(0).integers(batch, size=mdata.n_obs) if is_random else mdata.obs[batch]
        )
    return part(mdata, np.random.default_rng(0).permutation(np.flatnonzero(mdata.obs["cell_type"].notna()))[:most])


def _thinned(mdata: MuData, chances: ndarray, rng: np.random.Generator) -> MuData:
    """`chances` of staying, by batch and type."""
    return part(mdata, rng.random(mdata.n_obs) < chances[label_codes(mdata, "batch"), label_codes(mdata, "cell_type")])


def _shape(mdata: MuData) -> tuple[int, int]:
    return mdata.obs["batch"].nunique(), mdata.obs["cell_type"].nunique()


def types_dropped(mdata: MuData, rng: np.random.Generator) -> MuData:
    """Each batch loses a third of the types."""
    return _thinned(mdata, rng.random(_shape(mdata)).argsort(1) >= _shape(mdata)[1] // 3, rng)


def unbalanced(mdata: MuData, rng: np.random.Generator) -> MuData:
    """Each type keeps a tenth to all of its cells in each batch."""
    return _thinned(mdata, 10 ** -rng.random(_shape(mdata)), rng)


def subsampled(mdata: MuData, rng: np.random.Generator) -> MuData:
    """A third of the cells."""
    return _thinned(mdata, np.full(_shape(mdata), 1 / 3), rng)


HARDER = {"types dropped": types_dropped, "unbalanced": unbalanced, "subsampled": subsampled}
