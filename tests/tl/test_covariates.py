"""Clinical covariates beside the factors."""

import numpy as np
import pandas as pd
import pytest
from simulate import gaussian, no_warning, part

import daif_sc as daif

BOTH = ["age", "stage"]


@pytest.fixture(scope="module")
def data():
    mdata, rng = gaussian(800, widths=(70,)), np.random.default_rng(1)
    obs, stage = mdata.obs, rng.integers(3, size=800)
    obs["age"], obs["stage"] = rng.normal(60, 10, 800), np.array(["I", "II", "III"])[stage]
    obs["clinical"] = (obs["age"] - 60) / 10 + np.array([0, 2, -1])[stage]
    obs["level"] = obs["y"] + obs["clinical"]
    obs["high"], obs["noisy"] = obs["level"] > 1, obs["clinical"] + rng.normal(size=800)
    obs["time"], obs["event"] = rng.exponential(np.exp(-obs["level"])), rng.random(800) < 0.8
    return daif.tl.integrate(part(mdata, slice(200)), copy=True), part(mdata, slice(200, None))


@pytest.fixture
def pair(data):
    return data[0].copy(), data[1].copy()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("target", "head"), [("level", "linear"), ("level", "mlp"), ("high", "linear"), (("time", "event"), "linear")]
)
def test_both_beat_either_through_the_disk(pair, round_trip, target, head):
    reference, query = pair
    daif.tl.fit_predictor(reference, target, covariates=BOTH, head=head)
    reference = round_trip(reference)
    scores = reference.uns["daif"]["predictors"]["prediction"]["scores"].iloc[:, 0]
    assert scores["both"] > max(scores["covariates"], scores["factors"]) + 0.03
    daif.tl.predict(query, reference)
    obs = query.obs
    if target == "high":
        assert np.mean(obs["daif_prediction"] == obs["high"]) == pytest.approx(scores["both"], abs=0.06)
    else:
        assert obs["daif_prediction"].corr(obs["level"]) > 0.94


def test_useless_factors_leave_the_covariates_as_they_are(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, "noisy", covariates=BOTH)
    daif.tl.predict(query, reference)
    own, new = (pd.get_dummies(mdata.obs[BOTH]).to_numpy(float) for mdata in pair)
    np.testing.assert_allclose(
        query.obs["daif_prediction"], new @ np.linalg.lstsq(own, reference.obs["noisy"])[0], atol=0.05
    )
    assert reference.uns["daif"]["predictors"]["prediction"]["scores"].loc["factors", "r2"] < 0.02


@pytest.mark.parametrize(("column", "value", "message"), [("age", np.nan, "is missing"), ("stage", "IV", "'IV'")])
def test_an_unknown_value_gets_the_average_and_a_wider_interval(pair, column, value, message):
    reference, query = pair
    daif.tl.fit_predictor(reference, "level", covariates=BOTH)
    known = daif.tl.predict(query, reference, copy=True).obs
    query.obs[column] = value
    with pytest.warns(UserWarning, match=f"{message}.* for 600 cells"):
        daif.tl.predict(query, reference)
    obs = query.obs
    assert obs["daif_prediction"].mean() == pytest.approx(known["daif_prediction"].mean(), abs=0.2)
    assert obs["level"].between(obs["daif_prediction_lower"], obs["daif_prediction_upper"]).mean() > 0.85


def test_levels_are_matched_by_name_whatever_their_type(pair):
    reference, query = pair
    for mdata in pair:
        mdata.obs["stage"] = mdata.obs["stage"].str.len()
    reference.obs["stage"] = pd.Categorical(reference.obs["stage"], [3, 1, 2, 7])
    query.obs["stage"] = query.obs["stage"].astype(float)
    daif.tl.fit_predictor(reference, "level", covariates=BOTH)
    assert daif.tl.predict(query, reference, copy=True).obs["daif_prediction"].corr(query.obs["level"]) > 0.94
    del query.obs["age"]
    with pytest.raises(daif.InputError, match="needs the covariate 'age'"):
        daif.tl.predict(query, reference)


@pytest.mark.parametrize(
    ("values", "covariates", "message"),
    [
        ([1], "weight", "no obs column 'weight'"),
        ([1], ["age", "level"], "the target itself"),
        ([1], np.ones((200, 2)), "must be the name"),
        ([f"p{i}" for i in range(200)], "x", "200 levels"),
        ([1, np.inf, 2], "x", "infinite"),
    ],
)
def test_bad_covariates(pair, values, covariates, message):
    pair[0].obs["x"] = np.resize(values, 200)
    with pytest.raises(daif.InputError, match=message) as caught:
        daif.tl.fit_predictor(pair[0], "level", covariates=covariates)
    assert caught.value.argument == "covariates"


def test_a_constant_covariate_is_left_out(pair):
    pair[0].obs["site"] = "here"
    with pytest.warns(UserWarning, match=r"\['site'\] do not vary"):
        daif.tl.fit_predictor(pair[0], "level", covariates=["site", "age"])
    daif.tl.predict(pair[1], pair[0])


def test_an_estimator_uses_them_and_leaves_the_factors_alone(pair):
    model = daif.DAIFRegressor(covariates=BOTH).fit(part(pair[0]), "level")
    daif.tl.fit_predictor(pair[0], "level", covariates=BOTH)
    expected = daif.tl.predict(pair[1], pair[0], copy=True).obs["daif_prediction"]
    np.testing.assert_allclose(model.predict(pair[1]), expected, atol=1e-4)
    assert list(model.cv_scores_.index) == ["covariates", "factors", "both", "guessing"]


@pytest.mark.slow
@pytest.mark.parametrize("column", ["stage", "mutated"])
def test_a_rare_level_without_an_event_is_shrunk(pair, column):
    reference, query = pair
    is_rare = np.arange(200) < 4
    reference.obs["stage"], reference.obs["mutated"] = reference.obs["stage"].astype(str).mask(is_rare, "X"), is_rare
    reference.obs["event"] &= ~is_rare
    daif.tl.fit_predictor(reference, ("time", "event"), covariates=[column])
    risks = []
    for query.obs["stage"], query.obs["mutated"] in ("X", True), ("I", False):
        risks.append(daif.tl.predict(query, reference, copy=True).obs["daif_prediction"])
    assert -2.5 < np.mean(risks[0] - risks[1]) < 0


@pytest.mark.slow
@pytest.mark.parametrize("age", [60 * 365, -999, 0.6])
def test_a_covariate_far_outside_its_range_draws_a_warning(pair, round_trip, age):
    reference, query = pair
    daif.tl.fit_predictor(reference, "level", covariates=BOTH)
    with no_warning():
        daif.tl.predict(query, reference)
    query.obs.loc[query.obs_names[:2], "age"] = age
    with pytest.warns(UserWarning, match="'age' lies far outside its range in training for 2 cells"):
        daif.tl.predict(query, round_trip(reference))


def test_a_target_that_is_missing_below_a_limit_draws_a_warning(pair):
    obs = pair[0].obs
    obs["some"], obs["detected"] = obs["y"].where(np.arange(200) % 2 > 0), obs["y"].where(obs["y"] > 0)
    with no_warning():
        daif.tl.fit_predictor(pair[0], "some")
    with pytest.warns(UserWarning, match="without 'detected' are not a random part"):
        daif.tl.fit_predictor(pair[0], "detected")
