"""One HTML page of tables and plots, which needs no other file and no network."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from html import escape
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..runtime.errors import InputError
from ..runtime.log import logger, warn

Plot = Callable[..., Any]

BLUE, RED = "67, 147, 195", "214, 96, 77"
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 64em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }}
th, td {{ text-align: left; vertical-align: top; padding: .2em 1.5em .2em 0; border-bottom: 1px solid #ddd }}
table {{ border-collapse: collapse }}
th:first-child {{ min-width: 6.5em }}
figure {{ display: inline-block; vertical-align: top; max-width: 100%; margin: 0 2em 2em 0 }}
figcaption {{ font-weight: 600 }}
img {{ max-width: 100% }}
@media (max-width: 64em) {{ figure {{ display: block; margin-right: 0 }} }}
.numbers {{ overflow-x: auto; overflow-wrap: normal }}
.numbers th, .numbers td {{ padding: .2em .8em; font-variant-numeric: tabular-nums }}
.numbers td, .numbers thead th + th {{ text-align: right }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
<p><small>Written by daif-sc {version}.</small></p>
</body>
</html>
"""


def render(plot: Plot) -> bytes:
    """A PNG of one of `daif_sc.pl`'s plots."""
    import matplotlib.pyplot as plt

    figure, image = plot(return_fig=True), BytesIO()
    try:
        figure.savefig(image, format="png", dpi=150, bbox_inches="tight")
    finally:
        plt.close(figure)
    return image.getvalue()


def figures(plots: Mapping[str, Plot]) -> str:
    """A plot that the data does not allow, such as the UMAP of one sample, must not cost the other results."""
    logger.info("drawing the report")
    parts = []
    for caption, plot in plots.items():
        try:
            png = render(plot)
        except InputError as error:
            warn(f"The report lacks the plot {caption!r}: {error}")
            content = f"<p>Not drawn: {escape(str(error))}</p>"
        else:
            # Shown at less than the width in the PNG's header, so that it is sharp on a dense screen.
            width, source = int.from_bytes(png[16:20]) * 3 // 5, f"data:image/png;base64,{b64encode(png).decode()}"
            content = f'<img alt="{escape(caption)}" width="{width}" src="{source}">'
        parts.append(f"<figure><figcaption>{escape(caption)}</figcaption>{content}</figure>")
    return "\n".join(parts)


def text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {text(item)}" for name, item in value.items()) or "none"
    return ", ".join(map(text, value)) if isinstance(value, np.ndarray | list) else str(value)


def facts(rows: Mapping[str, Any]) -> str:
    cells = (f"<tr><th>{escape(name)}</th><td>{escape(text(value))}</td></tr>" for name, value in rows.items())
    return "<table>\n" + "\n".join(cells) + "\n</table>" if rows else ""


def bullets(lines: Iterable[str]) -> str:
    return "<ul>\n" + "\n".join(f"<li>{escape(str(line))}</li>" for line in lines) + "\n</ul>"


def _cell(value: Any, colors: tuple[str, str] | None) -> str:
    if colors is None:
        return f"<td>{escape(str(value))}</td>"
    if np.isnan(value):
        return "<td>n/a</td>"
    color = colors[0] if value < 0 else colors[1]
    return f'<td style="background: rgba({color}, {0.8 * min(abs(value), 1):.2f})">{value:.2f}</td>'


def numbers(caption: str, table: pd.DataFrame, colors: tuple[str, str] = (BLUE, BLUE)) -> str:
    """A table whose floats are shaded by their size, in the `colors` of negative and of positive ones."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in [table.index.name or "", *table.columns])
    shades = [colors if dtype.kind == "f" else None for dtype in table.dtypes]
    rows = "\n".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(map(_cell, values, shades))}</tr>"
        for name, *values in table.itertuples()
    )
    content = f"<table><thead><tr>{head}</tr></thead>\n{rows}\n</table>"
    return f'<figure><figcaption>{escape(caption)}</figcaption><div class="numbers">{content}</div></figure>'


def write_page(path: Path, title: str, sections: Mapping[str, str]) -> None:
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content)
    page = _PAGE.format(title=title, body=body, version=escape(__version__))
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
