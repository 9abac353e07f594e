"""Labels are not behind a logistic regression on the features."""

import numpy as np
import pytest
from mudata import MuData
from simulate import build, part
from sklearn.linear_model import LogisticRegressionCV
from sklearn.preprocessing import normalize, scale

import daif_sc as daif
from daif_sc.heads.direct import weigh
from daif_sc.heads.target import Target

N = 1200


@pytest.fixture(scope="module")
def panel():
    """Three families with many shared genes, and in them twelve types that have one marker each."""
    rng = np.random.default_rng(0)
    types = rng.integers(12, size=2 * N)
    rates = np.exp(rng.normal(-0.5, 0.5, 90) + rng.normal(0, 0.7, (3, 90))[types // 4])
    rates[:, :12] = np.where(types[:, None] == np.arange(12), 2.5, 0.3)
    mdata = build(rna=rng.poisson(rates), adt=rng.poisson(np.exp(rng.normal(3, 0.5, (3, 8)))[types // 4]))
    mdata.obs["type"] = types.astype(str)
    reference = daif.tl.integrate(part(mdata, slice(N)), copy=True)
    daif.tl.fit_predictor(reference, "type")
    return reference, part(mdata, slice(N, None))


def accuracy_and_confidence(query, reference):
    obs = daif.tl.predict(query, reference, copy=True).obs
    return np.mean(obs["daif_prediction"].astype(str) == obs["type"]), obs["daif_prediction_confidence"].mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:sklearn")
def test_markers_that_no_factor_holds_are_used(panel, round_trip):
    reference, query = panel
    x = scale(np.log1p(normalize(np.vstack([own["rna"].X for own in panel]), "l1") * 80))
    peer = LogisticRegressionCV(Cs=[0.01, 0.1, 1], cv=3).fit(x[:N], reference.obs["type"])
    accuracy, confidence = accuracy_and_confidence(query, round_trip(reference))
    assert accuracy > peer.score(x[N:], query.obs["type"]) - 0.01
    assert confidence == pytest.approx(accuracy, abs=0.04)


def test_without_the_markers_it_is_less_sure(panel):
    reference, query = panel
    fewer = MuData({"rna": query["rna"][:, 12:].copy()})
    fewer.obs["type"] = query.obs["type"]
    assert accuracy_and_confidence(fewer, reference)[1] < accuracy_and_confidence(query, reference)[1] / 2
    accuracy, confidence = accuracy_and_confidence(part(query, modalities=["adt"]), reference)
    assert accuracy > 0.2 and confidence == pytest.approx(accuracy, abs=0.06)


def test_shuffled_labels_get_no_term(panel):
    reference = panel[0].copy()
    reference.obs["shuffled"] = np.random.default_rng(0).permutation(reference.obs["type"].to_numpy())
    daif.tl.fit_predictor(reference, "shuffled")
    assert "residuals" not in reference.uns["daif"]["predictors"]["prediction"]["predictor"]


def test_independent_evidence_adds_up_and_the_classes_shares_count_once():
    rng = np.random.default_rng(0)
    y, shares = rng.choice(2, 20_000, p=[0.8, 0.2]), np.log([0.8, 0.2])
    first, second = (shares + np.outer(y - 0.5 + rng.normal(size=len(y)), [0, 1]) for _ in range(2))
    useless = shares + rng.normal(size=(len(y), 2))
    weights, intercept, _ = weigh([first, second, useless], Target("binary", np.arange(len(y)), y, np.arange(2)))
    np.testing.assert_allclose(weights, [1, 1, 0], atol=0.07)
    assert np.diff(intercept) == pytest.approx(-np.diff(shares), abs=0.15)
