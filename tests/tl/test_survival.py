"""Log-risks of the right size, and the curves that follow from them."""

from pathlib import Path

import mudata
import numpy as np
import pytest
from simulate import build, no_warning, observe, part
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.metrics import as_integrated_brier_score_scorer, brier_score
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

import daif_sc as daif

OUTCOME, TIMES = ("time", "event"), [0.25, 1, 2]


def cohort(seed=0, strength=0.12, lacking=0.0):
    """600 patients, and 1,500 more."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(2100, 2))
    mdata = build(a=observe(rng, factors, 70, strength), b=observe(rng, factors, 100, strength))
    mdata = mudata.MuData({"a": mdata["a"], "b": mdata["b"][rng.random(2100) >= lacking].copy()})
    death, censoring = rng.exponential(np.exp(-factors[:, 0])), rng.exponential(3, 2100)
    mdata.obs["time"], mdata.obs["event"] = np.minimum(death, censoring).round(2) + 0.01, death < censoring
    return part(mdata, slice(600)), part(mdata, slice(600, None))


def outcome(mdata):
    return Surv.from_dataframe("event", "time", mdata.obs)


@pytest.fixture(scope="module")
def trained():
    reference, query = cohort(strength=0.3)
    daif.tl.integrate(reference)
    daif.tl.fit_predictor(reference, OUTCOME)
    return reference, query


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"strength": 0.1}, {"lacking": 0.6}], ids=str)
def test_the_calibration_slope_is_one(options):
    slopes = []
    for seed in range(3):
        reference, query = cohort(seed, **options)
        risk = daif.DAIFCox().fit(reference, OUTCOME).predict(query)
        slopes.append(CoxPHSurvivalAnalysis().fit(risk[:, None], outcome(query)).coef_[0])
    assert 0.85 < np.mean(slopes) < 1.2


@pytest.mark.slow
def test_without_ties_curves_are_those_of_scikit_survival(trained, round_trip):
    reference, query = trained[0].copy(), trained[1].copy()
    reference.obs["time"] += np.linspace(0, 1e-3, reference.n_obs)
    daif.tl.fit_predictor(reference, OUTCOME)
    reference = round_trip(reference)
    daif.tl.predict(reference)
    daif.tl.predict(query, reference, times=[*TIMES, 1.0])
    table, own = round_trip(query).obsm["daif_prediction_survival"], outcome(reference)
    assert list(table.columns) == ["0.25", "1", "2"]
    baseline = BreslowEstimator().fit(reference.obs["daif_prediction"].to_numpy(), own["event"], own["time"])
    expected = [curve(TIMES) for curve in baseline.get_survival_function(query.obs["daif_prediction"].to_numpy())]
    np.testing.assert_allclose(table, expected, atol=1e-5)
    daif.tl.predict(query, reference)
    assert "daif_prediction_survival" not in query.obsm


def test_with_ties_the_mean_curve_is_that_of_kaplan_and_meier(trained):
    mdata = trained[0].copy()
    mdata.obs["time"] = np.ceil(mdata.obs["time"])
    daif.tl.fit_predictor(mdata, OUTCOME)
    daif.tl.predict(mdata, times=[1, 2])
    expected = kaplan_meier_estimator(mdata.obs["event"], mdata.obs["time"])[1][:2]
    np.testing.assert_allclose(mdata.obsm["daif_prediction_survival"].mean(), expected, atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("empty", [["time"], ["event"], ["time", "event"]], ids=str)
def test_censored_patients_who_are_left_out_draw_a_warning(trained, empty):
    mdata = trained[0].copy()
    mdata.obs[empty] = mdata.obs[empty].astype(float).where(mdata.obs["event"])
    for function in daif.tl.fit_predictor, daif.tl.associate:
        with pytest.warns(UserWarning, match="more often censored .* too low"):
            function(mdata, OUTCOME)


def test_outcomes_that_are_missing_at_random_do_not(trained):
    mdata = trained[0].copy()
    mdata.obs["time"] = mdata.obs["time"].mask(np.arange(mdata.n_obs) % 3 == 0)
    with no_warning():
        daif.tl.fit_predictor(mdata, OUTCOME)


@pytest.mark.slow
def test_few_events_seldom_get_a_term_on_noise():
    mdata, rng, terms = (
        daif.tl.integrate(part(cohort(strength=0.3)[0], slice(300)), copy=True),
        np.random.default_rng(0),
        0,
    )
    for _ in range(40):
        mdata.obs["time"], mdata.obs["event"] = rng.exponential(size=300), rng.random(300) < 0.15
        daif.tl.fit_predictor(mdata, OUTCOME)
        terms += "residuals" in mdata.uns["daif"]["predictors"]["prediction"]["predictor"]
    assert terms <= 3


@pytest.mark.slow
def test_the_brier_score_takes_the_estimators_curves(trained):
    reference, query = part(trained[0]), part(trained[1], trained[1].obs["time"].to_numpy() < 4)
    scorer = as_integrated_brier_score_scorer(daif.DAIFCox(), TIMES).fit(reference, outcome(reference))
    model = scorer.estimator_
    values, curves = model.predict_survival_function(query, times=TIMES), model.predict_survival_function(query)
    np.testing.assert_allclose([curve(TIMES) for curve in curves], values)
    np.testing.assert_allclose(model.predict_survival_function(query, return_array=True)[0], curves[0].y)
    assert curves[0](0) == 1 and np.array_equal(curves[0].x, model.unique_times_)
    ours, blind = (brier_score(outcome(reference), outcome(query), v, TIMES)[1] for v in (values, values[::-1]))
    assert (ours < 0.75 * blind).all() and -0.2 < scorer.score(query, outcome(query)) < 0


def test_times_beyond_the_follow_up_get_a_warning(trained):
    with pytest.warns(UserWarning, match="followed beyond"):
        daif.tl.predict(trained[1], trained[0], times=365, copy=True)


@pytest.mark.parametrize("times", [[], ["1y"], [np.nan], [[1, 2]]], ids=str)
def test_bad_times(trained, times):
    with pytest.raises(daif.InputError, match="must be numbers"):
        daif.tl.predict(trained[1], trained[0], times=times)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "message"), [("survival_linear", "Fit it again"), ("split", "is for a survival")])
def test_times_need_a_baseline_hazard(name, message):
    reference = mudata.read_h5mu(Path(__file__).parent.parent / "fixtures" / "format_1_reference.h5mu")
    with pytest.raises(daif.InputError, match=message):
        daif.tl.predict(reference, name=name, times=1)
