import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import build, difference, explained, part

import daif_sc as daif
from daif_sc.core.spectral.cell_noise import fit_cell_noise, trust, unexplained

LEVELS = np.array([0.5, 1, 4])


@pytest.fixture(scope="module")
def unequal():
    """600 cells to fit and 300 new ones, whose noise variances are the `LEVELS` in turn."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(900, 2)) @ rng.normal(0, 0.15, (2, 800))
    mdata = build(a=signal + rng.normal(size=signal.shape) * np.sqrt(np.resize(LEVELS, 900))[:, None])
    return daif.tl.integrate(part(mdata, slice(600)), copy=True), part(mdata, slice(600, None))


def test_cells_that_differ_by_chance_count_alike_and_others_do_not():
    rng = np.random.default_rng(0)
    chance = rng.chisquare(100, 3000)
    assert np.std(fit_cell_noise(chance, 100)[0]) < 0.02
    variances = rng.lognormal(0, 0.7, 3000)
    assert np.std(np.log(fit_cell_noise(chance * variances, 100)[0] * variances)) < 0.16


def test_a_noisy_cells_own_singular_vector_explains_nothing_of_it():
    x = np.random.default_rng(0).normal(size=(50, 5000))
    x[0] *= 2
    squares, right = np.vecdot(x, x), np.linalg.svd(x, full_matrices=False)[2][:1]
    left, leverage = unexplained(squares, x @ right.T, 5000)
    np.testing.assert_allclose(left, squares)
    assert not leverage.any()


def test_only_a_high_leverage_costs_trust():
    np.testing.assert_allclose(trust(np.r_[0.5, 0.1, np.full(98, 0.01)]), np.r_[0.25, np.ones(99)])
    assert np.all(trust(np.full(20, 0.4)) == 1)


def test_the_sd_follows_each_cells_noise_in_reference_and_query(unequal, round_trip):
    reference, query = unequal
    for mdata in reference, daif.tl.project(query, round_trip(reference), copy=True):
        variances = np.median(mdata["a"].obsm["X_daif_sd"][:, 0].reshape(-1, 3) ** 2, axis=0)
        odds = variances / (1 - variances)
        np.testing.assert_allclose(odds / odds[1], LEVELS, rtol=0.15)


@pytest.mark.parametrize("form", ["dense", "sparse", "nan", "fewer features"])
def test_a_cell_gets_the_same_result_alone(unequal, form):
    reference, x = unequal[0], unequal[1]["a"].X[:30].copy()
    if form == "nan":
        x[np.random.default_rng(0).random(x.shape) < 0.3] = np.nan
    query = build(a=sp.csr_matrix(x) if form == "sparse" else x[:, :300] if form == "fewer features" else x)
    together = daif.tl.project(query, reference, copy=True)
    assert np.all(np.diff(np.median(together["a"].obsm["X_daif_sd"][:, 0].reshape(-1, 3), axis=0)) > 0)
    for row in range(3):
        alone = daif.tl.project(MuData({"a": query["a"][[row]].copy()}), reference, copy=True)
        for slot in "X_daif", "X_daif_sd":
            assert difference(alone.obsm[slot], together.obsm[slot][[row]]) < 1e-4


def test_a_sparse_panels_markers_are_not_taken_for_noise():
    """Each type has rare features of its own. Scaling its cells down and those features up must not run away."""
    rng = np.random.default_rng(0)
    types = rng.choice(5, 2000, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    rates = np.where(np.arange(100) // 20 == types[:, None], 0.6, 0.002)
    mdata = build(rna=rng.poisson(rates))
    daif.tl.integrate(mdata)
    assert np.abs(mdata["rna"].obsm["X_daif"]).max() < 50
    factors = mdata["rna"].obsm["X_daif"]
    centres = np.array([factors[types == k].mean(0) for k in range(5)])
    assert np.mean(np.linalg.norm(factors[:, None] - centres, axis=2).argmin(1) == types) > 0.98


def test_samples_without_a_mutation_do_not_outweigh_those_with_some():
    """Most rows are empty, and so have no noise at all."""
    rng = np.random.default_rng(0)
    is_unstable = rng.random(300) < 0.2
    chance = 0.001 + 0.15 * np.outer(is_unstable, np.arange(120) < 90)
    mdata = build(mutations=(rng.random(chance.shape) < chance).astype(np.float32))
    daif.tl.integrate(mdata, low_dim=False, rank=2)
    assert explained(mdata["mutations"].obsm["X_daif"], is_unstable) > 0.8
    multiples = mdata["mutations"].obsm["daif_evidence"][:, -2]
    assert np.median(multiples[is_unstable]) == np.median(multiples[~is_unstable])
