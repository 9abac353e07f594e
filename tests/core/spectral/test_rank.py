"""Every factor is real, and no real factor is left out."""

import numpy as np
import pytest
import scipy.sparse as sp
from simulate import agreement, build, embedding, explained, many_types, observe, part
from sklearn.metrics import roc_auc_score

import daif_sc as daif
from daif_sc.core.spectral import estimate

pytestmark = pytest.mark.filterwarnings("ignore:Modality 'atac' has no component")


def logged(x):
    return np.log1p(1e4 * x / x.sum(1, keepdims=True))


def residuals(x):
    expected = x.sum(1, keepdims=True) * x.sum(0) / x.sum()
    return (x - expected) / np.sqrt(expected)


FORMS = {
    "counts": sp.csr_matrix,
    "logged": logged,
    "log only": np.log1p,
    "tf-idf": lambda x: sp.csr_matrix(logged(x) * np.log1p(len(x) / x.sum(0))),
    "scaled": lambda x: (logged(x) - logged(x).mean(0)) / logged(x).std(0),
    "residuals": residuals,
}


def depth_alone(rng, n, p, rate=-4, spread=1):
    """Counts of cells that differ in nothing but their depth, a hundredfold from end to end."""
    x = rng.poisson(rng.lognormal(0, 0.9, (n, 1)) * rng.lognormal(rate, spread, p))
    return x[:, x.any(0)].astype(float)


def lone_factors(factors):
    return np.sum(np.sort(factors**2, axis=0)[-3:].sum(0) > np.sum(factors**2, axis=0) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "p"), [(500, 5000), (150, 15_000)])
def test_noise_of_unequal_cells_gets_no_factors_and_does_no_harm(n, p, form):
    """Depth itself is real: it changes the share of zeros, and not along a straight line."""
    rng = np.random.default_rng(0)
    types = rng.integers(3, size=n)
    good = observe(rng, np.eye(3)[types], 200, 0.25)
    mdata = build(a=good, atac=FORMS[form](depth_alone(rng, n, p)))
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["ranks"].get("atac", 0) <= 2
    assert agreement(mdata.obsm["X_daif"], types) > agreement(embedding(build(a=good)), types) - 0.02


@pytest.mark.slow
def test_a_strong_factor_does_not_hide_how_noisy_cells_are():
    """In deep counts that are only logged, most of a cell's squares are its depth, and not its noise."""
    mdata = build(a=np.log1p(depth_alone(np.random.default_rng(2), 100, 10_000, rate=0, spread=2)))
    assert daif.tl.integrate(mdata, copy=True).uns["daif"]["ranks"]["a"] <= 3


def test_odd_and_duplicated_cells_do_not_reshape_the_rest():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(400, 3))
    x = observe(rng, factors, 4000, 0.08)
    spoiled = x.copy()
    spoiled[:6], spoiled[6:12] = 8 * rng.normal(size=(6, 4000)), x[12:18]
    mdata = daif.tl.integrate(build(a=spoiled), copy=True)
    assert mdata.uns["daif"]["ranks"] == {"a": 3}
    assert explained(mdata.obsm["X_daif"][18:], embedding(build(a=x))[18:]) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 3000])
def test_a_type_of_half_a_percent_with_markers_of_its_own_keeps_its_factor(n):
    rng = np.random.default_rng(0)
    types, is_rare = rng.integers(4, size=n), np.arange(n) < n // 200
    rates = np.exp(rng.normal(-1.5, 1, 1500) + rng.normal(0, 0.4, (4, 1500))[types])
    rates[:, :40] = np.where(is_rare[:, None], 2, 0.02)
    mdata = daif.tl.integrate(build(rna=rng.poisson(rates * rng.lognormal(0, 0.4, (n, 1)))), copy=True)
    assert explained(mdata["rna"].obsm["X_daif"], is_rare) > 0.7
    assert agreement(mdata.obsm["X_daif"], is_rare, is_rare, count=4) > 0.9


@pytest.mark.slow
def test_states_lend_nothing_where_all_factors_are_found():
    gained = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mdata = build(a=observe(rng, np.eye(6)[rng.integers(6, size=500)], 300, 0.5) * rng.lognormal(size=300))
        gained += daif.tl.integrate(mdata, copy=True).uns["daif"]["ranks"] != {"a": 5}
    assert gained <= 1


def test_a_limit_is_told(monkeypatch, caplog):
    rng = np.random.default_rng(0)
    mdata = build(a=observe(rng, rng.normal(size=(400, 50)), 300))
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["ranks"] == {"a": 50} and "limit" not in caplog.text
    assert daif.pl.scree(mdata, show=False).get_title() == "a\nrank 50"
    monkeypatch.setattr(estimate, "MAX_RANK", 45)
    for options, rank in ({}, 45), ({"rank": 5}, 5):
        daif.tl.integrate(mdata, **options)
        assert "a: the rank is at its limit" in mdata.uns["daif"]["decisions"][1]
        assert daif.pl.scree(mdata, show=False).get_title() == f"a\nrank {rank}, at the limit"


def test_simple_data_stays_in_a_narrow_subspace():
    rng = np.random.default_rng(0)
    mdata = daif.tl.integrate(build(a=observe(rng, rng.normal(size=(400, 5)), 600)), copy=True)
    assert len(mdata.uns["daif"]["spectra"]["a"]["singular"]) == 40


@pytest.mark.slow
def test_a_hundred_types():
    """Their factors, their prior, the test of dependence, their labels, and one that the reference lacks."""
    mdata = many_types(100, 4000)
    types, is_query = mdata.obs["type"].cat.codes.to_numpy(), np.arange(4000) % 4 == 0
    reference, query = part(mdata, ~is_query & (types != 0)), part(mdata, is_query)
    daif.tl.integrate(reference)
    entry = reference.uns["daif"]
    assert all(90 <= rank <= 102 for rank in entry["ranks"].values()) and entry["clusters"] == {"rna": 0, "spliced": 0}
    assert len(entry["model"]["model"]["priors"]["0"]["weights"]) >= 90
    assert lone_factors(reference["rna"].obsm["X_daif"]) == 0
    assert agreement(reference.obsm["X_daif"], reference.obs["type"], count=10) > 0.95
    daif.tl.fit_predictor(reference, "type")
    daif.tl.predict(query, reference)
    is_new = types[is_query] == 0
    assert np.mean((query.obs["daif_prediction"].astype(str) == query.obs["type"].astype(str))[~is_new]) > 0.98
    assert roc_auc_score(is_new, query.obs["daif_novelty"]) > 0.95


@pytest.mark.slow
def test_cell_states_reveal_factors_under_the_edge():
    """Types on a grid are told apart by two factors, and each also differs a little in all features."""
    rng = np.random.default_rng(0)
    types, own = rng.integers(40, size=3200), rng.normal(0, 0.12, (40, 1600))
    place = np.column_stack([types // 8, types % 8]) * 1.5
    mdata = daif.tl.integrate(build(a=observe(rng, place, 1600, 0.1) + own[types]), copy=True)
    entry = mdata.uns["daif"]
    assert np.sum(entry["spectra"]["a"]["singular"] > entry["spectra"]["a"]["clear"]) <= 3
    assert 15 < entry["ranks"]["a"] <= 39 and "or cell states" in entry["decisions"][0]
    assert explained(mdata["a"].obsm["X_daif"], own[types, :100]) > 0.35


@pytest.mark.slow
@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
def test_a_start_on_a_subsample_loses_no_factor(monkeypatch, store):
    """The weak factors lie under the subsample's edge, and many features do not occur in it."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3000, 8)) * np.geomspace(1, 0.35, 8)
    x = rng.poisson(np.exp(rng.normal(-1, 2, 600).clip(max=1) + factors @ rng.normal(0, 0.25, (8, 600))))
    results = []
    for cells in 10_000, 200:
        monkeypatch.setattr("daif_sc.core.spectral.whitening.START_CELLS", cells)
        results.append(daif.tl.integrate(build(rna=store(x)), copy=True)["rna"].obsm["X_daif"])
    assert abs(results[0].shape[1] - results[1].shape[1]) <= 1
    assert explained(results[1], factors) == pytest.approx(explained(results[0], factors), abs=0.005)


@pytest.mark.slow
def test_a_rank_of_two_hundred():
    rng = np.random.default_rng(0)
    assert embedding(build(a=observe(rng, rng.normal(size=(2000, 200)), 1500, 0.12))).shape[1] == 200
