import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from simulate import build, cite, gaussian, observe, part

import daif_sc as daif
from daif_sc.heads.losses import concordance

TARGETS = {"regression": "y", "binary": "high", "multiclass": "type", "survival": ("time", "event")}


@pytest.fixture(scope="module")
def data():
    mdata, rng = gaussian(1800), np.random.default_rng(0)
    mdata.obs["high"] = mdata.obs["y"] > 0.5
    mdata.obs["time"] = np.round(20 * rng.exponential(np.exp(-1.5 * mdata.obs["y"]))) - 1
    mdata.obs["event"] = rng.random(1800) < 0.7
    return mdata, daif.tl.integrate(part(mdata, slice(500)), copy=True)


@pytest.fixture
def reference(data):
    return data[1].copy()


@pytest.fixture
def query(data):
    return part(data[0], slice(500, None))


def score(task, query):
    obs = query.obs
    if task == "survival":
        return concordance(obs["time"].to_numpy(), obs["event"].to_numpy(), obs["daif_prediction"].to_numpy())
    if task == "regression":
        return 1 - np.mean((obs["daif_prediction"] - obs["y"]) ** 2) / obs["y"].var()
    return np.mean(obs["daif_prediction"].to_numpy() == obs[TARGETS[task]].to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"head": "mlp"}, {"sample_split": 0.3}], ids=str)
@pytest.mark.parametrize(
    ("task", "least"), [("regression", 0.89), ("binary", 0.88), ("multiclass", 0.98), ("survival", 0.8)]
)
def test_every_task_and_head_through_the_disk(query, reference, round_trip, task, least, options):
    daif.tl.fit_predictor(reference, TARGETS[task], **options)
    daif.tl.predict(query, round_trip(reference))
    assert query.uns["daif"]["predictions"]["prediction"]["task"] == task
    assert score(task, round_trip(query)) > least
    alone = daif.tl.predict(part(query, [3]), reference, copy=True).obs["daif_prediction"].iloc[0]
    assert alone == pytest.approx(query.obs["daif_prediction"].iloc[3], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "chance"), [("regression", 0), ("binary", 0.5), ("multiclass", 0.25), ("survival", 0.5)]
)
def test_shuffled_targets_score_at_chance(query, reference, task, chance):
    for mdata in reference, query:
        mdata.obs = mdata.obs.sample(frac=1, random_state=0).set_axis(mdata.obs_names)
    daif.tl.fit_predictor(reference, TARGETS[task])
    daif.tl.predict(query, reference)
    assert score(task, query) == pytest.approx(chance, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("modalities", [["a", "b"], ["a"]])
@pytest.mark.parametrize("interval", [0.9, 0.5])
def test_intervals_cover(query, reference, modalities, interval):
    daif.tl.fit_predictor(reference, "y")
    obs = daif.tl.predict(part(query, modalities=modalities), reference, interval=interval, copy=True).obs
    covered = obs["y"].between(obs["daif_prediction_lower"], obs["daif_prediction_upper"])
    assert covered.mean() == pytest.approx(interval, abs=0.04)


def test_probabilities_are_calibrated_and_labels_may_hold_a_slash(query, reference, round_trip):
    for mdata in reference, query:
        mdata.obs["label"] = np.where(mdata.obs["high"], "NK/T", "B")
    daif.tl.fit_predictor(reference, "label", name="kind")
    daif.tl.predict(query, reference, name="kind")
    stored = round_trip(query)
    np.testing.assert_allclose(stored.obsm["daif_kind_proba"].sum(axis=1), 1)
    correct = stored.obs["daif_kind"].astype(str) == stored.obs["label"].astype(str)
    assert stored.obs["daif_kind_confidence"].mean() == pytest.approx(correct.mean(), abs=0.03)


def test_missing_targets_are_left_out_and_counted(query, reference, caplog):
    reference["a"].obs["level"] = reference.obs["y"].where(np.arange(500) >= 120)
    daif.tl.fit_predictor(reference, "a:level")
    assert "left out 120" in caplog.text
    daif.tl.predict(reference)
    assert score("regression", reference[:120]) > 0.88


@pytest.mark.slow
def test_fitting_again_replaces_the_predictor_and_its_columns(query, reference):
    daif.tl.fit_predictor(reference, "y")
    daif.tl.predict(query, reference)
    daif.tl.predict(reference)
    daif.tl.fit_predictor(reference, "type")
    assert "daif_prediction" not in reference.obs
    daif.tl.predict(query, reference)
    assert "daif_prediction_lower" not in query.obs
    assert score("multiclass", query) > 0.98


def test_a_subset_of_the_reference_trains_on_its_own_cells(query, reference):
    smaller = reference[::-2].copy()
    daif.tl.fit_predictor(smaller, "y")
    assert score("regression", daif.tl.predict(query, smaller, copy=True)) > 0.89


def test_predict_sees_a_changed_query(query, reference):
    daif.tl.fit_predictor(reference, "y")
    daif.tl.predict(query, reference)
    first = query.obs["daif_prediction"].to_numpy().copy()
    for adata in query.mod.values():
        adata.X = adata.X[::-1].copy()
    daif.tl.predict(query, reference)
    np.testing.assert_allclose(query.obs["daif_prediction"], first[::-1], atol=1e-4)


@pytest.mark.parametrize(
    ("values", "target", "options", "message"),
    [
        ([1, 2], ("time", "x"), {}, "boolean or 0/1"),
        (["dead", "alive"], ("time", "x"), {}, "boolean or 0/1"),
        ([0], ("time", "x"), {}, "0 events"),
        ([3.0], "x", {}, "only one value"),
        ([np.nan], "x", {}, "a value for 0 cells"),
        ([1.0, 2, np.inf], "x", {}, "infinite"),
        (["u", "v", "w"], "x", {"task": "regression"}, "must hold numbers"),
        (["u", "v", "w"], "x", {"task": "binary"}, "two classes"),
        ([1], "y", {"task": "survival"}, r"\(time, event\) pair"),
        ([1], "y", {"task": "multiclass"}, "500 classes"),
        ([1], "y", {"head": "forest"}, "mlp"),
        ([1], "y", {"sample_split": 1.5}, "between 0 and 1"),
        ([1], "age", {}, "no obs column 'age'"),
    ],
)
def test_bad_targets(reference, values, target, options, message):
    reference.obs["x"] = np.resize(values, 500)
    with pytest.raises(ValueError, match=message):
        daif.tl.fit_predictor(reference, target, **options)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [int, float, "boolean", "Int64", "category"])
def test_event_codings_agree(reference, dtype):
    daif.tl.fit_predictor(reference, ("time", "event"))
    reference.obs["coded"] = reference.obs["event"].astype(dtype)
    daif.tl.fit_predictor(reference, ("time", "coded"), name="coded")
    daif.tl.predict(reference)
    daif.tl.predict(reference, name="coded")
    pd.testing.assert_series_equal(reference.obs["daif_coded"], reference.obs["daif_prediction"], check_names=False)


def test_an_unknown_predictor_lists_the_known(reference):
    daif.tl.fit_predictor(reference, "y", name="level")
    with pytest.raises(ValueError, match=r"there are \['level'\]"):
        daif.tl.predict(reference)


def test_cells_of_another_model_are_projected_after_a_concatenation(reference, query):
    other = daif.tl.integrate(part(query, slice(200)), copy=True)
    daif.tl.fit_predictor(reference, "type")
    both = mudata.MuData({name: anndata.concat([reference[name], other[name]]) for name in reference.mod})
    both.uns["daif"] = reference.uns["daif"]
    daif.tl.predict(both)
    assert np.mean(both.obs["daif_prediction"].to_numpy()[500:] == other.obs["type"].to_numpy()) > 0.98


@pytest.mark.slow
def test_a_networks_intervals_cover_on_a_small_cohort(data, query):
    coverage = []
    for first in 0, 100, 200:
        small = daif.tl.integrate(part(data[0], slice(first, first + 40)), copy=True)
        daif.tl.fit_predictor(small, "y", head="mlp")
        obs = daif.tl.predict(query, small, copy=True).obs
        coverage.append(obs["y"].between(obs["daif_prediction_lower"], obs["daif_prediction_upper"]).mean())
    assert np.mean(coverage) > 0.85


def test_confidence_falls_with_fewer_features(reference, query):
    daif.tl.fit_predictor(reference, "type")
    obs = daif.tl.predict(mudata.MuData({"a": query["a"][:, :6].copy()}), reference, copy=True).obs
    accuracy = np.mean(obs["daif_prediction"].to_numpy() == query.obs["type"].to_numpy())
    assert obs["daif_prediction_confidence"].mean() == pytest.approx(accuracy, abs=0.1)


def test_a_new_projection_drops_what_rested_on_the_old(reference, query):
    daif.tl.fit_predictor(reference, "y")
    daif.tl.predict(query, reference)
    query["a"].layers["other"] = query["a"].X[::-1].copy()
    daif.tl.project(query, reference, layer={"a": "other"})
    assert "daif_prediction" not in query.obs


def test_a_sample_split_refuses_data_that_changed():
    mdata = daif.tl.integrate(cite(100), copy=True)
    mdata["adt"].X = np.log1p(mdata["adt"].X)
    with pytest.raises(ValueError, match="the reference was raw counts"):
        daif.tl.fit_predictor(mdata, "type", sample_split=0.3)


def test_few_samples_cannot_vouch_for_a_wide_interval(data, query):
    small = daif.tl.integrate(part(data[0], slice(30)), copy=True)
    daif.tl.fit_predictor(small, "y")
    upper = []
    for interval in 0.99, 0.999:
        with pytest.warns(UserWarning, match="had 30, which vouch for 96.7%"):
            upper.append(daif.tl.predict(query, small, interval=interval, copy=True).obs["daif_prediction_upper"])
    assert (upper[1] > upper[0] + 0.1).all()


@pytest.fixture(scope="module")
def many_factors():
    """Few samples for their 40 factors, so that a head fits its own samples far better than new ones."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(1080, 20))
    mdata = build(a=observe(rng, factors, 150, 1), b=observe(rng, rng.normal(size=(1080, 20)), 150, 1))
    mdata.obs["y"] = factors.sum(1) + rng.normal(size=1080)
    mdata.obs["high"] = mdata.obs["y"] > 0
    return daif.tl.integrate(part(mdata, slice(80)), rank=20, prior="tied", copy=True), part(mdata, slice(80, None))


@pytest.mark.slow
def test_a_linear_head_is_calibrated_on_cells_that_it_has_not_seen(many_factors):
    reference, query = (own.copy() for own in many_factors)
    for target in "y", "high":
        daif.tl.fit_predictor(reference, target, name=target)
        daif.tl.predict(query, reference, name=target)
    obs = query.obs
    assert obs["y"].between(obs["daif_y_lower"], obs["daif_y_upper"]).mean() > 0.85
    assert obs["daif_high_confidence"].mean() < np.mean(obs["daif_high"] == obs["high"]) + 0.07
