from __future__ import annotations

import os

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from mudata import MuData

from ..assays.peaks import plain_chromosomes
from ..genome.annotation import read_genes
from ..genome.pairs import choose_two, gene_places
from ..genome.places import stated_places
from ..io.container import require_mudata, var_of
from ..io.names import names
from ..reference.pairing import named_modalities
from ..runtime.arguments import share
from ..runtime.errors import InputError
from ..runtime.log import quietly
from ._canvas import Canvas, Drawn, legend, plain
from ._colors import PALE, palette
from ._public import public_plot
from ._text import label


@public_plot
def locus(
    mdata: MuData,
    table: pd.DataFrame,
    gene: str,
    genes: str | os.PathLike[str] | pd.DataFrame | None = None,
    *,
    level: float = 0.1,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot a gene on its chromosome, with each tested peak at the height of its p-value, and arcs to the linked ones.

    Parameters
    ----------
    mdata
        The MuData whose pairs were tested.
    table
        The table of :func:`~daif_sc.tl.links` with `pairs`.
    gene
        The gene's name.
    genes
        The annotation, as in :func:`~daif_sc.pp.pair_features`. None takes the positions in `var`. Without either,
        the gene is drawn over the peaks that lie inside it.
    level
        The adjusted p-value under which a peak is linked.
    {ax_show}

    {returns}

    Examples
    --------
    >>> daif.pl.locus(mdata, daif.tl.links(mdata, "rna", "atac", pairs=pairs), "Rorb", "genes.gtf.gz")
    """
    if not isinstance(table, pd.DataFrame) or not {"p_value", "p_adjusted"} <= set(table):
        raise InputError("`table` must be what `tl.links` gives with `pairs`.", "table")
    first, second = choose_two(mdata, named_modalities(table, list(require_mudata(mdata).mod)), True)
    places = stated_places(var := var_of(mdata.mod[second]), second)
    places = places.set_axis(names(var.index)[places.index]).groupby(level=0).first()
    if (peaks := table[table[first] == gene].dropna(subset="p_value").join(places, second, "inner", lsuffix="_")).empty:
        raise InputError(f"`table` has no tested peak of {gene!r} that has a place on the genome.", "gene")
    peaks = peaks[peaks["chrom"] == peaks["chrom"].iloc[0]]
    x, y = (peaks["start"] + peaks["end"]).to_numpy() / 2e3, -np.log10(peaks["p_value"].to_numpy())
    is_linked = (peaks["p_adjusted"] < share("level", level)).to_numpy()
    color, top = palette(1)[0], max(y.max(), 3) * 1.1

    canvas = Canvas(ax, size=(6, 2.6))
    panel, colors = canvas.ax, np.select([is_linked, peaks["p_value"] < 0.05], [color, "#555555"], PALE)
    panel.vlines(x, 0, y, colors=list(colors), linewidth=0.7)
    panel.scatter(x, y, s=np.where(is_linked, 22, 8), c=colors, linewidths=0, zorder=3)
    if body := _body(mdata, first, gene, genes, peaks):
        start, end, has_strand = body
        panel.plot([start, end], [-0.3 * top] * 2, color="black", linewidth=2, solid_capstyle="butt")
        if has_strand:
            panel.plot(end, -0.3 * top, "<" if end < start else ">", color="black")
        turn = np.linspace(0, np.pi, 50)
        start = start if has_strand else (start + end) / 2
        for peak in x[is_linked]:
            depth = 0.22 * top * np.sqrt(abs(peak - start) / np.abs(x - start).max())
            panel.plot(
                start + (peak - start) * (1 - np.cos(turn)) / 2, -depth * np.sin(turn), color=color, linewidth=0.7
            )
    panel.axhline(0, color="black", linewidth=0.5)
    panel.set_yticks([tick for tick in range(int(top) + 1) if not tick % (1 + int(top) // 6)])
    panel.set(ylim=(-0.38 * top, top), xlabel=f"{label(peaks['chrom'].iloc[0])} (kb)", ylabel="-log10 p")
    panel.set_title(f"{label(gene)}: {is_linked.sum()} of {len(peaks)} peaks linked")
    panel.xaxis.set_major_formatter("{x:,.10g}")
    panel.locator_params(axis="x", nbins=6)
    marks = {f"adjusted p < {level:g}": color, "p < 0.05": "#555555", "other peaks": PALE}
    handles = [Line2D([], [], marker="o", linestyle="", color=shade, label=text) for text, shade in marks.items()]
    legend(panel, [*handles, Line2D([], [], color="black", linewidth=2, label="gene")])
    plain(panel)
    return canvas.finish(show, return_fig)


def _body(mdata: MuData, name: str, gene: str, genes: object, peaks: pd.DataFrame) -> tuple[float, float, bool] | None:
    """In kb, from where it is read to where it ends; and whether that direction is known."""
    if genes is None and stated_places(var_of(mdata.mod[name]), name).empty:
        inside = peaks[peaks.reindex(columns=["distance"])["distance"] == 0]
        return None if inside.empty else (inside["start"].min() / 1e3, inside["end"].max() / 1e3, False)
    with quietly():
        places = gene_places(mdata, name, None if genes is None else read_genes(genes))
    places = places[names(mdata.mod[name].var_names)[places.index] == gene]
    places = places[plain_chromosomes(places["chrom"]) == plain_chromosomes(peaks["chrom"]).iloc[0]]
    if places.empty:
        raise InputError(f"{gene!r} has no position on the chromosome of its peaks.", "genes")
    nearest = places.iloc[np.abs(places["start"] - peaks["start"].median()).argmin()]
    start, end, strand = nearest["start"] / 1e3, nearest["end"] / 1e3, nearest.get("strand")
    return (end, start, True) if strand == "-" else (start, end, strand == "+")
