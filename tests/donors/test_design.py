"""How a study is read from obs and from its values, as `compare` shows it."""

import logging

import numpy as np
import pandas as pd
import pytest
from simulate import no_warning, part, scaled, study, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def plain():
    return study(visits=2)


def changed(mdata, **columns):
    mdata = part(mdata)
    mdata.obs = mdata.obs.assign(**columns)
    return mdata


def compare(mdata, column="condition", groups="donor", **options):
    return daif.tl.compare(mdata, column, groups, "type", **options).set_index(["type", "what"]).sort_index()


def test_the_direction_is_the_same_by_every_route(plain, round_trip):
    days = plain.obs["condition"].map({"control": "day7", "treated": "day14"})
    expected = compare(as_text := changed(plain, condition=days), modalities="adt")
    assert set(expected["contrast"]) == {"day14 vs day7"}
    for mdata in round_trip(as_text), changed(plain, condition=days.astype("category")):
        pd.testing.assert_frame_equal(compare(mdata, modalities="adt"), expected)
    ordered = changed(plain, condition=pd.Categorical(days, ["day14", "day7"], ordered=True))
    for turned in compare(ordered, modalities="adt"), compare(as_text, modalities="adt", baseline="day14"):
        assert set(turned["contrast"]) == {"day7 vs day14"}
        np.testing.assert_allclose(turned["p_value"], expected["p_value"], rtol=1e-5)
        np.testing.assert_allclose(
            *(sign * own["effect"][:, "abundance"] for sign, own in ((1, turned), (-1, expected)))
        )
    assert set(compare(plain, "visit", modalities="adt")["contrast"]) == {"after vs before"}


def test_a_baseline_makes_labels_of_numbers(plain):
    table = compare(changed(plain, dose=np.where(plain.obs["condition"] == "treated", 10.0, 2.0)), "dose", baseline=2)
    assert set(table["contrast"]) == {"10 vs 2"}
    np.testing.assert_allclose(table["effect"], compare(plain)["effect"])


def test_numbered_batches_are_labels_and_the_design_is_logged(plain, caplog):
    number = plain.obs["donor"].str[1:].astype(int) // 2 % 3
    mdata = changed(plain, code=number + 1, text=number.astype(str), years=plain.obs["age"].round())
    with caplog.at_level(logging.INFO, "daif_sc"):
        numbered = compare(mdata, covariates=["code", "years"])
    assert (
        "treated vs control between 6 and 6 of 'donor'; adjusted for 'code' (3 labels), 'years' (a number)"
        in caplog.text
    )
    pd.testing.assert_frame_equal(numbered, compare(mdata, covariates=["text", "years"]))


def test_donors_who_miss_a_visit_have_no_part_however_odd_they_are(plain, caplog):
    leaves = plain.obs["donor"] < "d03"
    mdata = scaled(plain, "rna", leaves, range(50), 4)
    with caplog.at_level(logging.INFO, "daif_sc"):
        table = compare(part(mdata, np.flatnonzero(~leaves | (plain.obs["visit"] == "before"))), "visit")
    assert "after vs before within 9 of 'donor' (3 have no part)" in caplog.text
    assert table["p_adjusted"].min() > 0.05 and table["effect"][:, "abundance"].abs().max() < 0.5


def test_paired_and_unpaired_donors_are_combined(plain):
    obs, number = plain.obs, plain.obs["donor"].str[1:].astype(int)
    kept = (number < 4) | ((obs["visit"] == "after") == (number % 2 == 0))
    kept &= (obs["type"] != "t1") | (obs["visit"] == "before") | (np.arange(len(obs)) % 4 == 0)
    found = compare(part(plain, np.flatnonzero(kept)), "visit").loc["t1", "abundance"]
    assert found["n"] == 12 and found["p_value"] < 0.01 and found["effect"] == pytest.approx(-2, abs=0.6)


def test_tissues_are_samples_of_their_own_or_are_warned_of():
    mdata, rng = study(cells=500), np.random.default_rng(0)
    is_treated = mdata.obs["condition"] == "treated"
    is_lung = rng.random(mdata.n_obs) < np.where(is_treated, 0.7, 0.3)
    mdata = scaled(
        scaled(mdata, "rna", is_lung, range(100, 160), 3), "rna", is_treated & (mdata.obs["type"] == "t0"), range(30), 2
    )
    mdata.obs["tissue"] = np.where(is_lung, "lung", "blood")
    with no_warning():
        table = compare(mdata, covariates="tissue")
        daif.tl.compare(mdata, "condition", "donor", "tissue", modalities="adt")
    assert list(table.index[table["p_adjusted"] < 0.05]) == [("t0", "rna")]
    for call in compare, lambda own: daif.pp.by_sample(own, "donor", "type"):
        with pytest.warns(UserWarning, match="come from several of 'tissue'"):
            call(mdata)


def test_samples_of_one_donor_and_batches_of_one_condition_are_warned_of(plain):
    mdata = changed(plain, sample=plain.obs["donor"] + plain.obs["visit"].astype(str))
    with pytest.warns(UserWarning, match="The 24 of 'sample' come from 12 of 'donor'.*groups='donor'"):
        compare(mdata, groups="sample", modalities="adt")
    with pytest.warns(UserWarning, match="Each 'batch' has a single value of 'condition'"):
        compare(changed(plain, batch=plain.obs["condition"].str[0]), modalities="adt")


@pytest.mark.parametrize("column", ["condition", "type", "batch"])
def test_missing_values_that_became_text_are_missing(plain, column):
    gaps = plain.obs[column].astype(object).where(plain.obs["donor"] != "d03")
    with pytest.warns(UserWarning, match=f"'{column}' has the text 'nan'"):
        table = compare(changed(plain, **{column: gaps.fillna("nan")}), covariates="batch", modalities="adt")
    pd.testing.assert_frame_equal(
        table, compare(changed(plain, **{column: gaps}), covariates="batch", modalities="adt")
    )


def normalised(x, total=1e4):
    return np.log1p(x / x.sum(1, keepdims=True) * total)


def test_values_that_differ_between_the_sides_are_warned_of(plain):
    x, is_treated = plain["rna"].X.toarray(), (plain.obs[["condition"]] == "treated").to_numpy()
    shallow = normalised(np.random.default_rng(0).binomial(x.astype(int), np.where(is_treated, 0.4, 1)))
    for message, values in {
        "hold whole numbers": np.where(is_treated, normalised(x), x),
        "with a total of 1e\\+06": np.where(is_treated, normalised(x), normalised(x, 1e6)),
        "zero in every cell of the batches 'treated'": x * ~(is_treated & (np.arange(200) < 60)),
        "as when depths differ": (shallow - shallow.mean(0)) / shallow.std(0),
    }.items():
        for call in daif.tl.compare, daif.tl.compare_features:
            with pytest.warns(UserWarning, match=message):
                call(with_matrices(plain, rna=values), "condition", "donor", "type", modalities="rna")
    with no_warning():
        compare(with_matrices(plain, rna=x / x.sum(1, keepdims=True) * 1e6), modalities="rna")
        assert compare(with_matrices(plain, rna=shallow), modalities="rna")["p_adjusted"].min() > 0.05
