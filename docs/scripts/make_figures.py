"""Draw the pictures of the README and the docs: `python docs/scripts/make_figures.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import daif_sc as daif

FOLDER = Path(__file__).parent.parent / "_static"


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=100, bbox_inches="tight")
    plt.close(figure)


def main() -> None:
    cells = daif.datasets.teaseq()
    daif.tl.integrate(cells)
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4), width_ratios=(1, 2.2), gridspec_kw={"wspace": 0.6})
    daif.pl.umap(cells, "cell_type", ax=left, show=False, title="TEA-seq", size=25)
    daif.pl.markers(daif.tl.markers(cells, "cell_type"), 1, ax=right, show=False)
    save(figure, "overview")
    save(daif.pl.scree(cells, return_fig=True), "scree")
    save(daif.pl.convergence(cells, return_fig=True), "convergence")

    samples = daif.datasets.paper_simulation(1000)
    daif.tl.integrate(samples)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained", gridspec_kw={"wspace": 0.1})
    daif.pl.affinity(samples, ax=left, show=False)
    daif.pl.dendrogram(samples, ax=right, show=False)
    save(figure, "fusion")


if __name__ == "__main__":
    main()
