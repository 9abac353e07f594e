from __future__ import annotations

import io
from pathlib import Path

import mudata
import numpy as np
import pytest
from matplotlib.figure import Figure

import daif_sc as daif


def ticks(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def line(ax, label):
    return next((line for line in ax.lines if line.get_label() == label), None)


def members(ax, cluster):
    return {ticks(ax)[int(row)] for row in line(ax, f"cluster {cluster}").get_ydata()}


def arcs(ax, style="-"):
    ends = [arc.get_ydata()[[0, -1]] for arc in ax.lines if min(arc.get_xdata()) < 0 and arc.get_linestyle() == style]
    return {"+".join(sorted(ticks(ax)[round(row)] for row in rows)) for rows in ends}


def reason(ax):
    return ax.get_legend().get_title().get_text()


def test_dendrogram_shows_the_tests_that_join_the_clusters(fitted):
    ax, heights = daif.pl.dendrogram(fitted, show=False), fitted.uns["daif"]["linkage"][:, 2]
    assert (members(ax, 0), members(ax, 1)) == ({"a", "b"}, {"c"})
    np.testing.assert_allclose([link.get_xdata()[1] for link in ax.lines[:2]], heights)
    assert ax.lines[0].get_color() == line(ax, "cluster 0").get_color() != ax.lines[1].get_color()
    assert arcs(ax) == {"a+b"} and line(ax, "cut") is None
    assert ax.get_xlim()[0] < min(ax.lines[-1].get_xdata())


@pytest.mark.parametrize(
    ("labels", "joined", "apart"), [((0, 0, 0), {"a+c", "b+c"}, set()), ((0, 0, 1), {"a+c"}, {"b+c"})]
)
def test_dendrogram_follows_the_tests_against_the_tree(mdata, labels, joined, apart):
    p_values = np.array([[0, 0.01, np.nan], [0.01, 0, 0.005], [np.nan, 0.005, 0]])
    mdata.uns["daif"] = {**mdata.uns["daif"], "p_values": p_values, "clusters": dict(zip("acb", labels, strict=True))}
    ax = daif.pl.dendrogram(mdata, show=False)
    assert (arcs(ax), arcs(ax, ":")) == (joined, apart)
    assert ("kept apart" in ax.get_legend().get_texts()[-1].get_text()) == bool(apart)


@pytest.mark.slow
@pytest.mark.parametrize("fusion", ["gap", 1, 2, 3, "early", "late", [["a", "b"], ["c"]]], ids=str)
def test_dendrogram_has_a_cut_only_where_one_decides(simulate, round_trip, fusion):
    mdata = round_trip(daif.tl.integrate(simulate({"a": 0, "c": 1, "b": 0}), fusion=fusion, prior="tied", copy=True))
    ax, entry = daif.pl.dendrogram(mdata, show=False), mdata.uns["daif"]
    assert not arcs(ax)
    if fusion in ("gap", 1, 2, 3):
        merges_above = np.sum(entry["linkage"][:, 2] > line(ax, "cut").get_xdata()[0])
        assert merges_above == max(entry["clusters"].values())
    else:
        assert line(ax, "cut") is None and reason(ax) == "clusters as given"


def test_dendrogram_has_no_cut_that_would_give_other_clusters(mdata):
    entry = mdata.uns["daif"]
    mdata.uns["daif"] = {**entry, "params": {**entry["params"], "fusion": 2}, "clusters": {"a": 0, "b": 1, "c": 1}}
    ax = daif.pl.dendrogram(mdata, show=False)
    assert line(ax, "cut") is None and members(ax, 1) == {"b", "c"} and "no single cut" in reason(ax)


@pytest.mark.parametrize("name", ["1", "1_reference", "2_reference", "3_reference", "4_reference"])
def test_dendrogram_of_a_stored_model(name):
    ax = daif.pl.dendrogram(mudata.read_h5mu(Path(__file__).parents[1] / f"fixtures/format_{name}.h5mu"), show=False)
    assert arcs(ax) == {"adt+rna"} and line(ax, "cut") is None


@pytest.mark.slow
@pytest.mark.parametrize(("count", "n_links"), [(2, 0), (20, 40)])
def test_dendrogram_of_few_and_of_many_modalities(simulate, count, n_links):
    mdata = simulate({f"m{index:02}": index % 4 for index in range(count)})
    daif.tl.integrate(mdata, rank=2, prior="tied", repair=False)
    ax = daif.pl.dendrogram(mdata, show=False)
    assert len(arcs(ax)) == n_links and ("no pair" in reason(ax)) == (not n_links)


def test_one_modality_without_iterations(simulate):
    mdata = simulate({"a": 0})
    daif.tl.integrate(mdata, n_iter=0, prior="tied")
    assert members(daif.pl.dendrogram(mdata, show=False), 0) == {"a"}
    for plot in daif.pl.affinity, daif.pl.scree, daif.pl.convergence:
        plot(mdata, return_fig=True).canvas.draw()


def test_affinity_shows_each_pair(mdata):
    affinity = np.array([[1, np.nan, 0.8], [np.nan, 1, 0.1], [0.8, 0.1, 1]])
    p_values = np.array([[0, np.nan, 0.005], [np.nan, 0, 0.25], [0.005, 0.25, 0]])
    mdata.uns["daif"] = {**mdata.uns["daif"], "affinity": affinity, "p_values": p_values}
    ax = daif.pl.affinity(mdata, show=False)
    names = ticks(ax)
    order = ["acb".index(name) for name in names]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), affinity[np.ix_(order, order)])
    texts = {"".join(names[i] for i in text.get_position()): text.get_text() for text in ax.texts}
    assert [texts[pair] for pair in ("ab", "bc", "ac", "cc")] == ["0.80\np≤0.005", "0.10\np=0.25", "n/a", "cluster\n1"]
    framed = [set(names[round(box.get_x() + 0.5) :][: box.get_width()]) for box in ax.patches]
    assert framed == [{"a", "b"}, {"c"}]


def test_numbers_in_a_heatmap_fit_axes_that_shrink(fitted):
    ax = daif.pl.affinity(fitted, show=False)
    ax.set_position((0.3, 0.3, 0.35, 0.35))
    ax.figure.savefig(io.BytesIO())
    assert max(text.get_window_extent().width for text in ax.texts) < ax.bbox.width / 3


def test_scree_marks_the_edge_and_the_rank(fitted):
    axes = daif.pl.scree(fitted, show=False)
    assert [ax.get_title() for ax in axes] == ["a\nrank 2", "c\nrank 2", "b\nrank 2", "noise\nleft out"]
    spectrum, (kept, rest) = fitted.uns["daif"]["spectra"]["a"], axes[0].lines[:2]
    np.testing.assert_allclose(kept.get_ydata(), spectrum["singular"][:2])
    np.testing.assert_allclose(rest.get_ydata(), spectrum["singular"][2:])
    assert line(axes[0], "noise edge").get_ydata()[0] == spectrum["edge"]
    assert line(axes[0], "chosen rank").get_xdata()[0] == 2.5
    assert line(axes[3], "chosen rank") is None


def test_scree_overlays_the_chosen_modalities(fitted):
    ax = daif.pl.scree(fitted, ["noise", "b"], ax=Figure().subplots(), show=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["noise: left out", "b: rank 2"]
    with pytest.raises(ValueError, match=r"Choose from \['a', 'c', 'b', 'noise'\]"):
        daif.pl.scree(fitted, "rna")


def test_loadings_are_the_largest_even_after_subsetting(fitted):
    stored = fitted["b"].varm["daif_loadings"][:, 1]
    top = sorted(np.argsort(-np.abs(stored))[:6], key=lambda j: -stored[j])
    ax = daif.pl.loadings(fitted[:40, ::3].copy(), "b", 1, n_features=6, show=False)
    assert ticks(ax) == list(fitted["b"].var_names[top])
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], stored[top], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modality": "rna"}, r"Choose from \['a', 'c', 'b'\]"),
        ({"modality": "noise"}, "left out"),
        ({"modality": "a", "factor": 2}, "0 to 1"),
        ({"modality": "a", "factor": -1}, "`factor`"),
        ({"modality": "a", "n_features": 0}, "`n_features`"),
    ],
)
def test_loadings_refuses(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        daif.pl.loadings(fitted, **options)


def test_convergence_draws_the_history(mdata):
    history = {
        "0": {"mean_square": np.array([[0.8, 0.5], [0.9, 2.0]]), "change": np.array([np.nan, 0.4]), "stop": "drift"},
        "1": {"mean_square": np.array([[0.7]]), "change": np.array([np.nan]), "stop": "settled"},
    }
    mdata.uns["daif"] = {**mdata.uns["daif"], "history": history}
    squares, changes = daif.pl.convergence(mdata, show=False)
    assert [list(line.get_ydata()) for line in squares.lines] == [[0.8, 0.9], [0.5, 2.0], [2.0], [0.7]]
    np.testing.assert_array_equal(line(changes, "cluster 0 (a, b): drifted").get_ydata(), [np.nan, 0.4])
    assert line(changes, "cluster 1 (c): settled") is not None
    assert changes.get_ylim()[0] < 0.4 < changes.get_ylim()[1]


def test_a_query_has_no_diagnostics(fitted, simulate):
    query = simulate({"a": 0})
    daif.tl.project(query, fitted)
    with pytest.raises(ValueError, match="Pass the reference"):
        daif.pl.dendrogram(query)
