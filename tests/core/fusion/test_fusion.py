import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import skew
from simulate import build, observe
from statsmodels.stats.dist_dependence_measures import distance_correlation

import daif_sc as daif
from daif_sc.core.fusion import dependence
from daif_sc.core.fusion.clustering import fuse
from daif_sc.core.fusion.dependence import MEASURES


def measure(name, x, y):
    return MEASURES[name]({0: x, 1: y}, [(0, 1)], 0)[0][0]


@pytest.fixture
def pair():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 3))
    return x, x[:, :2] ** 2 + 0.3 * rng.normal(size=(120, 2))


def test_the_papers_cka_matches_its_definition(pair):
    centring = np.eye(120) - 1 / 120
    k, m = (centring @ np.exp(-cdist(z, z, "sqeuclidean") / 2) @ centring for z in pair)
    assert measure("cka_paper", *pair) == pytest.approx(
        np.trace(k @ m) / np.sqrt(np.trace(k @ k) * np.trace(m @ m)), abs=1e-5
    )


def test_the_default_cka_matches_the_unbiased_hsic(pair):
    def hsic(k, m, n=120):
        return np.trace(k @ m) + k.sum() * m.sum() / (n - 1) / (n - 2) - 2 * (k @ m).sum() / (n - 2)

    k, m = (np.exp(-cdist(z, z, "sqeuclidean") / (2 * np.median(pdist(z, "sqeuclidean")))) - np.eye(120) for z in pair)
    assert measure("cka", *pair) == pytest.approx(hsic(k, m) / np.sqrt(hsic(k, k) * hsic(m, m)), abs=1e-4)


def test_dcor_approaches_the_squared_distance_correlation():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(800, 2))
    y = x + rng.normal(size=x.shape)
    assert measure("dcor", x, y) == pytest.approx(distance_correlation(x, y) ** 2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cka", "dcor"])
@pytest.mark.parametrize("n", [12, 60])
def test_the_null_has_the_moments_of_shuffled_cells(name, n, monkeypatch):
    monkeypatch.setattr(dependence, "PERMUTATIONS", 200_000)
    rng = np.random.default_rng(2)
    x, y = rng.lognormal(size=(n, 2)), rng.lognormal(size=(n, 1))
    null = MEASURES[name]({0: x, 1: y}, [(0, 1)], 0)[0][1][1:]
    monkeypatch.setattr(dependence, "PERMUTATIONS", 1)
    scores = {0: x} | {m: rng.permutation(y) for m in range(1, 4000)}
    shuffled = [own[0] for _, own in MEASURES[name](scores, [(0, m) for m in range(1, 4000)], 0)]
    np.testing.assert_allclose([np.mean(shuffled), np.std(shuffled)], [0, 1], atol=0.06)
    assert skew(shuffled) == pytest.approx(skew(null), rel=0.2)
    assert np.mean(shuffled > np.quantile(null, 0.99)) < 0.016


def test_only_the_papers_cka_fails_at_real_ranks():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(600, 20)), rng.normal(size=(600, 15))
    assert measure("cka_paper", x, y) > 0.9
    assert max(abs(measure(name, x, y)) for name in MEASURES if name != "cka_paper") < 0.03


def labels(groups, rule="auto", name="cka", seed=0, n=300):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(max(groups) + 1, n, 4))
    scores = {f"m{i}": shared[group] + 0.5 * rng.normal(size=(n, 4)) for i, group in enumerate(groups)}
    return fuse(scores, [np.arange(n)] * len(groups), rng.random(n), rule, MEASURES[name], 0).labels.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("groups", [[0, 1], [0, 0], [0, 1, 0], [0, 0, 0], [0, 1, 2], [0, 1, 1, 0, 2]])
def test_every_measure_finds_the_clusters(name, groups):
    assert labels(groups, name=name) == groups


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("early", [0, 0, 0]),
        ("late", [0, 1, 2]),
        ("gap", [0, 1, 0]),
        (2, [0, 1, 0]),
        ([["m2", "m1"], ["m0"]], [0, 1, 1]),
    ],
)
def test_rules(rule, expected):
    assert labels([0, 1, 0], rule) == expected


def test_the_gap_statistic_joins_equally_dependent_modalities():
    assert labels([0, 0, 0], "gap") == [0, 0, 0]


def test_false_merges_stay_rare_among_many_modalities():
    assert sum(len(set(labels(range(6), seed=seed, n=100))) < 6 for seed in range(40)) <= 2


@pytest.mark.slow
def test_twenty_modalities_fall_into_their_clusters():
    rng = np.random.default_rng(0)
    groups, factors = np.r_[np.arange(15) % 3, 3:8], rng.normal(size=(8, 400, 3))
    mdata = build(**{f"m{m}": observe(rng, factors[group], 80) for m, group in enumerate(groups)})
    assert list(daif.tl.integrate(mdata, copy=True).uns["daif"]["clusters"].values()) == groups.tolist()
