"""False alarms of the checks on ordinary parts of real data, and how often they find padding that is there."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

import daif_sc as daif

from ..common.data import at_hand, dense, load
from ..common.report import row, table

SETS = (
    *("adt_13_studies", "atac_forebrain", "atac_granja_marrow", "cite_covid_donors", "cite_eccite", "cite_pbmc10k"),
    *("cite_pbmc_mosaic", "cll_drugs_mutations", "mixology_cell_lines", "pairedtag_brain_mosaic"),
    *("pancreas_endocrinogenesis", "pancreas_human_mouse", "patchseq_trimodal", "sccat_cell_lines", "scmt_mesc"),
    *("snare_cortex", "tcga_acc_mini", "tcga_brca_mixomics", "tcga_brca_rjive", "tcga_gbm_clinical"),
    *("teaseq_rna_adt", "zeisel_47_types"),
)
KINDS = "cell_type", "subclass", "subtype", "culture", "IGHV", "sex", "donor", "batch"
MAX_CELLS, FEW_CELLS, PANEL, LEVELS = 3000, 25, 30, 3
PADDED = 0.3
# These are true of the data: one set has hashtags, and some parts have batches of types that no other has.
NOT_ALARMS = {"tags", "unmatched batches"}


def _part(mdata: MuData, cells: pd.Index, features: dict[str, Any] | None = None) -> MuData:
    """Modalities with too few of these cells are left out."""
    views = {
        name: own[own.obs_names.isin(cells), (features or {}).get(name, np.s_[:])] for name, own in mdata.mod.items()
    }
    part = MuData({name: AnnData(own.X.copy(), own.obs[[]], own.var) for name, own in views.items() if own.n_obs >= 10})
    part.obs = mdata.obs.loc[part.obs_names, mdata.obs.columns.intersection(KINDS)]
    return part


def _subsets(mdata: MuData, cells: pd.Index, rng: np.random.Generator) -> Iterator[tuple[str, MuData]]:
    yield "all", _part(mdata, cells)
    yield "few cells", _part(mdata, cells[:FEW_CELLS])
    panel = {name: np.sort(rng.permutation(own.n_vars)[:PANEL]) for name, own in mdata.mod.items()}
    yield "a panel", _part(mdata, cells, panel)
    for column in mdata.obs.columns.intersection(KINDS):
        labels = mdata.obs.loc[cells, column]
        sizes = labels.value_counts().loc[lambda own: own >= 20]
        for label in rng.permutation(sizes.index.to_numpy())[:LEVELS]:
            yield f"{column} {label}", _part(mdata, cells[(labels == label).to_numpy()])


def _alarms(findings: dict[str, np.ndarray]) -> list[str]:
    own = zip(findings["what"], findings["modality"], findings["repair"], strict=True)
    return [
        what + f" in {name}" * bool(name) + ", repaired" * bool(repair)
        for what, name, repair in own
        if what not in NOT_ALARMS
    ]


def _runs(mdata: MuData, cells: pd.Index, reference: MuData) -> Iterator[tuple[str, list[str]]]:
    """Each subset is integrated and mapped. The whole is also integrated with each kind of label as the batch."""
    for name, part in _subsets(mdata, cells, np.random.default_rng(0)):
        keys = [key for key in part.obs.columns if name == "all" and part.obs[key].notna().all()]
        for key in None, *keys:
            try:
                fitted = daif.tl.integrate(part, batch_key=key, copy=True)
            except daif.InputError:  # Too little is left to integrate.
                continue
            yield f"{name}, batches by {key}" if key else name, _alarms(fitted.uns["daif"]["findings"])
        daif.tl.project(part, reference)
        yield f"{name}, as a query", _alarms(part.uns["daif"]["projection"]["findings"])


def _repairs(mdata: MuData, cells: pd.Index, reference: MuData) -> Iterator[tuple[str, bool]]:
    for name in reference.uns["daif"]["modalities"]:
        query = MuData({name: _part(mdata, cells[:500])[name]})
        is_padded = np.random.default_rng(0).permutation(query.n_vars) < PADDED * query.n_vars
        query[name].X = np.where(is_padded, 0, dense(query[name].X))
        daif.tl.project(query, reference)
        yield name, f"padding in {name}, repaired" in _alarms(query.uns["daif"]["projection"]["findings"])


def run(args: Namespace) -> None:
    table(
        "Checks of the data",
        f"Half of each set, up to {MAX_CELLS} cells, is the reference. The parts of the other half are: all of it, "
        f"{FEW_CELLS} cells, {PANEL} features, and up to {LEVELS} each of its types, donors, batches and sexes. The "
        f"last column is for queries of one modality with zeros in {PADDED:.0%} of its features.",
        ["set", "runs", "with an alarm", "alarms", "padding not repaired"],
    )
    total: Counter[str] = Counter()
    for name in at_hand(args.data, SETS):
        mdata = load(args.data, name)
        order = mdata.obs_names[np.random.default_rng(0).permutation(mdata.n_obs)]
        reference, cells = daif.tl.integrate(_part(mdata, order[::2][:MAX_CELLS]), copy=True), order[1::2][:MAX_CELLS]
        runs, repairs = dict(_runs(mdata, cells, reference)), dict(_repairs(mdata, cells, reference))
        alarms = [f"{part}: {', '.join(own)}" for part, own in runs.items() if own]
        total.update(runs=len(runs), alarms=len(alarms), repaired=sum(repairs.values()), padded=len(repairs))
        row(
            f"`{name}`",
            len(runs),
            len(alarms),
            "; ".join(alarms),
            ", ".join(own for own in repairs if not repairs[own]),
        )
    row("all", total["runs"], total["alarms"], "", f"{total['padded'] - total['repaired']} of {total['padded']}")
