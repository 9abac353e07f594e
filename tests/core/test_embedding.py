"""The joint embedding of counts shows the gaps that are there, and no others."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_flow
from simulate import agreement, build, counts, embedding, neighbours, observe, part, projected
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize, scale

import daif_sc as daif


def sequenced(place, seed):
    """Counts of cells at these places. Each feature peaks somewhere, and five programs vary regardless of place."""
    rng, n, matrices = np.random.default_rng(seed), len(place), {}
    for name, width in ("rna", 800), ("adt", 25):
        distances = np.sum((place[:, None] - place[rng.integers(n, size=width)]) ** 2, axis=2)
        bumps = np.exp(-distances / (2 * rng.uniform(0.1, 0.3, width) ** 2))
        logs = rng.normal(size=width) + bumps * rng.normal(0, 1.5, width) * (rng.random(width) < 0.5)
        rates = np.exp(logs + rng.normal(size=(n, 5)) @ rng.normal(0, 0.1, (5, width)) + rng.normal(0, 0.3, (n, width)))
        matrices[name] = rng.poisson(rates / rates.sum(1, keepdims=True) * 1200 * rng.lognormal(0, 0.3, (n, 1)))
    return build(**matrices)


def shape(name, n, rng):
    """Places, and two distant sets of cells."""
    t = rng.random(n)
    if name == "line":
        return t[:, None], t < 0.1, t > 0.9
    if name == "cycle":
        return np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)]) / 4, t < 0.1, abs(t - 0.55) < 0.05
    branch = rng.integers(3, size=n)
    return np.eye(3)[branch] * t[:, None] / 2, (branch == 0) & (t > 0.75), (branch == 1) & (t > 0.75)


def edges_to_cut(points, first, last):
    nearest = neighbours(points)
    node = np.select([first, last], [0, 1], np.arange(len(points)) + 2)
    edges = sp.csr_array(
        (np.ones(nearest.size, "int32"), nearest.ravel(), np.arange(len(points) + 1) * 15), (len(points),) * 2
    )
    edges = edges.maximum(edges.T).tocoo()
    ends = node[edges.row].astype("int32"), node[edges.col].astype("int32")
    return maximum_flow(sp.csr_array((edges.data, ends), (len(points) + 2,) * 2), 0, 1).flow_value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"), [("line", 300), ("line", 1000), ("line", 5000), ("tree", 300), ("tree", 2000), ("cycle", 700)]
)
def test_a_continuum_is_not_torn(name, n):
    cuts = []
    for seed in range(30 if n < 500 else 1):  # Among few cells, the thinnest place is mostly chance.
        place, first, last = shape(name, n, np.random.default_rng(seed))
        points = embedding(mdata := sequenced(place, seed))
        cuts.append(edges_to_cut(points, first, last))
    assert points.shape[1] > 20
    # Evenly spaced cells on a thread have 28 edges to cut, and a cycle has two threads.
    assert np.mean(cuts) >= 30 * (2 if name == "cycle" else 1)
    # Noise holds a graph together too, so the neighbours must also be truer than those of a PCA.
    components = PCA(30, random_state=0).fit_transform(scale(np.log1p(normalize(mdata["rna"].X, "l1") * 1200)))
    ours, theirs = (np.linalg.norm(place[neighbours(z)].mean(1) - place, axis=1).mean() for z in (points, components))
    assert ours < 0.8 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 3000])
def test_a_round_cloud_has_no_islands(n):
    rng = np.random.default_rng(0)
    programs = rng.normal(size=(n, 12))
    rates = {
        name: np.exp(rng.normal(size=p) + programs @ rng.normal(0, 0.2, (12, p)))
        for name, p in (("rna", 600), ("adt", 25))
    }
    points = embedding(build(rna=rng.poisson(rates["rna"]), adt=rng.poisson(20 * rates["adt"])))
    twin = rng.multivariate_normal(points.mean(0), np.cov(points.T), n)
    low, high = (lambda z: z[:, 0] < np.quantile(z[:, 0], 0.25)), (lambda z: z[:, 0] > np.quantile(z[:, 0], 0.75))
    assert edges_to_cut(points, low(points), high(points)) > 0.75 * edges_to_cut(twin, low(twin), high(twin))


def test_a_true_gap_in_a_line_stays_open():
    t = np.random.default_rng(0).random(1000)
    t = t[abs(t - 0.5) > 0.08]
    assert edges_to_cut(embedding(sequenced(t[:, None], 0)), t < 0.1, t > 0.9) == 0


def test_types_are_islands_even_at_half_a_percent():
    types = np.random.default_rng(0).integers(5, size=4000)
    types[:20] = 5
    nearest = neighbours(embedding(counts(types, spread=0.5)), 10)
    edges = sp.csr_array((np.ones(nearest.size), nearest.ravel(), np.arange(4001) * 10), (4000, 4000))
    assert connected_components(edges)[0] == 6


def test_a_gradient_that_two_modalities_share_is_kept_beside_crisp_types():
    rng = np.random.default_rng(0)
    factors = np.column_stack([3 * np.eye(4)[rng.integers(4, size=800)], gradient := rng.normal(size=800)])
    points = embedding(build(a=observe(rng, factors, 200), b=observe(rng, factors, 200)))
    assert np.corrcoef(gradient[neighbours(points)].mean(1), gradient)[0, 1] > 0.95


@pytest.mark.slow
def test_a_wide_and_nearly_uninformative_modality_does_not_blur_a_good_one():
    rng = np.random.default_rng(0)
    types = rng.integers(10, size=1000)
    good = observe(rng, np.eye(10)[types], 150, 0.3)
    poor = observe(rng, np.hstack([0.3 * np.eye(10)[types], rng.normal(size=(1000, 20))]), 3000, 0.06)
    assert agreement(embedding(build(a=good, b=poor)), types) > agreement(embedding(build(a=good)), types) - 0.01


def test_a_small_clean_modality_is_not_drowned_by_a_rich_one():
    """Only the small one tells the two kinds apart, and the rich one has many programs that vary in every cell."""
    rng = np.random.default_rng(0)
    families, kinds = rng.integers(4, size=(2, 1500)) % [[4], [2]]
    rich = observe(rng, np.hstack([4 * np.eye(4)[families], rng.normal(size=(1500, 40))]), 600, 0.3)
    small = observe(rng, np.column_stack([np.eye(4)[families], kinds]), 80, 0.55)
    truth = 2 * families + kinds
    assert agreement(embedding(build(a=rich, b=small)), truth) > 0.95  # The rich one alone gives 0.5.


def test_types_that_differ_in_depth_stay_apart():
    rng = np.random.default_rng(0)
    types = rng.integers(2, size=600)
    rates = np.exp(rng.normal(-1, 1, 800) + rng.normal(0, 0.15, (2, 800)))[types]
    depth = np.where(types, 5, 1) * rng.lognormal(0, 0.2, 600)
    assert agreement(embedding(build(rna=rng.poisson(rates * depth[:, None]))), types) > 0.98


def test_a_query_lands_on_the_line():
    t = np.random.default_rng(0).random(900)
    mdata = sequenced(t[:, None], 0)
    reference = daif.tl.integrate(part(mdata, slice(700)), copy=True)
    points, known = projected(part(mdata, slice(700, None), ["rna"]), reference), reference.obsm["X_daif"]
    assert np.mean(abs(t[np.argmin(np.sum(known**2, axis=1) - 2 * points @ known.T, axis=1)] - t[700:])) < 0.03


def test_a_thin_stretch_of_a_trajectory_is_shortened():
    rng = np.random.default_rng(0)
    place = np.r_[rng.uniform(0, 1, 480), rng.uniform(1, 3, 40), rng.uniform(3, 4, 480)]
    along = embedding(build(a=observe(rng, place[:, None], 100, strength=1)))[:, 0]
    crowded, thin = (abs(np.polyfit(place[rows], along[rows], 1)[0]) for rows in (slice(480), slice(480, 520)))
    assert 0.35 < thin / crowded < 0.6


def test_the_direction_of_depth_is_shortened():
    rng = np.random.default_rng(0)
    types, depth = rng.integers(3, size=600), rng.lognormal(0, 0.7, 600)
    rates = np.exp(rng.normal(size=400) + rng.normal(0, 0.5, (3, 400)))[types]
    mdata = build(rna=rng.poisson(rates / rates.sum(1, keepdims=True) * 500 * depth[:, None]))
    daif.tl.integrate(mdata)
    weighted = mdata["rna"].obsm["X_daif"] * mdata.uns["daif"]["factor_weight"]
    joint, own = (np.linalg.norm(np.cov(np.log(depth), z.T)[0, 1:]) for z in (mdata.obsm["X_daif"], weighted))
    assert joint < 0.5 * own
