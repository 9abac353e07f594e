import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import build, cite, embedding, no_warning

DATA = cite(400, depth=2000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.slow
def test_an_unfiltered_matrix_draws_a_warning(rng):
    soup = np.ravel(DATA["rna"].X.mean(0)) / 2000
    empty = rng.poisson(soup * rng.lognormal(3, 0.8, (3000, 1)))
    with pytest.warns(UserWarning, match="unfiltered droplet matrix"):
        embedding(build(rna=sp.vstack([DATA["rna"].X, empty], "csr")))


def test_cells_of_very_unequal_depth_do_not(rng):
    with no_warning():
        embedding(build(rna=rng.binomial(DATA["rna"].X.toarray().astype(int), rng.uniform(0.05, 1, (400, 1)))))


@pytest.mark.parametrize("shared", [50, 400])
def test_names_that_match_by_chance_draw_a_warning(shared, rng):
    adt = DATA["adt"].copy()
    adt.obs_names = [*rng.permutation(DATA.obs_names)[:shared], *(f"other{i}" for i in range(400 - shared))]
    with pytest.warns(UserWarning, match="only by chance"):
        embedding(MuData({"rna": DATA["rna"], "adt": adt}))


def test_a_mosaic_with_few_true_pairs_does_not():
    with no_warning():
        embedding(MuData({"rna": DATA["rna"][:225].copy(), "adt": DATA["adt"][175:].copy()}))
