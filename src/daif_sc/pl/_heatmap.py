"""Labelled heatmaps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from numpy import ndarray

from ._canvas import colorbar, row_font_size
from ._text import labels

FONT_SIZES = 4, 10
LEVELS = np.array([0.05, 0.01, 0.001])


class _CellText(Text):
    """Sized when it is drawn, since a layout engine may shrink the axes until then. `room` is a cell's size in ems."""

    room: ndarray

    def draw(self, renderer: RendererBase) -> None:
        cell = np.ptp(self.get_transform().transform([(0, 0), (1, 1)]), axis=0) / renderer.points_to_pixels(1.0)
        if (size := float(np.min(cell / self.room))) >= FONT_SIZES[0]:
            self.get_fontproperties().set_size(min(size, FONT_SIZES[1]))
            super().draw(renderer)


def heatmap(ax: Axes, values: ndarray, names: ndarray, texts: Mapping[tuple[int, int], str], scale: str) -> None:
    """Of values from 0 to 1. `names` label rows and columns. NaN is grey, and `texts` too small to read are omitted."""
    image = ax.imshow(values, cmap=colormaps["Blues"].with_extremes(bad="lightgrey"), vmin=0, vmax=1, aspect="auto")
    colorbar(ax, image, scale)
    places, size = range(len(names)), row_font_size(ax, len(names))
    ax.set_yticks(places, labels(names), size=size)
    ax.set_xticks(places, labels(names), size=size, rotation=45, ha="right", rotation_mode="anchor")
    ax.grid(False)
    write_cells(ax, texts, values > 0.6)


def signed_heatmap(ax: Axes, values: ndarray, rows: Sequence[str], limit: float, scale: str) -> None:
    """Blue at `-limit` and red at `limit`. NaN is grey."""
    colors = colormaps["RdBu_r"].with_extremes(bad="lightgrey")
    colorbar(ax, ax.imshow(values, cmap=colors, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"), scale)
    ax.set_yticks(range(len(rows)), labels(rows, 60), size=row_font_size(ax, len(rows)))
    ax.grid(False)


def stars(p_value: float) -> str:
    return "\N{ASTERISK OPERATOR}" * int(np.sum(p_value < LEVELS))


def write_cells(ax: Axes, texts: Mapping[tuple[int, int], str], is_dark: ndarray) -> None:
    """Text in the cells at (row, column)."""
    lines = [text.split("\n") for text in texts.values()] or [[""]]
    room = np.array([0.68 * (1 + max(len(line) for own in lines for line in own)), 1.4 * max(map(len, lines))])
    for (row, column), text in texts.items():
        color = "white" if is_dark[row, column] else "black"
        artist = _CellText(column, row, text, color=color, ha="center", va="center", in_layout=False)
        artist.room = room
        ax.add_artist(artist)
