"""Whether a trajectory stays in one piece."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from anndata import AnnData
from mudata import MuData
from numpy import ndarray
from scipy.sparse import csr_matrix

from ..common.data import at_hand, load, take
from ..common.methods import embed
from ..common.neighbours import accuracy, graph_of, label_codes, nearest
from ..common.report import mean_sd, row, table

SETS = {"pancreas_endocrinogenesis": ("Ductal", "Beta")}
LINE_CELLS = (700, 3000)
# Features, and counts in a typical cell.
ASSAYS = {"rna": (2000, 2000), "adt": (30, 1500)}


def bottleneck(points: ndarray, first: ndarray, last: ndarray) -> int:
    """The fewest edges of the neighbour graph whose removal parts the `first` cells from the `last`."""
    graph, ends = graph_of(points), [len(points), len(points) + 1]
    capacities = [1] * graph.ecount() + [graph.ecount()] * int(first.sum() + last.sum())
    graph.add_vertices(2)
    graph.add_edges([(end, cell) for end, own in zip(ends, (first, last), strict=True) for cell in np.flatnonzero(own)])
    return round(graph.maxflow_value(*ends, capacities))


def on_a_line(time: ndarray, rng: np.random.Generator) -> MuData:
    """Counts in which 40% of the features rise or fall around some time, beside five unrelated programs."""
    modalities = {}
    for name, (width, depth) in ASSAYS.items():
        apart = np.subtract.outer(time, rng.uniform(-0.1, 1.1, width)) / rng.uniform(0.08, 0.3, width)
        waves = np.exp(-(apart**2) / 2) * rng.normal(0, 1.5, width) * rng.binomial(1, 0.4, width)
        programs = rng.normal(size=(len(time), 5)) @ rng.normal(0, 0.08, (5, width))
        rates = np.exp(rng.normal(rng.normal(size=width) + waves + programs, 0.3))
        rates *= (depth * rng.lognormal(0, 0.3, len(time)) / rates.sum(1))[:, None]
        modalities[name] = AnnData(csr_matrix(rng.poisson(rates).astype(np.float32)))
        modalities[name].var_names = name + modalities[name].var_names
    return MuData(modalities)


def _embeddings(mdata: MuData, args: Namespace) -> list[ndarray]:
    rna = [take(mdata, np.arange(mdata.n_obs), modalities=["rna"])] if "peers" in args.methods else []
    return [embed(mdata, "daif"), *(embed(own, "pca") for own in rna)]


def run(args: Namespace) -> None:
    table(
        "Trajectories",
        "Edges to cut between the two ends; then label accuracy, or the error of the neighbours' mean time. The "
        f"simulated lines have no gap, and give mean ± sd over {args.seeds} simulations.",
        ["set", "daif_sc", "PCA of RNA"],
    )
    for name, ends in at_hand(args.data, SETS).items():
        mdata = load(args.data, name)
        truth, masks = label_codes(mdata, "cell_type"), [mdata.obs["cell_type"].eq(end).to_numpy() for end in ends]
        row(
            f"`{name}`", *(f"{bottleneck(own, *masks)}; {accuracy(own, truth):.3f}" for own in _embeddings(mdata, args))
        )
    for n_cells in LINE_CELLS:
        scores = []
        for rng in map(np.random.default_rng, range(args.seeds)):
            time = rng.random(n_cells)
            scores.append(
                [
                    (bottleneck(own, time < 0.1, time > 0.9), np.abs(time[nearest(own)].mean(1) - time).mean())
                    for own in _embeddings(on_a_line(time, rng), args)
                ]
            )
        by_method = np.moveaxis(scores, 0, -1)
        row(
            f"a line of {n_cells:,} cells", *(f"{mean_sd(cuts, 0)}; {mean_sd(errors, 4)}" for cuts, errors in by_method)
        )
