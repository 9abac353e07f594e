"""Each batch of a real study as a query: of a model without cells, and of a reference that lacks one of its types."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from anndata import AnnData
from mudata import MuData, read_h5mu

import daif_sc as daif

from ..common.data import load, take
from ..common.report import row, table
from .studies import part

STUDY, MISSING_TYPE, FEW_CELLS = "cite_covid_donors", "B", 400


def _fitted(reference: MuData) -> tuple[MuData, MuData, float]:
    """With its model as others would read it, and that file's MB."""
    daif.tl.integrate(reference, batch_key="batch")
    daif.tl.fit_predictor(reference, "cell_type")
    with TemporaryDirectory() as folder:
        daif.get.model(reference).write(path := Path(folder, "model.h5mu"))
        return reference, read_h5mu(path), path.stat().st_size / 1e6


def _agreement(query: MuData, reference: MuData, model: MuData) -> float:
    first, second = (
        daif.tl.predict(query, source, copy=True).obs["daif_prediction"].to_numpy(str) for source in (reference, model)
    )
    return float(np.mean(first == second))


def _imputed(rna: MuData, source: MuData, measured: AnnData) -> float:
    """The mean correlation of antibodies that are inferred from RNA with the measured ones."""
    return float(daif.tl.impute(rna, source, modality="adt").to_df().corrwith(np.log1p(measured.to_df())).mean())


def _flagged(query: MuData, reference: MuData, is_new: np.ndarray) -> str:
    is_novel = daif.tl.project(query, reference, copy=True).obs["daif_is_novel"]
    return f"{is_novel[is_new].mean():.3f} / {is_novel[~is_new].mean():.3f}"


def run(args: Namespace) -> None:
    table(
        "A new batch",
        f"Each batch of `{STUDY}` is the query of the others. Labels of the reference and of its model are compared, "
        f"also for {FEW_CELLS} of its cells. Then come the correlations of antibodies imputed from RNA. For the last "
        f"two columns, the reference has no {MISSING_TYPE} cells: the share flagged of those / of the others.",
        ["query", "model", "labels agree", "few cells", "imputed", "by the model", "flagged", "from RNA alone"],
    )
    mdata, rng = load(args.data, STUDY), np.random.default_rng(0)
    batches, is_missing = mdata.obs["batch"].to_numpy(str), mdata.obs["cell_type"].to_numpy(str) == MISSING_TYPE
    for batch in np.unique(batches):
        asked = batches == batch
        query, rna = part(mdata, asked), take(mdata, asked, modalities=["rna"], obs=["batch"])
        reference, model, size = _fitted(part(mdata, ~asked))
        few = _fitted(part(mdata, rng.permutation(np.flatnonzero(~asked))[:FEW_CELLS]))[:2]
        scores = [_agreement(query, reference, model), _agreement(query, *few)]
        scores += [_imputed(rna, source, query["adt"]) for source in (reference, model)]
        lacking = daif.tl.integrate(part(mdata, ~asked & ~is_missing), batch_key="batch", copy=True)
        flagged = (_flagged(cells, lacking, is_missing[asked]) for cells in (query, rna))
        row(batch, f"{size:.1f} MB", *(f"{score:.3f}" for score in scores), *flagged)
