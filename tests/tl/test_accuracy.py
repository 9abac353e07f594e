"""The method's statistical promises, on simulated data."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from simulate import agreement, build, cite, counts, difference, embedding, gaussian, observe, part
from sklearn.neighbors import kneighbors_graph

import daif_sc as daif

pytestmark = pytest.mark.slow


def factor_error(adata):
    found, truth = adata.obsm["X_daif"].astype(float), adata.obsm["true_factors"]
    truth = truth - truth.mean(0)
    return (np.sum((found.T @ found) ** 2) + np.sum((truth.T @ truth) ** 2) - 2 * np.sum((found.T @ truth) ** 2)) / len(
        found
    ) ** 2


def test_the_papers_simulation():
    factor_errors, test_errors = [], []
    for seed in range(3):
        mdata = daif.datasets.paper_simulation(3000, n_test=300, rng=seed)
        train, test = mdata[:3000].copy(), mdata[3000:].copy()
        daif.tl.integrate(train, rank={"m1": 2, "m2": 3, "m3": 2})
        assert train.uns["daif"]["clusters"] == {"m1": 0, "m2": 0, "m3": 1}
        factor_errors.append([factor_error(adata) for adata in train.mod.values()])
        for target, head in ("y_linear", "linear"), ("y_single_index", "mlp"):
            daif.tl.fit_predictor(train, target, head=head)
            daif.tl.predict(test, train)
            test_errors.append(np.mean((test.obs["daif_prediction"] - test.obs[target]) ** 2))
    assert np.all(np.mean(factor_errors, axis=0) <= [0.006, 0.0075, 0.005])
    assert np.all(np.reshape(test_errors, (3, 2)).mean(0) <= [0.016, 0.06])


@pytest.mark.parametrize("groups", [[0, 1, 2], [0, 0, 0], [0, 1, 0]])
def test_fusion_at_real_ranks(groups):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(3, 2000, 4))
    factors = [
        np.hstack([shared[g], rng.normal(size=(2000, rank - 4))]) for g, rank in zip(groups, (12, 16, 20), strict=True)
    ]
    mdata = build(**{name: observe(rng, u, 300) for name, u in zip("abc", factors, strict=True)})
    daif.tl.integrate(mdata)
    assert list(mdata.uns["daif"]["ranks"].values()) == [12, 16, 20]
    assert list(mdata.uns["daif"]["clusters"].values()) == groups


@pytest.mark.parametrize("n", [2000, 16_000])
def test_a_type_with_half_a_percent_of_the_cells_stays_apart(n):
    types = np.random.default_rng(0).integers(5, size=n)
    types[: n // 200] = 5
    mdata = daif.tl.integrate(counts(types, spread=0.4), copy=True)
    points, factors = mdata.obsm["X_daif"], np.hstack([own.obsm["X_daif"] for own in mdata.mod.values()])
    assert agreement(factors * mdata.uns["daif"]["factor_weight"], types, types == 5, count=5) > 0.95
    # The joint embedding pulls no cell toward a type, so one of ten may lie as near to another as its counts do.
    assert agreement(points, types, types == 5, count=5) > 0.9


@pytest.mark.parametrize("strength", [0.2, 0.6])
def test_a_curved_trajectory_stays_continuous(strength):
    rng = np.random.default_rng(0)
    time = rng.random(2000)

    def curve(t):
        return np.column_stack([np.cos(np.pi * k * t) * np.sqrt(2 / k) for k in range(1, 5)])

    points = embedding(build(a=observe(rng, curve(time), 400, strength), b=observe(rng, curve(time), 500, strength)))
    assert connected_components(kneighbors_graph(points, 15))[0] == 1
    # Each cell's place along the embedded curve. The cells are uniform in time, so beads would show as peaks.
    grid = np.linspace(0, 1, 1001)
    path = np.polynomial.chebyshev.chebval(2 * grid - 1, np.polynomial.chebyshev.chebfit(2 * time - 1, points, 12)).T
    place = grid[np.argmin(np.sum(path**2, axis=1) - 2 * points @ path.T, axis=1)]
    density = np.histogram(place, 80, (0.1, 0.9))[0]
    assert density.var() < 2 * density.mean()


@pytest.mark.filterwarnings("ignore:Modality 'extra'")
@pytest.mark.parametrize("extra", ["noise", "noisy panel", "shuffled"])
def test_an_unrelated_modality_changes_nothing_in_the_others(extra):
    mdata, rng = cite(500), np.random.default_rng(1)
    added = {
        "noise": rng.normal(size=(500, 300)),
        "noisy panel": rng.normal(size=(500, 15)),
        "shuffled": mdata["rna"].X[rng.permutation(500)],
    }[extra]
    wider = build(extra=added, rna=mdata["rna"].X, adt=mdata["adt"].X)
    daif.tl.integrate(mdata)
    daif.tl.integrate(wider)
    for name in "rna", "adt":
        assert difference(wider[name].obsm["X_daif"], mdata[name].obsm["X_daif"]) < 1e-6
    own = wider.uns["daif"]["factor_cluster"] == wider.uns["daif"]["clusters"]["rna"]
    assert difference(wider.obsm["X_daif"][:, own], mdata.obsm["X_daif"]) < 1e-6
    if extra != "shuffled":
        assert wider.obsm["X_daif"][:, ~own].var(0).sum() < 0.01 * mdata.obsm["X_daif"].var(0).sum()


def test_fusion_helps_a_weak_modality():
    mdata = gaussian(600, widths=(70, 400), strength=0.17)
    fused, alone = (daif.tl.integrate(part(mdata), fusion=fusion, copy=True)["a"] for fusion in ("auto", "late"))
    assert (
        agreement(fused.obsm["X_daif"], mdata.obs["type"]) > agreement(alone.obsm["X_daif"], mdata.obs["type"]) + 0.05
    )


def test_the_sd_is_honest():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2000, 1))
    mdata = build(a=observe(rng, truth, 300, 0.1))
    daif.tl.integrate(mdata)
    mean, sd = mdata["a"].obsm["X_daif"], mdata["a"].obsm["X_daif_sd"]
    assert np.std((mean * np.sign(mean.T @ truth) - truth) / sd) == pytest.approx(1, abs=0.1)


def test_strong_factors_do_not_hide_a_weak_one():
    rng = np.random.default_rng(0)
    mdata = build(a=observe(rng, rng.normal(size=(1000, 4)) * [10, 8, 5, 0.12], 300, 1))
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["ranks"] == {"a": 4}
