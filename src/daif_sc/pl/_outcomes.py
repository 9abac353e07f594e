"""Predictions beside the truth: for each task, its plot and its score."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy import ndarray
from scipy.stats import CensoredData, ecdf

from ..heads.losses import concordance
from ..runtime.errors import InputError
from ..runtime.labels import label_name
from ._canvas import legend, plain
from ._colors import BLUE, PALE, RED, as_categories, palette
from ._grids import square_heatmap
from ._text import label

# More intervals than this hide each other, and the points.
MAX_INTERVALS = 300
MAX_CLASSES = 200


def numbers(column: pd.Series) -> ndarray:
    try:
        if column.dtype.kind in "mM":
            raise TypeError(column.dtype)
        values = column.astype(object).where(column.notna(), np.nan).to_numpy().astype(float)
    except (TypeError, ValueError):
        example = column.dropna().iloc[0]
        raise InputError(f"The column {column.name!r} must hold numbers; it has values like {example!r}.") from None
    if np.isinf(values).any():
        raise InputError(f"The column {column.name!r} has infinite values. Replace them, or set them to NaN.")
    return values


@dataclass(frozen=True)
class Regression:
    """`bounds` holds the intervals' two ends in its columns, and is None if they have been removed."""

    metric: ClassVar[str] = "RMSE"
    size: ClassVar[tuple[float, float]] = (3.8, 3.8)

    name: str
    observed: ndarray
    predicted: ndarray
    bounds: ndarray | None
    level: float

    def score(self, rows: ndarray | slice = np.s_[:]) -> float:
        return float(np.sqrt(np.mean((self.observed[rows] - self.predicted[rows]) ** 2)))

    def draw(self, ax: Axes) -> None:
        count, summary = len(self.observed), f"RMSE {self.score():.3g}"
        size, alpha = np.clip(8000 / count, 1, 16), np.clip(5000 / count, 0.15, 0.8)
        ax.scatter(
            self.predicted, self.observed, s=size, color=palette(1)[0], alpha=alpha, lw=0, rasterized=count > 5000
        )
        handles: list[Artist] = [
            ax.axline((self.predicted[0], self.predicted[0]), slope=1, color="black", ls="--", lw=1, label="no error")
        ]
        if self.bounds is not None:
            # Spread evenly over the ranks of the predictions.
            shown = np.argsort(self.predicted)[np.linspace(0, count - 1, min(count, MAX_INTERVALS)).round().astype(int)]
            segments = np.stack([np.tile(self.predicted[shown, None], 2), self.bounds[shown]], axis=-1)
            text = f"{100 * self.level:g}% interval" + (f"\n({len(shown)} shown)" if len(shown) < count else "")
            bars = LineCollection(list(segments), color=PALE, linewidth=0.7, zorder=0.5, label=text)
            ax.add_collection(bars)
            handles.append(bars)
            covered = (self.bounds[:, 0] <= self.observed) & (self.observed <= self.bounds[:, 1])
            summary += f", {covered.mean():.0%} in interval"
        ax.autoscale_view()
        ax.set(xlabel="predicted", ylabel="observed", title=f"{label(self.name, 32)}\n{summary}, n = {count:,}")
        legend(ax, handles)
        plain(ax)


@dataclass(frozen=True)
class Classification:
    """Codes into `classes`: the predictor's first, then those that only the truth has."""

    metric: ClassVar[str] = "error rate"

    name: str
    observed: ndarray
    predicted: ndarray
    classes: ndarray

    @classmethod
    def of(cls, name: str, observed: pd.Series, predicted: pd.Series) -> Classification:
        known = pd.Categorical(predicted).categories
        # The same label may have another type in the query: 1, 1.0, "1" or True.
        aliases = {value: label_name(value) for value in known}
        truth = as_categories(observed.astype(object).map(lambda value: aliases.get(value, value)))
        guess = as_categories(predicted)
        classes = guess.categories.append(truth.categories).unique()
        codes = [classes.get_indexer(values.categories)[values.codes] for values in (truth, guess)]
        if (count := len(np.union1d(*codes))) > max(MAX_CLASSES, 2 * len(known)):
            raise InputError(
                f"{name!r} and the predictions have {count} labels between them; `truth` must hold classes."
            )
        return cls(name, codes[0], codes[1], classes.to_numpy())

    @property
    def size(self) -> tuple[float, float]:
        side = float(np.clip(0.38 * len(np.union1d(self.observed, self.predicted)), 2.8, 12))
        return side, side

    def score(self, rows: ndarray | slice = np.s_[:]) -> float:
        return float(np.mean(self.observed[rows] != self.predicted[rows]))

    def draw(self, ax: Axes) -> None:
        present, size = np.union1d(self.observed, self.predicted), len(self.classes)
        counts = np.bincount(self.observed * size + self.predicted, minlength=size**2).reshape(size, size)
        counts = counts[np.ix_(present, present)]
        totals = counts.sum(1, keepdims=True)
        shares = counts / np.where(totals > 0, totals, np.nan)
        texts = {(row, column): str(counts[row, column]) for row, column in np.argwhere(counts)}
        square_heatmap(ax, shares, self.classes[present], texts, "share of the observed class")
        title = f"{label(self.name, 32)}\naccuracy {1 - self.score():.3f}, n = {len(self.observed):,}"
        ax.set(xlabel="predicted", ylabel="observed", title=title)


def draw_kaplan_meier(ax: Axes, time: ndarray, event: ndarray, **style: Any) -> Artist:
    """With a tick where a sample is censored."""
    curve, censored = ecdf(CensoredData.right_censored(time, ~event)).sf, np.unique(time[~event])
    (line,) = ax.step(np.r_[min(0, time.min()), curve.quantiles], np.r_[1, curve.probabilities], where="post", **style)
    ax.plot(
        censored, curve.evaluate(censored), "|", color=line.get_color(), markersize=6, mew=min(line.get_linewidth(), 1)
    )
    return line


@dataclass(frozen=True)
class Survival:
    """`event` is False where the time is censored."""

    metric: ClassVar[str] = "1 \N{MINUS SIGN} concordance"
    size: ClassVar[tuple[float, float]] = (4.2, 3.2)

    name: str
    time: ndarray
    event: ndarray
    risk: ndarray

    @classmethod
    def of(cls, time: pd.Series, event: pd.Series, risk: pd.Series) -> Survival:
        if not np.isin(events := numbers(event), (0, 1)).all():
            raise InputError(f"The event column {event.name!r} must be boolean or 0/1. `truth` is (time, event).")
        return cls(str(time.name), numbers(time), events.astype(bool), numbers(risk))

    def score(self, rows: ndarray | slice = np.s_[:]) -> float:
        return 1 - concordance(self.time[rows], self.event[rows], self.risk[rows])

    def draw(self, ax: Axes) -> None:
        high, handles = self.risk > np.median(self.risk), []
        groups = {"low risk": ~high, "high risk": high} if high.any() else {"all": ~high}
        for (text, rows), color in zip(groups.items(), (BLUE, RED), strict=False):
            time, event = self.time[rows], self.event[rows]
            text = f"{text} (n = {len(time):,}, {event.sum():,} events)"
            handles.append(draw_kaplan_meier(ax, time, event, color=color, label=text))
        summary = "no comparable pairs" if np.isnan(score := self.score()) else f"concordance {1 - score:.3f}"
        ax.set(xlabel=label(self.name), ylabel="share without an event", ylim=(-0.02, 1.04))
        ax.set_title(f"Kaplan-Meier curves by predicted risk\n{summary}, n = {len(self.time):,}")
        legend(ax, handles)
        plain(ax)


Outcome = Regression | Classification | Survival
