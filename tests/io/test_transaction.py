"""Results land on the cells that they belong to, whatever mudata does to their order."""

import gc

import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from simulate import explained, gaussian

import daif_sc as daif


@pytest.fixture
def shuffled():
    data = gaussian(200)
    mdata = MuData({"a": data["a"][np.arange(200) % 5 > 0].copy(), "b": data["b"]})
    mdata.obs["y"] = data.obs["y"]
    mdata.obsm["mine"] = mdata.obs[["y"]].to_numpy()
    return mdata[np.random.default_rng(0).permutation(200)[:180]], data.obs["y"]


@pytest.mark.slow
@pytest.mark.parametrize("copy", [False, True])
def test_a_shuffled_view_of_a_mosaic(shuffled, copy, round_trip):
    view, y = shuffled
    order = list(view.obs_names)
    result = daif.tl.integrate(view, copy=copy) or view
    gc.collect()
    assert list(result.obs_names) == order
    daif.tl.fit_predictor(result, "y")
    daif.tl.predict(result)
    for mdata in result, result[::2], round_trip(result):
        truth = y[mdata.obs_names]
        np.testing.assert_array_equal(mdata.obsm["mine"][:, 0], truth)
        assert explained(mdata.obsm["X_daif"], truth) > 0.85
        assert explained(mdata.obs[["daif_prediction"]], truth) > 0.85
        assert explained(mdata["a"].obsm["X_daif"], y[mdata["a"].obs_names]) > 0.85
        assert set(mdata["a"].obs_names) <= set(mdata.obs_names)


@pytest.mark.slow
@pytest.mark.parametrize("call", [daif.tl.project, daif.tl.predict])
@pytest.mark.parametrize("copy", [False, True])
def test_a_shuffled_view_as_a_query(shuffled, call, copy):
    (view, y), reference = shuffled, daif.tl.integrate(gaussian(200), copy=True)
    daif.tl.fit_predictor(reference, "y")
    result = call(view, reference, copy=copy) or view
    assert explained(result.obsm["X_daif"], y[result.obs_names]) > 0.85


def test_a_feature_popped_from_a_shuffled_view(shuffled):
    view = shuffled[0]
    popped = daif.pp.pop_feature(view, "b0", copy=True).obs["b0"]
    pd.testing.assert_series_equal(popped, view["b"].to_df()["b0"][popped.index], check_dtype=False)
