"""Real batches: do the same types meet, and do different ones stay apart?"""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..common.data import at_hand, is_at_hand
from ..common.methods import corrected, embed, harmony
from ..common.neighbours import accuracy, label_codes, nearest, vote
from ..common.report import row, table
from . import studies
from .studies import HARDER, SLIGHT, with_labels

ENTRY = "{:.3f} / {:.3f} / {:.2f}"


def _across(points: ndarray, truth: ndarray, batch: ndarray) -> float:
    """Accuracy when only other batches vote, for the cells whose type they have."""
    hits = []
    for code in np.unique(batch):
        voters = np.flatnonzero(batch != code)
        cells = np.flatnonzero((batch == code) & np.isin(truth, truth[voters]))
        hits += [vote(truth[voters[nearest(points[voters], points[cells])]]) == truth[cells]] if len(cells) else []
    return np.concatenate(hits).mean()


def _mixing(points: ndarray, truth: ndarray, batch: ndarray) -> float:
    """Neighbours of a cell's type that are of another batch, over the number that chance gives."""
    cells = pd.DataFrame({"type": truth, "batch": batch})
    of_type, of_both = (cells.groupby(by).transform("size").to_numpy() for by in ("type", ["type", "batch"]))
    found = nearest(points)
    cell, slot = np.nonzero(truth[found] == truth[:, None])
    return np.sum(batch[found[cell, slot]] != batch[cell]) / np.sum(((of_type - of_both) / (of_type - 1 + 1e-9))[cell])


def scores(mdata: MuData, points: ndarray) -> tuple[float, float, float]:
    truth, batch = label_codes(mdata, "cell_type"), label_codes(mdata, "batch")
    return accuracy(points, truth), _across(points, truth, batch), _mixing(points, truth, batch)


def run(args: Namespace) -> None:
    table(
        "Real batches",
        f"Accuracy within the embedding / across batches / mixing. Harder sets are means over {args.seeds} draws.",
        ["set", "daif_sc with `batch_key`", "without", "Harmony"],
    )
    methods = [corrected, lambda own: embed(own, "daif"), harmony] if "peers" in args.methods else [corrected]
    for label, source in SLIGHT.items():
        if not is_at_hand(args.data, source[0]):
            continue
        mdata = with_labels(args.data, *source)
        row(label, *(ENTRY.format(*scores(mdata, method(mdata))) for method in methods))
    for name in at_hand(args.data, studies.SETS):
        mdata = with_labels(args.data, name)
        cases = {f"`{name}`": [mdata]} | {
            label: [cut(mdata, np.random.default_rng(seed)) for seed in range(args.seeds)]
            for label, cut in HARDER.items()
        }
        for label, draws in cases.items():
            means = [np.mean([scores(own, method(own)) for own in draws], axis=0) for method in methods]
            row(label, *(ENTRY.format(*own) for own in means))
