from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData
from numpy import ndarray

from ..io.columns import find_column, obs_column
from ..io.container import require_mudata
from ..io.names import names
from ..runtime.errors import InputError
from ..storage.entry import any_entry, stored_entry
from ._canvas import Canvas, Drawn, given_axes, legend, plain, row_font_size, row_names
from ._colors import MAX_COLORS, as_categories, category_colors
from ._embedding import coordinates, scatter
from ._outcomes import Classification, Outcome, Regression, Survival, numbers
from ._public import public_plot
from ._results import one_or_several
from ._text import label, labels


@public_plot
def prediction(
    mdata: MuData,
    *,
    name: str = "prediction",
    truth: str | tuple[str, str] | None = None,
    groupby: str | None = None,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot predictions against the truth, for the cells that have both.

    A regression shows observed against predicted values, with the intervals of up to 300 cells. Classes give a
    confusion matrix of counts, coloured by their share of the observed class. Survival gives Kaplan-Meier curves for
    the samples above and below the median of their predicted risks, with ticks where one is censored.

    Cells that the predictor was trained on flatter it: to judge it, plot a query or a subset of held-out cells.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.predict`.
    name
        The predictor's name.
    truth
        The obs column of observed values, or a `(time, event)` pair; by default the predictor's target.
    groupby
        An obs column, such as the cell type. Plots each group's error instead, as in the paper's Figure 1: on the UMAP
        of :func:`~daif_sc.pl.umap`, which is computed if absent, and as bars. The error is the RMSE, the share of wrong
        labels, or 1 minus Harrell's concordance.
    {key}
    ax
        The axes to draw into; a new figure by default. With `groupby`, two axes, or one for the bars alone.
    {show}

    {returns_panels}
    """
    name, record = prediction_record(mdata, key, name)
    outcome, known = _read(mdata, record, f"{key}_{name}", truth)
    if groupby is None:
        canvas = Canvas(ax, size=outcome.size)
        outcome.draw(canvas.ax)
        return canvas.finish(show, return_fig)

    groups = as_categories(obs_column(mdata, groupby, "groupby"))
    codes = groups.codes[known]
    present = np.unique(codes[codes >= 0])
    if not 0 < len(present) <= MAX_COLORS:
        raise InputError(
            f"`groupby`: {groupby!r} has {len(present)} groups among the cells with a truth. "
            f"It must be a column of labels with 1 to {MAX_COLORS} values.",
            "groupby",
        )
    # The last entry is for the code -1 of cells without a group.
    errors = np.full(len(groups.categories) + 1, np.nan)
    errors[present] = [outcome.score(codes == code) for code in present]
    has_map = ax is None or len(given_axes(ax, 2, overlay=True)) == 2
    points = coordinates(mdata, any_entry(mdata, key), key) if has_map else None
    side = float(np.clip(0.2 * len(present), 3.8, 10))
    canvas = Canvas(ax, 2, size=(side, side), overlay=True)
    if points is not None:
        values = np.where(known, errors[groups.codes], np.nan)
        title, largest = f"{outcome.metric} by {label(groupby, 24)}", np.nan_to_num(errors).max() or 1
        scatter(canvas.ax, points, values, None, "", title=title, vmin=0, vmax=largest)

    bars, colors = canvas.axes[-1], category_colors(mdata, groupby, groups.categories)
    _draw_errors(bars, errors[present], [colors[code] for code in present], outcome)
    counts = np.bincount(codes[codes >= 0])[present]
    texts = [f"{text} ({count:,})" for text, count in zip(labels(groups.categories[present]), counts, strict=True)]
    row_names(bars, texts)
    return canvas.finish(show, return_fig)


def prediction_record(
    mdata: MuData, key: str, name: str | None, task: str | None = None
) -> tuple[str, Mapping[str, Any]]:
    """A prediction's name and record, among those of this `task`. No name stands for the only one, or the default."""
    records = (stored_entry(require_mudata(mdata), key) or {}).get("predictions", {})
    records = {stored: record for stored, record in records.items() if task in (None, record["task"])}
    if name is None:
        name = next(iter(records)) if len(records) == 1 else "prediction"
    if not isinstance(name, str) or name not in records:
        hint = f", or pass `name=` with one of {list(records)}" if records else ""
        kind = "prediction" if task is None else f"{task} prediction"
        raise InputError(f"There is no {kind} {name!r} in uns[{key!r}]. Run `tl.predict` first{hint}.")
    if (column := f"{key}_{name}") not in mdata.obs.columns:
        raise InputError(f"The predictions in obs[{column!r}] have been removed. Run `tl.predict` again.")
    return name, records[name]


def _draw_errors(ax: Axes, errors: ndarray, colors: list[str], outcome: Outcome) -> None:
    ax.barh(range(len(errors)), np.nan_to_num(errors), color=colors)
    if not np.isnan(overall := outcome.score()):
        legend(ax, [ax.axvline(overall, color="black", linestyle="--", linewidth=1, label=f"overall: {overall:.3g}")])
    widest, size = float(np.nanmax([*errors, overall, 0])) or 1, row_font_size(ax, len(errors))
    for row, error in enumerate(errors):
        ax.text(1.03 * widest, row, "n/a" if np.isnan(error) else f"{error:.3g}", va="center", size=size)
    ax.set(xlim=(0, 1.25 * widest), ylim=(len(errors) - 0.3, -0.7), xlabel=outcome.metric)
    ax.set_title(label(outcome.name, 32))
    ax.locator_params(axis="x", nbins=5)
    plain(ax)


def _read(
    mdata: MuData, record: Mapping[str, Any], column: str, truth: str | tuple[str, str] | None
) -> tuple[Outcome, ndarray]:
    """The outcome of the cells that have a prediction and a truth, and a mask of those cells."""
    observed = read_truth(mdata, record, truth)
    known = np.all([values.notna().to_numpy() for values in (mdata.obs[column], *observed)], axis=0)
    if not known.any():
        raise InputError(
            f"No cell has both a prediction and a value in {[values.name for values in observed]}. Name the observed "
            f"values with `truth=`, or plot the predictions alone with `pl.umap(mdata, {column!r})`."
        )
    predicted, first, name = mdata.obs[column][known], observed[0][known], str(observed[0].name)
    if record["task"] == "survival":
        return Survival.of(first, observed[1][known], predicted), known
    if record["task"] != "regression":
        return Classification.of(name, first, predicted), known
    ends = [f"{column}_lower", f"{column}_upper"]
    bounds = mdata.obs[ends].to_numpy(float)[known] if set(ends) <= set(mdata.obs.columns) else None
    return Regression(name, numbers(first), numbers(predicted), bounds, float(record["interval"])), known


def read_truth(mdata: MuData, record: Mapping[str, Any], truth: str | tuple[str, str] | None) -> list[pd.Series]:
    target = list(names(record["target"]))
    if truth is None and (missing := [column for column in target if find_column(mdata, column) is None]):
        raise InputError(
            f"There is no truth to compare with: this MuData lacks the target's obs columns {missing}. Name the "
            f"observed values with `truth=`, or plot the predictions with `pl.umap(mdata, {str(record['obs'][0])!r})`."
        )
    columns = target if truth is None else one_or_several("truth", truth)
    if len(columns) != len(target):
        wanted = "a (time, event) pair of obs columns" if len(target) == 2 else "one obs column"
        raise InputError(f"`truth` must be {wanted} for a {record['task']} predictor; got {truth!r}.", "truth")
    return [obs_column(mdata, column, "truth").rename(column) for column in columns]
