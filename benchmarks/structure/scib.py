"""Real batches by the scores of scib-metrics."""

from __future__ import annotations

from argparse import Namespace

from anndata import AnnData

from ..common.data import is_at_hand
from ..common.methods import corrected, embed, harmony
from ..common.report import row, table
from .studies import SETS as STUDIES
from .studies import SLIGHT, with_labels

COVID = ("cite_covid_donors", "batch"), ("cite_covid_donors", "donor")
CASES = {f"`{name}`": (name, "batch") for name in STUDIES} | {
    label: own for label, own in SLIGHT.items() if own in COVID
}
CELLS = 4000
SCORES = ["Total", "Bio conservation", "Batch correction"]


def run(args: Namespace) -> None:
    from scib_metrics.benchmark import BatchCorrection, Benchmarker

    table(
        "scib-metrics",
        f"Total / conservation of biology / batch correction, unscaled, on up to {CELLS} cells and without kBET.",
        ["set", "daif_sc with `batch_key`", "without", "Harmony"],
    )
    for label, source in CASES.items():
        if not is_at_hand(args.data, source[0]):
            continue
        mdata = with_labels(args.data, *source, most=CELLS)
        points = {"corrected": corrected(mdata), "plain": embed(mdata, "daif")}
        points |= {"harmony": harmony(mdata)} if "peers" in args.methods else {}
        adata = AnnData(obs=mdata.obs[["batch", "cell_type"]].astype(str), obsm=points | {"pca": embed(mdata, "pca")})
        judge = Benchmarker(
            adata,
            "batch",
            "cell_type",
            list(points),
            batch_correction_metrics=BatchCorrection(kbet_per_label=False),
            pre_integrated_embedding_obsm_key="pca",
            progress_bar=False,
        )
        judge.benchmark()
        found = judge.get_results(min_max_scale=False)
        row(label, *("{:.3f} / {:.3f} / {:.3f}".format(*found.loc[name, SCORES]) for name in points))
