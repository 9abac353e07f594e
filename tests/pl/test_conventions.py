"""What all the plots have in common."""

from __future__ import annotations

import inspect
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import daif_sc as daif
from daif_sc.pl._text import labels

pytestmark = pytest.mark.usefixtures("layouts")

# These take a table, or need more than an integration.
TESTED_APART = ("comparison", "locus", "markers", "programs", "volcano")
PLOTS = {name: getattr(daif.pl, name) for name in daif.pl.__all__ if name not in TESTED_APART} | {
    "umap": partial(daif.pl.umap, color="y"),
    "loadings": partial(daif.pl.loadings, modality="a"),
    "associations": partial(daif.pl.associations, columns=["type", "y", ("time", "event")]),
    "factors": partial(daif.pl.factors, color="type"),
    "two_factors": partial(daif.pl.factors, color="type", against="a_0"),
    "heatmap": partial(daif.pl.heatmap, factor="a_0", color="type"),
    "modality_shares": partial(daif.pl.variance_explained, by="modality"),
    "factor_shares": partial(daif.pl.variance_explained, by="factor"),
    "confusion": partial(daif.pl.prediction, name="label"),
    "risk": partial(daif.pl.prediction, name="risk"),
    "errors": partial(daif.pl.prediction, groupby="type"),
}
every_plot = pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)


@pytest.mark.parametrize("name", daif.pl.__all__)
def test_common_arguments_are_keywords_and_all_are_documented(name):
    function = getattr(daif.pl, name)
    parameters = inspect.signature(function).parameters
    common = ["key"] * ("table" not in parameters) + ["ax", "show", "return_fig"]
    assert all(parameters[p].kind is inspect.Parameter.KEYWORD_ONLY for p in common)
    assert set(parameters) <= {line.strip(" *") for line in function.__doc__.splitlines()}
    assert "\n\nReturns\n-------\nThe figure if `return_fig`" in function.__doc__


@pytest.mark.slow
@every_plot
def test_draws_into_one_given_axes_and_nowhere_else(fitted, plot):
    figure = Figure()
    ax, other = figure.subplots(1, 2)
    position = ax.get_position().bounds
    assert plot(fitted.copy(), ax=ax, show=False) is ax
    assert ax.has_data() and not other.has_data()
    assert figure.axes == [ax, other] and ax.get_position().bounds == position
    assert not plt.get_fignums()


@every_plot
def test_bad_input_is_refused_before_a_figure_is_made(fitted, plot):
    with pytest.raises(TypeError, match="must be a MuData"):
        plot(fitted["a"])
    with pytest.raises(ValueError, match=r"uns\['other'\]"):
        plot(fitted, key="other")
    with pytest.raises(TypeError, match="`ax` must be"):
        plot(fitted, ax="left")
    with pytest.raises(ValueError, match="got 7"):
        plot(fitted, ax=[Figure().subplots()] * 7)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("autoshow", "options", "returned"),
    [
        (True, {}, type(None)),
        (False, {}, Axes),
        (True, {"show": False}, Axes),
        (False, {"show": True}, type(None)),
        (True, {"return_fig": True}, Figure),
    ],
)
def test_showing_follows_scanpy(mdata, monkeypatch, autoshow, options, returned):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    before, sc.settings.autoshow = sc.settings.autoshow, autoshow
    try:
        result = daif.pl.umap(mdata, **options)
    finally:
        sc.settings.autoshow = before
    assert isinstance(result, returned)
    assert len(shown) == (result is None)


@pytest.fixture(scope="module")
def awkward(simulate):
    names = ["long " * 30, r"$\frac{$", "_рнк の"]
    mdata = simulate(dict(zip(names, [0, 0, 1], strict=True)))
    mdata.obs["type"] = mdata.obs["type"].cat.rename_categories(names)
    daif.tl.integrate(mdata, rank=2, prior="tied", key_added="own")
    daif.tl.fit_predictor(mdata, "type", key="own")
    daif.tl.predict(mdata, key="own")
    return mdata


@pytest.mark.slow
@pytest.mark.parametrize(
    "plot",
    [
        *(PLOTS[name] for name in ("dendrogram", "affinity", "scree", "convergence", "prediction", "errors")),
        *(
            PLOTS[name]
            for name in ("variance_explained", "modality_shares", "factor_shares", "associations", "factors")
        ),
        partial(daif.pl.factors, color="type", against=r"$\frac{$_0"),
        partial(daif.pl.heatmap, factor=r"$\frac{$_0", color="type"),
        partial(daif.pl.loadings, modality=r"$\frac{$"),
        partial(daif.pl.umap, color=["type", r"$\frac{$3"]),
    ],
)
def test_awkward_names_are_drawn_within_the_figure(awkward, plot):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        figure = plot(awkward, key="own", return_fig=True)
        figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not any(box.overlaps(other) for i, box in enumerate(boxes) for other in boxes[:i])
    assert np.all(figure.get_size_inches() < 16)


def test_shortened_names_stay_distinct():
    first, second, third = labels([f"{'x' * 40}{middle}{'x' * 40}" for middle in "ab"] + ["y" * 80])
    assert first != second
    assert len(third) == 40
