"""Labels for a study that the reference has not seen."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from mudata import MuData
from numpy import ndarray

import daif_sc as daif

from ..common.data import at_hand
from ..common.methods import harmony
from ..common.neighbours import label_codes, nearest, vote
from ..common.report import row, table
from .studies import SETS, part, with_labels


def _ours(mdata: MuData, is_query: ndarray) -> tuple[ndarray, ...]:
    """Whether each label is right, its confidence, and whether the cell is flagged as novel."""
    reference, query = part(mdata, ~is_query), part(mdata, is_query)
    daif.tl.integrate(reference, batch_key="batch" if reference.obs["batch"].nunique() > 1 else None)
    daif.tl.fit_predictor(reference, "cell_type")
    daif.tl.project(query, reference, batch_key="batch")
    daif.tl.predict(query, reference)
    found, truth = (query.obs[column].to_numpy(str) for column in ("daif_prediction", "cell_type"))
    return found == truth, *(query.obs[column].to_numpy() for column in ("daif_prediction_confidence", "daif_is_novel"))


def _voted(points: ndarray, truth: ndarray, is_query: ndarray) -> tuple[ndarray, ndarray]:
    ballots = truth[~is_query][nearest(points[~is_query], points[is_query])]
    winner = vote(ballots)
    return winner == truth[is_query], (ballots == winner[:, None]).mean(1)


def _summary(answers: list[tuple[ndarray, ...]], known: list[ndarray]) -> str:
    means = np.array([np.array(answer)[:, rows].mean(1) for answer, rows in zip(answers, known, strict=True)])
    flagged = "".join(f"; {own.mean():.1%} flagged, at most {own.max():.0%}" for own in means.T[2:])
    return f"{means[:, 0].mean():.3f} ({np.max(means[:, 1] - means[:, 0]):.2f}){flagged}"


def run(args: Namespace) -> None:
    table(
        "Reference mapping",
        "Each batch in turn is the query: mean accuracy on the types that the reference has, and in brackets the most "
        "that a query's mean confidence exceeds its accuracy. Harmony sees the query; daif_sc's model does not.",
        ["set", "daif_sc", "Harmony and a vote of neighbours"],
    )
    for name in at_hand(args.data, SETS):
        mdata = with_labels(args.data, name)
        truth, batch = label_codes(mdata, "cell_type"), label_codes(mdata, "batch")
        queries = [batch == code for code in np.unique(batch)]
        answers = [[_ours(mdata, rows) for rows in queries]]
        if "peers" in args.methods:
            points = harmony(mdata)
            answers.append([_voted(points, truth, rows) for rows in queries])
        row(f"`{name}`", *(_summary(own, [np.isin(truth[rows], truth[~rows]) for rows in queries]) for own in answers))
