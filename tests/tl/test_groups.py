"""Targets that belong to a donor."""

import numpy as np
import pytest
from simulate import build, observe, part

import daif_sc as daif

CELLS = 30


def donors(seed=0, signal=0.0):
    """An integrated reference of 10 donors, and a query of 40. Each donor shifts its cells."""
    rng, donor = np.random.default_rng(seed), np.repeat(np.arange(50), CELLS)
    age, types = np.abs(rng.normal(size=50)) * np.resize([1, -1], 50), rng.integers(3, size=len(donor))
    own = np.column_stack([2 * np.eye(3)[types], signal * age[donor] + rng.normal(size=len(donor))])
    mdata = build(a=observe(rng, np.hstack([own, rng.normal(0, 0.8, (50, 6))[donor]]), 70, 0.5))
    mdata.obs["donor"], mdata.obs["type"] = [f"d/{d}" for d in donor], [f"t{t}" for t in types]
    mdata.obs["age"], mdata.obs["old"] = age[donor], age[donor] > 0
    mdata.obs["time"], mdata.obs["event"] = np.exp(-age[donor]), donor % 5 > 0
    reference = daif.tl.integrate(part(mdata, slice(10 * CELLS)), prior="tied", copy=True)
    return reference, part(mdata, slice(10 * CELLS, None))


@pytest.fixture(scope="module")
def with_signal():
    return donors(signal=2)


@pytest.fixture
def pair(with_signal):
    return with_signal[0].copy(), with_signal[1].copy()


@pytest.mark.slow
def test_an_unrelated_target_is_not_trusted():
    figures = []
    for seed in range(8):
        reference, query = donors(seed)
        for target in "age", "old":
            daif.tl.fit_predictor(reference, target, groups="donor", name=target)
            daif.tl.predict(query, reference, name=target)
        obs = query.obs
        covered = [obs["age"].between(obs[f"daif_age{s}_lower"], obs[f"daif_age{s}_upper"]) for s in ("", "_group")]
        figures.append(np.mean([*covered, obs["daif_old_confidence"], obs["daif_old"] == obs["old"]], axis=1))
    cells, groups, confidence, accuracy = np.mean(figures, axis=0)
    assert min(cells, groups) > 0.85
    assert confidence == pytest.approx(accuracy, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"head": "mlp"}], ids=str)
def test_a_real_signal_is_found_for_cells_and_for_donors(pair, round_trip, options):
    reference, query = pair
    daif.tl.fit_predictor(reference, "age", groups="donor", **options)
    daif.tl.predict(query, round_trip(reference))
    obs, table = query.obs, round_trip(query).uns["daif"]["predictions"]["prediction"]["groups"]
    assert 0.6 < obs["daif_prediction"].corr(obs["age"]) < obs["daif_prediction_group"].corr(obs["age"])
    assert list(table.columns) == ["n_cells", "prediction", "lower", "upper"] and (table["n_cells"] == CELLS).all()
    np.testing.assert_allclose(table.loc[obs["donor"], "prediction"], obs["daif_prediction_group"])


def test_donors_are_the_evidence(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, "age", groups="donor")
    with pytest.warns(UserWarning, match="needs 19 independent samples.* had 10,"):
        daif.tl.predict(query, reference, interval=0.95)


def test_errors_that_a_donors_cells_share_count_once(pair):
    reference, query = pair
    rng, donor = np.random.default_rng(0), np.arange(reference.n_obs) // CELLS
    reference.obs["level"] = 10.0 * (reference.obs["type"] == "t0") + rng.normal(0, 3, 10)[donor]
    daif.tl.fit_predictor(reference, "level", groups="donor")
    with pytest.warns(UserWarning, match=r"needs 99 independent samples.* had 1\d,"):
        daif.tl.predict(query, reference, interval=0.99)


def test_a_donors_survival(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, ("time", "event"), groups="donor")
    daif.tl.predict(query, reference, times=1)
    table = query.uns["daif"]["predictions"]["prediction"]["groups"]
    assert table["survival_1"].corr(query.obs.groupby("donor")["age"].first(), method="spearman") < -0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_target_of_the_cell_loses_nothing_and_gives_each_donors_mix(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, "type", groups="donor")
    query.obs.loc[query.obs_names[:3], "donor"] = None
    daif.tl.predict(query, reference)
    assert np.mean(query.obs["daif_prediction"] == query.obs["type"]) > 0.98
    assert query.obs["daif_prediction_confidence"][~query.obs["daif_is_novel"]].mean() > 0.95
    assert query.obs["daif_prediction_group"].isna().sum() == 3
    mix = (query.obs["type"] == "t0").groupby(query.obs["donor"]).mean()
    np.testing.assert_allclose(query.uns["daif"]["predictions"]["prediction"]["groups"]["proba_t0"], mix, atol=0.08)
    del query.obs["donor"]
    daif.tl.predict(query, reference)
    assert "daif_prediction_group" not in query.obs


def test_a_sample_split_takes_whole_donors(pair):
    daif.tl.fit_predictor(pair[0], "age", groups="donor", sample_split=0.5)
    stored = pair[0].uns["daif"]["predictors"]["prediction"]
    assert (stored["n_labelled"], stored["predictor"]["calibrations"]["0"]["count"]) == (5 * CELLS, 5)


@pytest.mark.parametrize(("target", "column"), [("age", "donor"), ("old", "donor"), ("age", "tube")])
def test_forgetting_the_donors_gets_a_warning(pair, target, column):
    pair[0].obs = pair[0].obs.rename(columns={"donor": column})
    with pytest.warns(UserWarning, match=f"10 levels of '{column}'.*`groups='{column}'`"):
        daif.tl.fit_predictor(pair[0], target)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("target", ["type", "donor"])
def test_labels_within_finer_labels_get_none(pair, target):
    pair[0].obs["leiden"] = pair[0].obs["type"] + np.resize(["a", "b", "c"], pair[0].n_obs)
    daif.tl.fit_predictor(pair[0], target)


@pytest.mark.parametrize(("values", "message"), [(["u", "v"], "3 are needed"), (["u", "v", "w", None], "no group")])
def test_bad_groups(pair, values, message):
    pair[0].obs["g"] = np.resize(values, pair[0].n_obs)
    with pytest.raises(daif.InputError, match=message) as caught:
        daif.tl.fit_predictor(pair[0], "age", groups="g")
    assert caught.value.argument == "groups"


@pytest.mark.slow
def test_the_estimators_take_groups_by_name_or_by_value(pair):
    reference, query = (part(own) for own in pair)
    named = daif.DAIFClassifier(groups="donor").fit(reference, "old").predict_groups(query)
    model = daif.DAIFClassifier().fit({"a": reference["a"].X}, reference.obs["old"], groups=reference.obs["donor"])
    given = model.predict_groups({"a": query["a"].X}, query.obs["donor"].to_numpy())
    truth = query.obs.groupby("donor")["old"].first()
    assert min(np.mean(own["prediction"].astype(bool) == truth) for own in (named, given)) > 0.75
