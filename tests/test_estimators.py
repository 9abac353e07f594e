import pickle

import mudata
import numpy as np
import pandas as pd
import pytest
from simulate import embedding, gaussian, part
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import daif_sc as daif


@pytest.fixture(scope="module")
def mdata():
    return gaussian(240)


def test_the_transformer_is_integrate_and_project(mdata):
    model = daif.DAIF(rank=3)
    np.testing.assert_array_equal(model.fit_transform(mdata), embedding(mdata, rank=3))
    assert (model.clusters_, model.ranks_) == ({"a": 0, "b": 0}, {"a": 3, "b": 3})
    expected = daif.tl.project(part(mdata), daif.tl.integrate(mdata, rank=3, copy=True), copy=True).obsm["X_daif"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform(mdata), expected)
    assert "daif" not in mdata.uns


@pytest.mark.slow
def test_cross_validation_on_a_mudata(mdata):
    survival = np.column_stack([-mdata.obs["y"], np.arange(240) % 4 > 0])
    for estimator, y, least in [
        (daif.DAIFRegressor(), mdata.obs["y"], 0.85),
        (daif.DAIFClassifier(), mdata.obs["type"], 0.95),
        (daif.DAIFCox(), survival, 0.85),
        (make_pipeline(daif.DAIF(), LogisticRegression()), mdata.obs["type"], 0.95),
    ]:
        assert cross_val_score(estimator, mdata, y, cv=2, error_score="raise").min() > least


@pytest.mark.slow
def test_grid_search_finds_the_better_rank(mdata):
    grid = {"rank": [1, 4], "fusion": ["early", "late"]}
    search = GridSearchCV(daif.DAIFRegressor(), grid, cv=2, error_score="raise").fit(mdata, mdata.obs["y"])
    assert search.best_params_["rank"] == 4


@pytest.mark.parametrize("name", ["DAIF", "DAIFRegressor", "DAIFClassifier", "DAIFCox"])
def test_clone_keeps_the_parameters_and_not_the_fit(name, mdata):
    copy = clone(getattr(daif, name)(fusion=[["a"], ["b"]], rank={"a": 2}))
    assert (copy.fusion, copy.rank) == ([["a"], ["b"]], {"a": 2})
    with pytest.raises(NotFittedError):
        copy.transform(mdata) if name == "DAIF" else copy.predict(mdata)


def test_dicts_of_arrays_and_tables(mdata):
    arrays, y = {name: adata.X for name, adata in mdata.mod.items()}, mdata.obs["y"].to_numpy()
    model = daif.DAIFRegressor().fit(arrays, y)
    lower, upper = model.predict_interval({"a": arrays["a"]}).T
    assert 0.85 < np.mean((lower < y) & (y < upper)) < 0.97
    with pytest.raises(ValueError, match="only 0 of the reference's"):
        model.predict({"a": arrays["a"][:, 1:]})
    with pytest.raises(ValueError, match="same number of rows"):
        model.predict({"a": arrays["a"], "b": arrays["b"][1:]})
    tables = {name: adata.to_df() for name, adata in mdata.mod.items()}
    named = daif.DAIFRegressor().fit(tables, y)
    np.testing.assert_allclose(
        named.predict({k: t.iloc[:, ::-1] for k, t in tables.items()}), named.predict(tables), atol=1e-5
    )


def test_probabilities_follow_the_sorted_classes(mdata):
    labels = pd.Series(pd.Categorical(mdata.obs["type"], ["t2", "t0", "t3", "t1"]))
    model = daif.DAIFClassifier().fit(mdata, labels)
    assert list(model.classes_) == ["t0", "t1", "t2", "t3"]
    np.testing.assert_array_equal(model.classes_[model.predict_proba(mdata).argmax(1)], model.predict(mdata))


@pytest.mark.slow
def test_forms_of_a_survival_target(mdata):
    mdata = part(mdata)
    mdata.obs["time"], mdata.obs["event"] = -mdata.obs["y"], np.arange(240) % 4 > 0
    table = mdata.obs[["time", "event"]]
    forms = [("time", "event"), table, table[::-1], table[["event", "time"]].to_records(index=False)]
    assert len({daif.DAIFCox().fit(mdata, y).score(mdata, y) for y in forms}) == 1


@pytest.mark.slow
def test_a_labelled_target_is_matched_by_name(mdata):
    shuffled, tables = mdata.obs["y"].sample(frac=1, random_state=0), {k: a.to_df() for k, a in mdata.mod.items()}
    for data in mdata, tables, dict(mdata.mod):
        assert daif.DAIFRegressor().fit(data, shuffled).score(data, shuffled[::-1]) > 0.85
    assert daif.DAIFClassifier().fit(mdata, "type").score(mdata, "type") > 0.95
    with pytest.raises(ValueError, match="'typo'"):
        daif.DAIFRegressor().fit(mdata, shuffled.rename({"c0": "typo"}))


def test_names_that_the_user_did_not_give_match_nothing(mdata):
    arrays, y = {name: adata.X for name, adata in mdata.mod.items()}, mdata.obs["y"]
    labelled = y.set_axis(np.random.default_rng(0).permutation(240).astype(str))
    model = daif.DAIFRegressor().fit(arrays, labelled)
    assert model.score(arrays, y.to_numpy()) == model.score(arrays, labelled) > 0.85


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("labels", [7 * np.arange(240) + 100, pd.date_range("2020", periods=240)], ids=["ids", "dates"])
def test_names_need_not_be_text(mdata, labels):
    tables, y = {k: a.to_df().set_axis(labels) for k, a in mdata.mod.items()}, mdata.obs["y"].set_axis(labels)
    model = daif.DAIFRegressor().fit(tables, y.sample(frac=1, random_state=0))
    assert model.score(tables, y.to_numpy()) > 0.85
    assert model.score(tables, y.reset_index(drop=True)) > 0.85
    assert model.score({k: t.reset_index(drop=True) for k, t in tables.items()}, y) > 0.85


def test_row_numbers_in_another_order_are_matched_with_a_warning(mdata):
    tables, y = {k: a.to_df().reset_index(drop=True) for k, a in mdata.mod.items()}, mdata.obs["y"].to_numpy()
    with pytest.warns(UserWarning, match="matched by label"):
        model = daif.DAIFRegressor().fit(tables, pd.Series(y)[::-1])
    assert model.score(tables, y) > 0.85


def test_a_failed_fit_leaves_the_earlier_one_whole(mdata):
    model = daif.DAIFRegressor().fit(mdata, "y")
    before, ranks = model.predict(mdata), model.ranks_
    with pytest.raises(ValueError, match="sample_split"):
        model.set_params(sample_split=0.01, rank=1).fit(mdata, "y")
    np.testing.assert_array_equal(model.predict(mdata), before)
    assert model.ranks_ == ranks


@pytest.mark.slow
def test_a_shuffled_view_of_a_mosaic_is_cross_validated_in_two_processes(mdata):
    mosaic = mudata.MuData({"a": mdata["a"][np.arange(240) % 10 > 0].copy(), "b": mdata["b"].copy()})
    view = mosaic[np.random.default_rng(0).permutation(240)]
    assert list(pickle.loads(pickle.dumps(view)).obs_names) == list(view.obs_names)
    y = mdata.obs["y"][view.obs_names].to_numpy()
    one, two = (cross_val_score(daif.DAIFRegressor(), view, y, cv=2, n_jobs=n, error_score="raise") for n in (1, 2))
    np.testing.assert_allclose(two, one, atol=1e-4)
    assert two.min() > 0.85


def test_a_backed_mudata_says_why_it_stays_in_its_process(mdata, tmp_path):
    daif.DAIF()
    part(mdata).write(tmp_path / "data.h5mu")
    with pytest.raises(pickle.PicklingError, match="n_jobs=1"):
        pickle.dumps(mudata.read_h5mu(tmp_path / "data.h5mu", backed=True).file)


def test_tables_come_out_with_the_names_of_samples_and_factors(mdata):
    model = daif.DAIF(rank=2).set_output(transform="pandas")
    for table in model.fit_transform(mdata), model.transform(mdata):
        assert list(table.columns) == list(model.get_feature_names_out()) == ["a_0", "a_1", "b_0", "b_1"]
        assert list(table.index) == list(mdata.obs_names)
    assert isinstance(model.set_output(transform="default").transform(mdata), np.ndarray)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["intervals", "dates", "halves"])
def test_any_labels_can_be_scored(kind):
    mdata = gaussian(200)
    is_high = mdata.obs["y"] > mdata.obs["y"].median()
    labels = {
        "intervals": pd.qcut(mdata.obs["y"], 2),
        "dates": pd.Timestamp("2020") + pd.to_timedelta(is_high * 1, "D"),
        "halves": is_high + 0.5,
    }[kind]
    assert daif.DAIFClassifier().fit(mdata, labels).score(mdata, labels) > 0.8
