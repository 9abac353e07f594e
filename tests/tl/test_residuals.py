"""Signal under the noise edge, for the linear head and for `impute`."""

from pathlib import Path

import mudata
import numpy as np
import pytest
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from simulate import build, cite, observe, part
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import daif_sc as daif
from daif_sc.heads.residual import Ridge
from daif_sc.reference import imputing
from daif_sc.reference.rereading import OwnData
from daif_sc.storage.entry import load_reference
from daif_sc.storage.slots import training_sample

N = 300


@pytest.fixture(scope="module")
def data():
    """The targets and the modality b depend on a's own noise, which no factor can hold."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(1100, 2))
    a = observe(rng, factors, 70, 0.6)
    own = a - factors @ np.linalg.lstsq(factors, a)[0]
    mdata = build(a=a, b=observe(rng, factors, 70, 0.6) + own[:, ::-1].astype(np.float32))
    obs = mdata.obs
    obs["y"] = factors[:, 0] + own @ rng.normal(0, 0.15, 70) + rng.normal(0, 0.5, 1100)
    obs["high"], obs["shuffled"] = obs["y"] > 0, rng.permutation(obs["y"])
    obs["time"], obs["event"] = rng.exponential(np.exp(-obs["y"])), rng.random(1100) < 0.8
    return daif.tl.integrate(part(mdata, slice(N)), copy=True), part(mdata, slice(N, None))


@pytest.fixture
def pair(data):
    return data[0].copy(), data[1].copy()


def coverage(obs):
    return obs["y"].between(obs["daif_prediction_lower"], obs["daif_prediction_upper"]).mean()


@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_the_ridge_is_the_textbooks(shape):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=shape), rng.normal(size=(shape[0], 2))
    expected = np.linalg.solve(x.T @ x + 3 * np.eye(shape[1]), x.T @ y)
    np.testing.assert_allclose(Ridge(x).coefficients(y, 3), expected, atol=1e-8)


@pytest.mark.slow
def test_the_linear_head_matches_a_tuned_ridge(pair, round_trip):
    reference, query = pair
    daif.tl.fit_predictor(reference, "y")
    daif.tl.predict(query, round_trip(reference))
    own, new = (np.hstack([mdata["a"].X, mdata["b"].X]) for mdata in pair)
    ridge = RidgeCV(np.geomspace(1, 1e4, 20)).fit(own, reference.obs["y"]).score(new, query.obs["y"])
    assert r2_score(query.obs["y"], query.obs["daif_prediction"]) > ridge - 0.005
    assert coverage(query.obs) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_labels_and_risks_gain_too(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, "high", name="high")
    daif.tl.fit_predictor(reference, ("time", "event"))
    obs = daif.tl.predict(daif.tl.predict(query, reference, copy=True), reference, name="high", copy=True).obs
    accuracy = np.mean(obs["daif_high"] == obs["high"])
    assert accuracy > 0.78 and obs["daif_high_confidence"].mean() == pytest.approx(accuracy, abs=0.06)
    assert obs["daif_prediction"].corr(obs["y"]) > 0.75
    slope = CoxPHSurvivalAnalysis().fit(obs[["daif_prediction"]], Surv.from_dataframe("event", "time", obs)).coef_[0]
    assert slope == pytest.approx(1, abs=0.3)  # Its sd between cohorts of this size is 0.12.


def test_a_shuffled_target_gets_no_term(pair):
    daif.tl.fit_predictor(pair[0], "shuffled")
    assert "residuals" not in pair[0].uns["daif"]["predictors"]["prediction"]["predictor"]


@pytest.mark.slow
def test_absent_features_and_modalities_widen_the_intervals(pair):
    reference, query = pair
    daif.tl.fit_predictor(reference, "y")
    gaps, fewer = query.copy(), mudata.MuData({"a": query["a"][:, :35].copy(), "b": query["b"]})
    gaps["a"].X[:, 35:], fewer.obs = np.nan, query.obs
    results = [daif.tl.predict(own, reference, copy=True).obs for own in (gaps, fewer, part(query, modalities=["b"]))]
    np.testing.assert_allclose(results[0]["daif_prediction_upper"], results[1]["daif_prediction_upper"], atol=1e-3)
    assert min(map(coverage, results)) > 0.85


def test_values_that_changed_since_the_fit_are_not_used(pair):
    reference = pair[0]
    daif.tl.fit_predictor(reference, "y")
    for adata in reference.mod.values():
        adata.X = adata.X[::-1].copy()
    with pytest.warns(UserWarning, match="no longer those that were integrated"):
        daif.tl.predict(reference)
    daif.tl.fit_predictor(reference, "y")
    assert "residuals" not in reference.uns["daif"]["predictors"]["prediction"]["predictor"]


def test_replaced_values_are_warned_of_once_and_not_read_whole(pair, monkeypatch):
    reference = pair[0]
    daif.tl.fit_predictor(reference, "y")
    for adata in reference.mod.values():
        adata.X = adata.X[::-1].copy()
    monkeypatch.setattr(OwnData, "read", lambda *_: pytest.fail("all cells were read"))
    with pytest.warns(UserWarning, match="no longer those") as caught:
        daif.tl.predict(reference)
    assert sum("no longer those" in str(warning.message) for warning in caught) == 1


def test_a_sample_split_answers_for_replaced_values_and_says_so(pair):
    reference = pair[0]
    daif.tl.fit_predictor(reference, "y", sample_split=0.3)
    daif.tl.predict(reference)
    before = reference.obs["daif_prediction"].to_numpy()
    for adata in reference.mod.values():
        adata.X = adata.X[::-1].copy()
    with pytest.warns(UserWarning, match="though not the predictions, are for the old"):
        daif.tl.predict(reference)
    np.testing.assert_allclose(reference.obs["daif_prediction"], before[::-1], atol=1e-3)


def test_values_that_cannot_be_read_again_are_warned_of(pair):
    reference = pair[0]
    daif.tl.fit_predictor(reference, "y")
    for adata in reference.mod.values():
        adata.X = None
    with pytest.warns(UserWarning, match="lack the term on their residual features"):
        daif.tl.predict(reference)


@pytest.mark.parametrize("has_nan", [False, True])
def test_unchanged_values_are_used_however_weak_their_factor(has_nan):
    rng = np.random.default_rng(0)
    x = 0.07 * np.outer(rng.normal(size=200), rng.normal(size=2000)) + rng.normal(size=(200, 2000))
    x[rng.random(x.shape) < 0.01 * has_nan] = np.nan
    mdata = MuData({"a": AnnData(x)})
    daif.tl.integrate(mdata)
    mdata = mdata[np.arange(200)[:20:-1]].copy()
    fitted = load_reference(mdata, "daif")
    data = OwnData(mdata, fitted, training_sample(mdata, fitted, "daif"))
    assert data.read("a", np.arange(50)) is not None
    mdata["a"].X[:, 1000:] += rng.normal(0, 0.7, (mdata.n_obs, 1000))
    assert data.read("a", np.arange(50)) is None


def imputed(reference, query, **options):
    return daif.tl.impute(part(query, modalities=["a"]), reference, modality="b", **options).X


def test_impute_matches_a_tuned_ridge_from_a_backed_file(pair, tmp_path):
    reference, query = pair
    reference.write(tmp_path / "reference.h5mu")
    found = imputed(mudata.read_h5mu(tmp_path / "reference.h5mu", backed=True), query)
    ridge = RidgeCV(np.geomspace(1, 1e4, 20)).fit(reference["a"].X, reference["b"].X)
    assert r2_score(query["b"].X, found) > ridge.score(query["a"].X, query["b"].X) - 0.005
    np.testing.assert_allclose(imputed(reference, query, features=["b5", "b2"]), found[:, [5, 2]], atol=1e-3)


def test_impute_falls_back_on_the_factors(pair, monkeypatch):
    reference, query = pair
    with monkeypatch.context() as patch:
        patch.setattr(imputing, "_train", lambda *_: None)
        plain, denoised = imputed(reference, query), daif.tl.impute(query, reference, modality="b").X
    np.testing.assert_array_equal(daif.tl.impute(query, reference, modality="b").X, denoised)
    half = imputed(reference[::-2].copy(), query)
    assert r2_score(query["b"].X, half) > r2_score(query["b"].X, plain) + 0.05
    for x in 2 * reference["a"].X, sp.csr_matrix((N, 70), dtype=np.float32), None:
        reference["a"].X = x
        np.testing.assert_array_equal(imputed(reference, query), plain)


def test_a_reference_of_format_1_gets_no_term(monkeypatch):
    reference = mudata.read_h5mu(Path(__file__).parent.parent / "fixtures" / "format_1_reference.h5mu")
    daif.tl.fit_predictor(reference, "type", name="later")
    monkeypatch.setattr(imputing, "_train", lambda *_: pytest.fail("a ridge was fitted"))
    daif.tl.impute(part(reference, modalities=["rna"]), reference, modality="adt")


def test_a_feature_that_is_listed_twice_is_imputed_alike():
    reference = daif.tl.integrate(cite(400, spread=0.3, depth=200), copy=True)
    query = part(reference, slice(50), ["adt"])
    once, twice = (
        daif.tl.impute(query, reference, modality="rna", features=own).X
        for own in (["rna3", "rna7"], ["rna3", "rna7", "rna3"])
    )
    np.testing.assert_allclose(twice, once[:, [0, 1, 0]], atol=1e-5)
