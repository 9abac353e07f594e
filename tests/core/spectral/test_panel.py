"""Noise is not signal, however few its features; and a panel keeps its real small factors."""

import numpy as np
import pytest
from mudata import MuData, read_h5mu
from simulate import agreement, build, cite, embedding, explained, gaussian, observe

import daif_sc as daif

NOISE = {
    "counts": lambda rng, n: rng.poisson(rng.lognormal(-1, 1, 60) * rng.lognormal(0, 0.3, (n, 1))),
    "gaussian": lambda rng, n: rng.normal(size=(n, 8)),
    "skewed": lambda rng, n: rng.negative_binomial(2, rng.uniform(0.1, 0.8, 30), (n, 30)),
    "probes": lambda rng, n: rng.poisson(2 / n, (n, 40)),
    "many probes": lambda rng, n: rng.poisson(1 / n, (n, 150)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISE)
@pytest.mark.parametrize("n", [200, 2000])
def test_noise_is_left_out_and_adds_nothing(kind, n):
    mdata = build(a=gaussian(n)["a"].X, rna=NOISE[kind](np.random.default_rng(n), n).astype(np.float32))
    with pytest.warns(UserWarning, match="'rna' has no component"):
        daif.tl.integrate(mdata)
    assert list(mdata.uns["daif"]["ranks"]) == ["a"]
    assert daif.tl.variance_explained(mdata, by="modality").loc["rna"].tolist() == [0, 0, 1]


@pytest.mark.slow
def test_small_tables_get_their_true_factors():
    ranks = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        factors = rng.normal(size=(80, 2))
        mdata = build(a=observe(rng, factors, 40, 2), b=observe(rng, factors, 12, 2))
        ranks += daif.tl.integrate(mdata, copy=True).uns["daif"]["ranks"].values()
    assert ranks == [2] * 20


def test_a_marker_that_no_other_repeats_is_kept():
    rng = np.random.default_rng(0)
    x, is_marked = observe(rng, rng.normal(size=(1000, 2)), 14, 1), np.arange(1000) < 50
    x[:, 0] += 10 * is_marked
    assert explained(embedding(build(a=x)), is_marked) > 0.6


def test_features_that_only_a_partner_shows_to_be_real_are_kept():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(500, 5))
    mdata = daif.tl.integrate(build(a=observe(rng, factors, 200), b=factors + rng.normal(size=(500, 5))), copy=True)
    assert mdata.uns["daif"]["ranks"] == {"a": 5, "b": 5} and mdata.uns["daif"]["clusters"] == {"a": 0, "b": 0}


def test_shares_of_a_whole_are_kept():
    rng = np.random.default_rng(0)
    mdata = build(a=gaussian(40)["a"].X, shares=rng.dirichlet(np.full(12, 5), 40))
    assert daif.tl.integrate(mdata, copy=True).uns["daif"]["ranks"]["shares"] >= 8


def test_a_panel_is_kept_if_it_is_asked_for_or_is_all_there_is():
    noise = np.random.default_rng(0).normal(size=(300, 6))
    mdata = build(rna=cite()["rna"].X, table=noise)
    assert daif.tl.integrate(mdata, low_dim={"table": True}, copy=True).uns["daif"]["ranks"]["table"] == 6
    with pytest.warns(UserWarning, match="may be all noise"):
        assert embedding(build(table=noise)).shape == (300, 6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 2000])
@pytest.mark.parametrize(
    ("name", "modality"), [("cite_pbmc10k", "adt"), ("adt_13_studies", "adt"), ("osmfish_cortex", "rna")]
)
def test_real_panels_keep_their_small_factors(data_folder, name, modality, n):
    whole = read_h5mu(data_folder / f"{name}.h5mu")
    labels = whole.obs["cell_type"].dropna().sample(n, random_state=0)
    mdata = MuData({modality: whole[modality][labels.index].copy()})
    found, kept = embedding(mdata), embedding(mdata, low_dim=True)
    assert found.shape == kept.shape and agreement(found, labels) == agreement(kept, labels)
