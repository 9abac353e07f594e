"""Things under other names, values that measure nothing, and answers that cannot be known."""

import logging
from contextlib import nullcontext
from importlib.metadata import version

import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from simulate import counts, gaussian

import daif_sc as daif

TYPES = np.arange(500) % 4


def findings(mdata):
    return list(mdata.uns["daif"]["findings"]["what"])


def beside(mdata, name, values, features=None):
    var = pd.DataFrame(index=features if features is not None else [f"{name}{j}" for j in range(values.shape[1])])
    return MuData({**mdata.mod, name: AnnData(values.astype("f"), mdata.obs[[]], var)})


def with_antibodies(values, features):
    mdata = counts(TYPES)
    return beside(mdata, "adt", np.column_stack([mdata["adt"].to_df(), values]), [*mdata["adt"].var_names, *features])


@pytest.fixture(scope="module")
def reference():
    mdata = counts(TYPES)
    mdata["rna"].var["feature_name"] = [f"Symbol{j}" for j in range(mdata["rna"].n_vars)]
    daif.tl.integrate(mdata)
    return mdata


def test_a_modality_is_known_by_its_features(reference, round_trip):
    same, other = (MuData({"rna": counts(TYPES)["rna"], name: counts(TYPES)["adt"]}) for name in ("adt", "prot"))
    for query in same, other:
        daif.tl.project(query, reference)
    np.testing.assert_array_equal(same["adt"].obsm["X_daif"], other["prot"].obsm["X_daif"])
    pd.testing.assert_frame_equal(daif.get.factors(round_trip(other)), daif.get.factors(same), check_index_type=False)
    with pytest.warns(UserWarning, match="under the name 'panel'"):
        daif.tl.project(MuData({"panel": counts(TYPES)["adt"]}), reference)
    with pytest.raises(daif.InputError, match="include none"):
        daif.tl.project(MuData({name: counts(TYPES)["rna"] for name in ("spliced", "unspliced")}), reference)


def test_a_query_may_have_the_symbols_that_the_reference_keeps_in_var(reference, round_trip):
    same, other = counts(TYPES), counts(TYPES)
    other["rna"].var_names = reference["rna"].var["feature_name"].to_numpy()
    daif.tl.project(same, reference)
    with pytest.warns(UserWarning, match="symbols in the reference's var"):
        daif.tl.project(other, round_trip(daif.get.model(reference)))
    np.testing.assert_allclose(same.obsm["X_daif"], other.obsm["X_daif"], atol=1e-4)


@pytest.mark.parametrize("n_tags", [3, 8])
def test_tags_of_any_name_are_left_out_and_markers_of_types_are_not(n_tags):
    rng = np.random.default_rng(0)
    for sample, expected in (rng.integers(n_tags, size=500), ["tags among features"]), (TYPES % min(n_tags, 4), []):
        tags = rng.poisson((10 + 400 * np.eye(n_tags)[sample]) * rng.lognormal(0, 0.4, (500, 1)))
        mdata = with_antibodies(tags, [f"donor{j}" for j in range(n_tags)])
        daif.tl.integrate(mdata)
        assert findings(mdata) == expected
        assert mdata["adt"].varm["daif_loadings"][-n_tags:].any() == (not expected)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_panel_without_values_is_refused(value):
    with pytest.raises(daif.InputError, match="'adt' has no feature that varies"):
        daif.tl.integrate(beside(counts(TYPES), "adt", np.full((500, 12), value)))


def test_a_total_is_no_antibody():
    mdata = with_antibodies(counts(TYPES)["adt"].to_df().sum(axis=1), ["all"])
    with pytest.warns(UserWarning, match="'all' are the sum of all others"):
        daif.tl.integrate(mdata)
    assert not mdata["adt"].varm["daif_loadings"][-1].any()


def test_an_antibody_with_half_of_all_counts_is_no_total():
    mdata = with_antibodies(counts(TYPES)["adt"].to_df().sum(axis=1).to_numpy()[::-1], ["bright"])
    daif.tl.integrate(mdata)
    assert not findings(mdata) and mdata["adt"].varm["daif_loadings"][-1].any()


def test_scores_of_labels_get_no_weight_and_shares_do():
    rng = np.random.default_rng(0)
    scores = np.array([rng.dirichlet(0.03 + 5 * own) for own in np.eye(4)[TYPES]])
    mdata = beside(counts(TYPES), "transfer", scores)
    with pytest.warns(UserWarning, match="scores of predicted labels"):
        daif.tl.integrate(mdata)
    assert not mdata.uns["daif"]["factor_weight"][mdata.uns["daif"]["factor_modality"] == "transfer"].any()
    daif.tl.integrate(mdata, modalities=list(mdata.mod))
    assert not findings(mdata)
    shares = beside(counts(TYPES), "shares", np.array([rng.dirichlet(2 + 5 * own) for own in np.eye(4)[TYPES]]))
    daif.tl.integrate(shares)
    assert not findings(shares)


@pytest.mark.parametrize(("name", "evidence"), [("SCT", "its name"), ("logs", "correlate at")])
def test_a_modality_that_was_computed_from_another_draws_a_warning(name, evidence):
    mdata = counts(TYPES)
    with pytest.warns(UserWarning, match=f"{name!r}.*{evidence}"):
        daif.tl.integrate(beside(mdata, name, np.log1p(mdata["rna"].to_df().to_numpy()), mdata["rna"].var_names))


def test_imputed_values_are_marked_where_the_reference_cannot_know_them():
    mdata = counts(np.arange(1000) % 4)
    reference, query = (
        mdata[(np.arange(1000) % 4 > 0) & (np.arange(1000) < 600)].copy(),
        MuData({"rna": mdata["rna"][600:].copy()}),
    )
    daif.tl.integrate(reference)
    with pytest.warns(UserWarning, match="cannot know their 'adt'"):
        is_novel = daif.tl.impute(query, reference, modality="adt").obs["daif_is_novel"].to_numpy()
    assert is_novel[::4].mean() > 0.9 and np.delete(is_novel, np.s_[::4]).mean() < 0.05
    assert "daif_is_novel" not in query.obs


@pytest.mark.filterwarnings("error::UserWarning")
def test_answers_for_replaced_values_say_so_and_the_advice_works(reference):
    mdata, old = reference.copy(), daif.tl.impute(reference, modality="adt").X
    mdata["rna"].X = mdata["rna"].X / 3.7
    mdata["rna"].X = np.log1p(mdata["rna"].X)
    np.testing.assert_array_equal(daif.tl.impute(mdata, modality="adt").X, old)
    for name, adata in mdata.mod.items():
        adata.X = reference[name].X[::-1].copy()
    with pytest.warns(UserWarning, match="answers are for the old values"):
        daif.tl.impute(mdata, modality="adt")
    daif.tl.project(mdata, mdata)
    np.testing.assert_allclose(daif.tl.impute(mdata, modality="adt").X, old[::-1], atol=0.2)


def test_the_table_of_probabilities_survives_a_filter_with_the_remedy_that_predict_names(caplog, round_trip):
    daif.tl.integrate(mdata := gaussian(100))
    daif.tl.fit_predictor(mdata, "type")
    with caplog.at_level(logging.INFO, "daif_sc"):
        daif.tl.predict(mdata)
    needs_remedy = version("mudata").startswith("0.3.")
    assert ("pull_on_update=False" in caplog.text) == needs_remedy
    before = mdata.obsm["daif_prediction_proba"].to_numpy()
    with mudata.set_options(pull_on_update=False) if needs_remedy else nullcontext():
        for adata in mdata.mod.values():
            adata._inplace_subset_obs(np.arange(100) >= 10)
        mdata.update()
        np.testing.assert_array_equal(round_trip(mdata).obsm["daif_prediction_proba"], before[10:])
