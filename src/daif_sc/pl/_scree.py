from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mudata import MuData

from ..core.data.modality import Spectrum
from ..io.names import names
from ..runtime.errors import InputError
from ..storage.entry import load, load_reference
from ._canvas import Canvas, Drawn, legend, log_scale, plain
from ._colors import palette
from ._public import public_plot
from ._results import one_or_several, reference_entry
from ._text import labels

# Values this far below the edge come from features that repeat others, and would squeeze the rest of a log scale.
NEGLIGIBLE = 1e-2


@public_plot
def scree(
    mdata: MuData,
    modality: str | Sequence[str] | None = None,
    *,
    key: str = "daif",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot each modality's leading singular values, with the noise edge and the chosen rank.

    The values are those of the whitened data over the root of the number of cells, and the edge is the largest that
    noise alone would give. Filled points were kept as factors. Points above the edge stay open if they are too close
    to it, or beyond a limit on the rank, which the title then says. So does it for factors that were borrowed under
    the edge. A modality that was left out has only open points.

    Parameters
    ----------
    {reference}
    modality
        One modality or several; by default all, also those that were left out.
    {key}
    ax
        Axes for each modality, or one to overlay them in; a new figure with a panel for each by default.
    {show}

    {returns_panels}
    """
    entry = reference_entry(mdata, key)
    known = list(names(entry["params"]["modalities"]))
    chosen = known if modality is None else one_or_several("modality", modality)
    if unknown := [name for name in chosen if name not in known]:
        raise InputError(f"The modalities {unknown} are not part of this integration. Choose from {known}.")
    spectra = [load(Spectrum, entry["spectra"][name], key) for name in chosen]
    fitted = load_reference(mdata, key).model.modalities
    colors = dict(zip(known, palette(len(known)), strict=True))
    canvas = Canvas(ax, len(chosen), size=(3.2, 2.6), overlay=True)
    is_overlaid = len(canvas.axes) < len(chosen)

    handles = []
    for place, (name, text, spectrum) in enumerate(zip(chosen, labels(chosen, 28), spectra, strict=True)):
        panel, color = canvas.axes[0 if is_overlaid else place], colors[name]
        total, borrowed = (fitted[name].rank, fitted[name].n_borrowed) if name in fitted else (0, 0)
        rank, outcome = total - borrowed, f"rank {total}" if total else "left out"
        outcome += f" ({borrowed} borrowed)" if borrowed else ""
        outcome += ", at the limit" if spectrum.is_cut_at(rank) else ""
        values = spectrum.singular[spectrum.singular > NEGLIGIBLE * spectrum.edge]
        places = np.arange(1, len(values) + 1)
        handles += panel.plot(places[:rank], values[:rank], "o", color=color, ms=4, label=f"{text}: {outcome}")
        panel.plot(places[rank:], values[rank:], "o", color=color, ms=4, markerfacecolor="none")
        guide = color if is_overlaid else "black"
        panel.axhline(spectrum.edge, color=guide, linestyle="--", linewidth=1, label="noise edge")
        if rank:
            panel.axvline(rank + 0.5, color=guide, linestyle=":", linewidth=1, label="chosen rank")
        if not is_overlaid:
            panel.set_title(f"{text}\n{outcome}")
    for panel in canvas.axes:
        panel.set(xlabel="component", ylabel="singular value")
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        log_scale(panel)
        plain(panel)
    guides = [
        Line2D([], [], color="black", ls=s, lw=1, label=t) for s, t in (("--", "noise edge"), (":", "chosen rank"))
    ]
    legend(canvas.top_right, (handles if is_overlaid else []) + guides)
    return canvas.finish(show, return_fig)
