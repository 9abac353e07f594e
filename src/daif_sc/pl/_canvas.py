"""Where a plot is drawn, and what it returns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from math import ceil
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Bbox

from ..runtime.errors import InputError, InputTypeError
from ._text import add_fallback_fonts, labels

Drawn: TypeAlias = Figure | Axes | list[Axes] | None

PANELS_PER_ROW = 4
LEGEND_ROWS = 20
PADDING = 0.2


class Canvas:
    """The user's axes, or a new figure of `panels` whose plotting areas are `size` inches each.

    With `overlay`, one given axes may stand for all the panels, and `axes` then holds only that one.
    """

    def __init__(
        self,
        ax: Axes | Sequence[Axes] | None,
        panels: int = 1,
        *,
        size: tuple[float, float] = (4, 3.2),
        overlay: bool = False,
    ) -> None:
        self.size, self.is_new = size, ax is None
        self.columns = ceil(panels / ceil(panels / PANELS_PER_ROW))
        self.rows = ceil(panels / self.columns)
        if ax is None:
            figure = plt.figure(figsize=(size[0] * self.columns, size[1] * self.rows), layout="none")
            grid = figure.add_gridspec(self.rows, self.columns, left=0, right=1, bottom=0, top=1, wspace=0, hspace=0)
            self.axes = [figure.add_subplot(grid[panel]) for panel in range(panels)]
        else:
            self.axes = given_axes(ax, panels, overlay=overlay)
        self.figure: Figure = self.axes[0].figure.figure
        # The only panel of most plots; and the one that a legend of all panels stands beside.
        self.ax, self.top_right = self.axes[0], self.axes[: self.columns][-1]

    def finish(self, show: bool | None, return_fig: bool, inner: Axes | None = None) -> Drawn:
        """`inner` is the main one of the axes that scanpy has put in the place of the only panel."""
        for ax in self.axes if inner is None else [inner]:
            add_fallback_fonts(ax)
        if self.is_new and inner is not None:
            self._make_margins()
        elif self.is_new:
            self._make_room()
        if return_fig:
            return self.figure
        if sc.settings.autoshow if show is None else show:
            plt.show()
            return None
        return inner or (self.ax if len(self.axes) == 1 else self.axes)

    def _make_margins(self) -> None:
        """Grow the figure by whatever stands outside it."""
        outer, size = self.figure.get_tightbbox().padded(PADDING / 2), self.figure.get_size_inches().copy()
        for ax in self.figure.axes:
            corners = (ax.get_position().get_points() * size - outer.p0) / outer.size
            ax.set_position(Bbox(corners))
            ax.set_in_layout(True)
        self.figure.set_size_inches(*outer.size)

    def _make_room(self) -> None:
        """Grow the figure by its labels and legends, so that long names take no room from the data."""
        margins = np.zeros((self.rows, self.columns, 4))
        for margin, ax in zip(margins.reshape(-1, 4), self.axes, strict=False):
            outer, inner = ax.get_tightbbox() or ax.bbox, ax.get_window_extent()
            margin[:] = np.maximum(np.subtract(outer.extents, inner.extents) * [-1, -1, 1, 1], 0) / self.figure.dpi
        width = self.columns * (self.size[0] + PADDING) + margins.max(0)[:, ::2].sum()
        height = self.rows * (self.size[1] + PADDING) + margins.max(1)[:, 1::2].sum()
        self.figure.set_size_inches(width, height)
        left, right = margins.max(0)[:, ::2].T + PADDING / 2
        bottom, top = margins.max(1)[:, 1::2].T + PADDING / 2
        x = np.cumsum(left + self.size[0] + right) - right - self.size[0]
        y = height - np.cumsum(top + self.size[1] + bottom) + bottom
        for panel, ax in enumerate(self.axes):
            row, column = divmod(panel, self.columns)
            ax.set_position((x[column] / width, y[row] / height, self.size[0] / width, self.size[1] / height))
            # `set_position` hides the axes from `tight_layout`, and so from `savefig(bbox_inches="tight")`.
            ax.set_in_layout(True)


def given_axes(ax: Any, panels: int, *, overlay: bool = False) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, dtype=object))) if isinstance(ax, list | tuple | np.ndarray) else [ax]
    if wrong := [item for item in axes if not isinstance(item, Axes)]:
        raise InputTypeError(
            f"`ax` must be a matplotlib Axes or a sequence of them, not {type(wrong[0]).__name__}.", "ax"
        )
    if len(axes) != panels and not (overlay and len(axes) == 1):
        wanted = f"a sequence of {panels} Axes" if panels > 1 else "one Axes"
        raise InputError(f"`ax` must be {'one Axes or ' * (overlay and panels > 1)}{wanted}; got {len(axes)}.", "ax")
    return axes


def legend(ax: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """In the right margin, as scanpy has it."""
    ax.legend(
        handles=handles,
        title=title,
        loc="center left",
        bbox_to_anchor=(1.02, 0.5),
        frameon=False,
        fontsize="small",
        alignment="left",
        handlelength=2,
        ncols=ceil(len(handles) / LEGEND_ROWS),
    )


def colorbar(ax: Axes, mappable: ScalarMappable, title: str = "") -> None:
    """Beside the axes and as tall as they are, without moving them."""
    ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=title)


def plain(ax: Axes) -> None:
    """Without the grid that scanpy's style turns on, and open at the top and the right."""
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)


def row_font_size(ax: Axes, rows: int) -> float:
    """The size in points at which this many lines fit above each other."""
    return float(np.clip(0.8 * 72 * ax.bbox.height / ax.figure.dpi / rows, 2, FontProperties(size="small").get_size()))


def row_names(ax: Axes, texts: Collection[str]) -> None:
    """Beside the y axis, at 0, 1, ..., and small enough to stand above each other."""
    ax.set_yticks(range(len(texts)), texts, size=row_font_size(ax, len(texts)))


def slanted_names(ax: Axes, names: Sequence[str]) -> None:
    """Under the x axis, at 0, 1, ..., and small enough to stand side by side."""
    room = 0.7 * 72 * ax.bbox.width / ax.figure.dpi / max(len(names), 1)
    size = float(np.clip(room, 2, FontProperties(size="small").get_size()))
    ax.set_xticks(range(len(names)), labels(names), size=size, rotation=45, ha="right", rotation_mode="anchor")


def log_scale(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers, which has ticks however short its range is."""
    ax.set_yscale("log")
    ax.autoscale_view()
    low, high = ax.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    ax.yaxis.set_major_locator(LogLocator(subs=steps) if high > 12 * low else MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
