"""A modality's share of the joint embedding is earned in withheld features, or set by the user."""

import numpy as np
import pytest
from simulate import build, cite, counts, gaussian, observe, part, projected

import daif_sc as daif


def shares(mdata, **options):
    found = daif.tl.integrate(mdata, copy=True, **options)
    variances, entry = found.obsm["X_daif"].var(0), found.uns["daif"]
    return {name: variances[entry["factor_modality"] == name].sum() / variances.sum() for name in entry["modalities"]}


def test_crisp_states_that_two_features_make_earn_no_weight():
    rng = np.random.default_rng(0)
    factors = 2 * np.eye(4)[rng.integers(4, size=1500)]
    panel = observe(rng, factors, 30, 0.6)
    panel[:, :2] += 12 * (switch := rng.integers(2, size=1500))[:, None] * [1, 0]
    mdata = daif.tl.integrate(build(a=observe(rng, factors, 200), b=panel), copy=True)
    points = mdata.obsm["X_daif"]
    apart = np.sum((points[switch == 1].mean(0) - points[switch == 0].mean(0)) ** 2) / 4
    assert apart < 0.03 * points.var(0).sum()


@pytest.mark.slow
def test_the_shares_hardly_move_with_the_number_of_cells():
    mdata = counts(np.random.default_rng(0).integers(8, size=12_000), spread=0.4, genes=600, proteins=30)
    found = [shares(part(mdata, slice(n)))["adt"] for n in (400, 2000, 12_000)]
    assert max(found) < 1.5 * min(found)


@pytest.mark.parametrize(
    ("weights", "expected"), [({"adt": 0.8}, 0.8), ({"rna": 3, "adt": 1}, 0.25), ({"rna": 1}, 0), ({"rna": 0}, 1)]
)
def test_given_weights_are_the_shares(weights, expected):
    assert shares(cite(), weights=weights)["adt"] == pytest.approx(expected, abs=0.01)


def test_modalities_that_are_not_named_keep_their_ratio():
    rng = np.random.default_rng(0)
    factors = 2 * np.eye(4)[rng.integers(4, size=300)]
    mdata = build(a=observe(rng, factors, 80), b=observe(rng, factors, 80, 0.15), c=observe(rng, factors, 80))
    learnt, given = shares(mdata), shares(mdata, weights={"c": 0.1})
    assert given["c"] == pytest.approx(0.1, abs=0.01)
    assert given["a"] / given["b"] == pytest.approx(learnt["a"] / learnt["b"], rel=0.01)


def test_weights_change_no_factor_and_hold_for_queries_and_sample_splits(caplog):
    mdata = cite()
    plain, weighted = (daif.tl.integrate(mdata, copy=True, weights=own) for own in (None, {"adt": 0.9}))
    assert "from the weights that were given: rna 0.10, adt 0.90" in caplog.text
    np.testing.assert_array_equal(plain["rna"].obsm["X_daif"], weighted["rna"].obsm["X_daif"])
    variances = projected(part(mdata), weighted).var(0)
    assert variances[weighted.uns["daif"]["factor_modality"] == "adt"].sum() > 0.85 * variances.sum()
    daif.tl.fit_predictor(weighted, "type", sample_split=0.3)


def test_the_weight_of_a_modality_without_factors_goes_to_the_others():
    rng = np.random.default_rng(0)
    mdata = build(a=gaussian()["a"].X, noise=rng.normal(size=(300, 100)))
    with pytest.warns(UserWarning) as caught:
        assert shares(mdata, weights={"noise": 0.5}) == {"a": pytest.approx(1)}
    assert any("go to the other modalities" in str(own.message) for own in caught)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="leave nothing"):
        daif.tl.integrate(mdata, weights={"a": 0, "noise": 1})


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0.5, 0.5], "dict by modality"),
        ({"prot": 0.5}, "in use are"),
        ({"rna": -1}, "at least 0"),
        ({"rna": float("nan")}, "at least 0"),
        ({"rna": "much"}, "at least 0"),
        ({"rna": 2}, "less than nothing"),
        ({"rna": 0, "adt": 0}, "not all be 0"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        daif.tl.integrate(cite(60), weights=weights)
