from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from mudata import MuData
from numpy import ndarray

from ..heads.hazard import Hazard
from ..io.columns import find_column, obs_column
from ..io.names import names
from ..runtime.errors import InputError
from ..storage.entry import load
from ._canvas import Canvas, Drawn, legend, plain
from ._colors import BLUE, RED, as_categories, category_colors
from ._outcomes import Survival, draw_kaplan_meier, numbers
from ._prediction import prediction_record, read_truth
from ._public import public_plot
from ._text import label, labels

MAX_CURVES = 12
MAX_STEPS = 300
THIRDS = {"low risk": BLUE, "middle risk": "#888888", "high risk": RED}


@public_plot
def survival(
    mdata: MuData,
    *,
    name: str | None = None,
    groupby: str | None = None,
    truth: tuple[str, str] | None = None,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the mean predicted survival curve of each group of samples, against its Kaplan-Meier curve.

    Where the two agree, the predicted probabilities can be taken at face value. Samples that the predictor was trained
    on flatter it, so plot a query. Without outcomes, only the predicted curves are drawn.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.predict` with a survival predictor.
    name
        The predictor's name. It can be left out if there is only one prediction of survival.
    groupby
        An obs column of up to 12 labels, such as the stage. By default, the thirds of the predicted risk.
    truth
        The `(time, event)` pair of obs columns; by default the predictor's target, if `mdata` has it. Samples without
        an outcome are then left out of both curves.
    {key_ax_show}

    {returns}
    """
    name, record = prediction_record(mdata, key, name, "survival")
    if "hazard" not in record:
        raise InputError(f"The predictor {name!r} was stored without a baseline hazard. Fit it again to get curves.")
    hazard, risk, target = load(Hazard, record["hazard"], key), mdata.obs[f"{key}_{name}"], names(record["target"])
    known, observed = risk.notna().to_numpy(), None
    if truth is not None or all((found := find_column(mdata, c)) is not None and found.notna().any() for c in target):
        time, event = read_truth(mdata, record, truth)
        known = known & time.notna().to_numpy() & event.notna().to_numpy()
        observed = Survival.of(time[known], event[known], risk[known])
    if not known.any():
        raise InputError("No sample has both a prediction and an outcome.")
    log_risk = numbers(risk[known])
    groups = _thirds(log_risk) if groupby is None else _groups(mdata, groupby, known)

    canvas = Canvas(ax, size=Survival.size)
    ax, handles = canvas.ax, list[Artist]()
    steps = hazard.times[np.unique(np.linspace(0, len(hazard.times) - 1, MAX_STEPS).astype(int))]
    for text, color, rows in groups:
        x, y = np.r_[min(0, steps[0]), steps], np.r_[1, hazard.survival(log_risk[rows], steps).mean(0)]
        handles += ax.step(x, y, where="post", color=color, linewidth=2, label=f"{text} (n = {rows.sum():,})")
        if observed is not None:
            draw_kaplan_meier(ax, observed.time[rows], observed.event[rows], color=color, linewidth=0.8, linestyle="--")
    if observed is not None:
        handles.append(Line2D([], [], color="black", linewidth=2, label="predicted"))
        handles.append(Line2D([], [], color="black", linewidth=0.8, linestyle="--", label="Kaplan-Meier"))
    xlabel = label(target[0] if observed is None else observed.name)
    ax.set(xlabel=xlabel, ylabel="share without an event", ylim=(-0.02, 1.04), title="Predicted survival")
    legend(ax, handles, None if groupby is None else label(groupby, 24))
    plain(ax)
    return canvas.finish(show, return_fig)


def _thirds(risk: ndarray) -> list[tuple[str, str, ndarray]]:
    """Each group's name, colour and mask. Equal risks stay together."""
    third = ((pd.Series(risk).rank().to_numpy() - 0.5) * 3 // len(risk)).astype(int)
    if len(present := np.unique(third)) == 1:
        return [("all", THIRDS["middle risk"], np.ones(len(risk), bool))]
    return [(*list(THIRDS.items())[code], third == code) for code in present]


def _groups(mdata: MuData, groupby: str, known: ndarray) -> list[tuple[str, str, ndarray]]:
    groups = as_categories(obs_column(mdata, groupby, "groupby"))
    codes = groups.codes[known]
    if not 0 < len(present := np.unique(codes[codes >= 0])) <= MAX_CURVES:
        raise InputError(
            f"`groupby`: {groupby!r} has {len(present)} groups. It must be a column of 1 to {MAX_CURVES} labels.",
            "groupby",
        )
    colors, texts = category_colors(mdata, groupby, groups.categories), labels(groups.categories[present])
    return [(text, colors[code], codes == code) for text, code in zip(texts, present, strict=True)]
