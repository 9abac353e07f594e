import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import build, observe, part

import daif_sc as daif

pytestmark = pytest.mark.filterwarnings("ignore:Modality 'weak' has no component")


def simulated(n, seed=0, private=0):
    """`weak` has as many features as cells, and three shared factors at 0.7 of the detection threshold."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 3))
    signal = 0.7 * factors @ rng.normal(size=(3, n)) / np.sqrt(n)
    weak = signal + observe(rng, rng.normal(size=(n, private)), n)
    return build(strong=observe(rng, factors, 200), weak=weak), signal


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.slow
def test_factors_under_the_edge_are_found_through_a_partner(round_trip):
    mdata, signal = simulated(800)
    assert daif.tl.integrate(mdata, fusion="late", copy=True).uns["daif"]["ranks"] == {"strong": 3}
    daif.tl.integrate(mdata)
    assert (mdata.uns["daif"]["ranks"]["weak"], mdata.uns["daif"]["clusters"]["weak"]) == (3, 0)
    assert "3 of them found through other modalities" in mdata.uns["daif"]["decisions"][1]
    for query in mdata, part(mdata, modalities=["strong"]):
        assert correlation(daif.tl.impute(query, round_trip(mdata), modality="weak").X, signal) >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("n_iter", [0, 10])
def test_a_cells_own_noise_is_not_fitted(n_iter):
    """The training cells' evidence follows the partner as closely as that of new cells, and no more."""
    mdata = simulated(1600)[0]
    reference = daif.tl.integrate(part(mdata, slice(800)), n_iter=n_iter, copy=True)
    new = part(mdata, slice(800, None))
    loadings = reference["weak"].varm["daif_loadings"]

    def follows(evidence, partner):
        return np.sum(np.corrcoef(evidence.T, partner.T)[: evidence.shape[1], evidence.shape[1] :] ** 2)

    partner = daif.tl.project(part(new, modalities=["strong"]), reference, copy=True)["strong"].obsm["X_daif"]
    trained = follows(
        reference["weak"].obsm["daif_evidence"][:, :-2], reference["strong"].obsm["daif_evidence"][:, :-2]
    )
    assert trained == pytest.approx(follows(new["weak"].X @ loadings, partner), rel=0.5)


def test_own_factors_and_a_mosaic_do_not_hinder_it():
    mdata = simulated(900, private=2)[0]
    mosaic = MuData({"strong": mdata["strong"][:700].copy(), "weak": mdata["weak"]})
    assert daif.tl.integrate(mosaic, copy=True).uns["daif"]["ranks"] == {"strong": 3, "weak": 5}


@pytest.mark.slow
def test_shuffled_cells_gain_none():
    gained = 0
    for seed in range(20):
        mdata, rng = simulated(200, seed, private=seed % 2)[0], np.random.default_rng(seed)
        weak = mdata["weak"].X[rng.permutation(200)]
        if seed % 4 == 0:
            weak = sp.csr_matrix(rng.poisson(0.03 * rng.lognormal(0, 0.7, (200, 1)) * rng.gamma(1, 1, 3000)))
        mdata = build(strong=mdata["strong"].X, weak=weak)
        # Late fusion leaves a modality its own states, and no partner.
        fused, apart = (daif.tl.integrate(mdata, fusion=own, copy=True).uns["daif"] for own in ("auto", "late"))
        gained += fused["ranks"] != apart["ranks"]
    assert gained <= 1
