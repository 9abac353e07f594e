import numpy as np
import pytest
from mudata import MuData
from simulate import build, gaussian, observe

import daif_sc as daif

WEIGHTS = ["daif_weight_a", "daif_weight_b"]


def test_the_modality_that_parts_two_types_leads_in_them():
    rng = np.random.default_rng(0)
    types = rng.integers(4, size=500)
    # a confuses the types 0 and 1, and b the types 2 and 3.
    mdata = build(
        a=observe(rng, np.eye(3)[[0, 0, 1, 2]][types], 100), b=observe(rng, np.eye(3)[[0, 1, 2, 2]][types], 100)
    )
    daif.tl.integrate(mdata)
    weights = daif.tl.modality_weights(mdata, copy=True).obs[WEIGHTS]
    assert not set(WEIGHTS) & set(mdata.obs.columns)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert weights["daif_weight_b"][types < 2].mean() > 0.7 and weights["daif_weight_a"][types >= 2].mean() > 0.7


def test_without_states_the_sharper_modality_leads():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 2))
    mdata = build(a=observe(rng, u, 100, 1), b=observe(rng, u, 100, 0.15))
    daif.tl.integrate(mdata)
    daif.tl.modality_weights(mdata)
    assert mdata.obs["daif_weight_a"].between(0.65, 0.95).all()


@pytest.mark.slow
def test_what_a_cell_lacks_and_what_describes_nothing_has_no_weight(round_trip):
    rng = np.random.default_rng(0)
    u, tags = 2 * np.eye(3)[rng.integers(3, size=300)], np.eye(4)[rng.integers(4, size=300)]
    hashtags = rng.poisson(5 + 300 * tags).astype(np.float32)
    whole = build(a=observe(rng, u, 80), b=observe(rng, u, 80), hto=hashtags, noise=rng.normal(size=(300, 80)))
    mdata = MuData({**whole.mod, "a": whole["a"][250:0:-1].copy(), "b": whole["b"][50:].copy()})
    with pytest.warns(UserWarning, match="left out"):
        daif.tl.integrate(mdata)
    daif.tl.modality_weights(mdata)
    obs = round_trip(mdata).obs
    assert (obs[["daif_weight_hto", "daif_weight_noise"]] == 0).all(axis=None)
    assert obs.loc[["c0", "c1", "c299"], WEIGHTS].to_numpy().tolist() == [[0, 0], [1, 0], [0, 1]]
    np.testing.assert_allclose(obs.drop("c0")[WEIGHTS].sum(axis=1), 1)


def test_weights_go_when_the_data_is_integrated_again():
    mdata = gaussian(100)
    daif.tl.integrate(mdata)
    daif.tl.modality_weights(mdata)
    daif.tl.integrate(mdata, modalities=["a"])
    assert list(mdata.obs.columns) == ["type", "y"]


def test_the_weight_of_a_modality_that_was_left_out_goes_too():
    mdata = gaussian(100)
    mdata = MuData({**mdata.mod, "noise": build(noise=np.random.default_rng(0).normal(size=(100, 80)))["noise"]})
    with pytest.warns(UserWarning, match="left out"):
        daif.tl.integrate(mdata)
    daif.tl.modality_weights(mdata)
    daif.tl.integrate(mdata, modalities=["a"])
    assert not mdata.obs.columns.str.startswith("daif_weight").any()
