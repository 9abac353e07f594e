"""Labelled grids of coloured cells, which several plots draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from numpy import ndarray

from ._canvas import colorbar, row_font_size, row_names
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


def color_cells(ax: Axes, values: ndarray, colormap: str, scale: str, **options: Any) -> None:
    """With a colour bar that is named `scale`. NaN is grey, and `options` are for `imshow`."""
    colors = colormaps[colormap].with_extremes(bad="lightgrey")
    colorbar(ax, ax.imshow(values, cmap=colors, aspect="auto", **options), scale)
    ax.grid(False)


def square_heatmap(ax: Axes, values: ndarray, names: ndarray, texts: Mapping[tuple[int, int], str], scale: str) -> None:
    """Of values from 0 to 1. `names` label rows and columns, and `texts` too small to read are omitted."""
    color_cells(ax, values, "Blues", scale, vmin=0, vmax=1)
    row_names(ax, labels(names))
    size = row_font_size(ax, len(names))
    ax.set_xticks(range(len(names)), labels(names), size=size, rotation=45, ha="right", rotation_mode="anchor")
    write_cells(ax, texts, values > 0.6)


def signed_heatmap(ax: Axes, values: ndarray, rows: Sequence[str], limit: float, scale: str) -> None:
    """Blue at `-limit` and red at `limit`."""
    color_cells(ax, values, "RdBu_r", scale, vmin=-limit, vmax=limit, interpolation="nearest")
    row_names(ax, labels(rows, 60))


def stars(p_value: float) -> str:
    return "\N{ASTERISK OPERATOR}" * int(np.sum(p_value < LEVELS))


def write_cells(ax: Axes, texts: Mapping[tuple[int, int], str], is_dark: ndarray) -> None:
    """Text in the cells at (row, column)."""
    lines = [text.split("\n") for text in texts.values()] or [[""]]
    room = np.array([0.68 * (1 + max(len(line) for cell in lines for line in cell)), 1.4 * max(map(len, lines))])
    for (row, column), text in texts.items():
        color = "white" if is_dark[row, column] else "black"
        artist = _CellText(column, row, text, color=color, ha="center", va="center", in_layout=False)
        artist.room = room
        ax.add_artist(artist)
