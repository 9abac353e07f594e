import re

import numpy as np
import pandas as pd
import pytest
from simulate import build, gaussian, observe, part
from sklearn.metrics import r2_score

import daif_sc as daif
from daif_sc.heads import linear
from daif_sc.heads.target import Target

FOLDS = np.arange(80) % 5


def cohorts(count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        factors, age = rng.normal(size=(80, 30)), rng.normal(size=(80, 1))
        yield factors, age, (age[:, 0] + rng.normal(size=80) > 0).astype(int)


def scores(mdata, target, **options):
    daif.tl.fit_predictor(mdata, target, **options)
    return mdata.uns["daif"]["predictors"]["prediction"]["scores"].iloc[:, 0]


@pytest.mark.slow
def test_the_table_scores_noise_at_chance():
    tables = []
    for seed, (_, age, y) in enumerate(cohorts(6)):
        mdata = gaussian(80, seed, n_types=12, strength=1)
        mdata.obs["age"], mdata.obs["high"], mdata.obs["time"] = age[:, 0], y, np.argsort(age[::-1, 0]) + 1.0
        daif.tl.integrate(mdata)
        survival = scores(mdata, ("time", "high")).add_prefix("survival ")
        tables.append(pd.concat([scores(mdata, "high", covariates="age"), survival]))
    means = sum(tables) / 6
    assert means["factors"] < 0.56 and means["survival factors"] < 0.56 and means["survival guessing"] == 0.5
    assert means["both"] == pytest.approx(means["covariates"], abs=0.02) and means["both"] > 0.68


@pytest.mark.slow
@pytest.mark.parametrize("head", ["linear", "mlp"])
def test_every_predictor_says_how_it_does_on_new_cells(head, caplog, round_trip):
    mdata = gaussian(1200, strength=0.12)
    mdata.obs["rare"] = mdata.obs["y"] > mdata.obs["y"].quantile(0.85)
    reference, query = part(mdata, slice(400)), part(mdata, slice(400, None))
    daif.tl.integrate(reference)
    numbers = scores(reference, "y", head=head)
    daif.tl.predict(query, reference)
    assert numbers["factors"] == pytest.approx(r2_score(query.obs["y"], query.obs["daif_prediction"]), abs=0.1)
    assert list(numbers.index) == ["factors", "guessing"] and -0.03 < numbers["guessing"] < 0.001

    labels = scores(reference, "rare", head=head)
    daif.tl.predict(query, round_trip(reference))
    is_right = query.obs["daif_prediction"] == query.obs["rare"]
    assert labels["factors"] == pytest.approx(is_right.mean(), abs=0.04)
    assert labels["guessing"] == pytest.approx(1 - reference.obs["rare"].mean(), abs=0.005)
    recalls = labels[["recall of False", "recall of True"]]
    np.testing.assert_allclose(recalls, is_right.groupby(query.obs["rare"]).mean(), atol=0.15)
    assert f"guessing {labels['guessing']:.3f}; lowest: recall of True" in caplog.text


def test_the_covariates_alone_are_the_likeliest_model():
    shares = []
    for x, age, y in cohorts(20):
        target = Target("regression", np.arange(80), y - 0.5, np.zeros(0))
        shares.append(linear.cross_validate(np.hstack([x, age]), 1, target, FOLDS, nested=False).shares[0])
    assert np.median(shares) > 0.7


@pytest.mark.parametrize("target", ["y", "type", ("time", "event")])
def test_predict_logs_the_score_of_the_querys_modalities(target, caplog):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(900, 3))
    mdata = build(a=observe(rng, factors[:, :2], 80), b=observe(rng, factors, 80))
    y = factors[:, 0] + factors[:, 2]
    mdata.obs = mdata.obs.assign(y=y, type=np.where(y > 0, "high", "low"), time=np.exp(-y), event=True)
    reference, query = daif.tl.integrate(part(mdata, slice(500)), copy=True), part(mdata, slice(500, None), ["a"])
    whole = scores(reference, target)["factors"]
    fewer = reference.uns["daif"]["predictors"]["prediction"]["modality_scores"].iloc[:, 0]
    assert fewer["a"] < whole - 0.1 and fewer["b"] == pytest.approx(whole, abs=0.04)
    daif.tl.predict(query, reference)
    assert re.search(rf"400 cells have a; .* is {fewer['a']:.3f}", caplog.text)
    found = query.obs["daif_prediction"]
    if target == "y":
        assert r2_score(y[500:], found) == pytest.approx(fewer["a"], abs=0.1)
    if target == "type":
        assert np.mean(found == query.obs["type"]) == pytest.approx(fewer["a"], abs=0.07)
