import dask.array as da
import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from simulate import no_warning, part, scaled, study, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def plain():
    return study(visits=2)


@pytest.fixture(scope="module")
def planted(plain):
    return scaled(plain, "rna", (plain.obs["type"] == "t1") & (plain.obs["condition"] == "treated"), range(40), 2)


def compare(mdata, column="condition", **options):
    return daif.tl.compare(mdata, column, groups="donor", by="type", **options).set_index(["type", "what"]).sort_index()


def found(table):
    return list(table.index[table["p_adjusted"] < 0.002])


def thinned(mdata, cells, share):
    return part(mdata, np.flatnonzero(~cells | (np.random.default_rng(0).random(mdata.n_obs) < share)))


def test_a_change_of_state_is_found_where_it_is(planted):
    columns = list(planted.obs)
    with no_warning():
        table = daif.tl.compare(planted, "condition", groups="donor", by="type", covariates=["batch", "age"])
    assert list(table) == ["type", "what", "effect", "p_value", "p_adjusted", "n", "contrast"] and len(table) == 15
    assert set(table["contrast"]) == {"treated vs control"}
    assert found(table.set_index(["type", "what"])) == [("t1", "rna")] and table["p_value"].is_monotonic_increasing
    assert table["effect"][0] > 0.1 and table["n"][0] == 12
    assert list(planted.obs) == columns and not planted.uns


def test_a_change_of_one_feature_is_found(plain):
    top, obs = np.argsort(np.ravel(plain["rna"].X.sum(0)))[-20:-19], plain.obs
    mdata = scaled(plain, "rna", (obs["type"] == "t0") & (obs["condition"] == "treated"), top, 8)
    assert found(compare(mdata)) == [("t0", "rna")]


@pytest.mark.slow
def test_the_level_holds_in_every_design():
    p_values = {"condition": [], "age": [], "visit": [], "three": []}
    for seed in range(8):
        mdata = study(9, seed, visits=2)
        mdata.obs["three"] = (mdata.obs["donor"].str[1:].astype(int) % 3).astype(str)
        for column, own in p_values.items():
            own += list(compare(mdata, column)["p_value"].dropna())
    assert all(np.mean(np.less(own, 0.05)) < 0.09 for own in p_values.values())
    assert 0.01 < np.mean(np.concatenate(list(p_values.values())) < 0.05) < 0.06


def test_one_type_grows_and_no_other_declines(plain):
    table = compare(thinned(plain, (plain.obs["type"] == "t0") & (plain.obs["condition"] == "control"), 0.25))
    assert found(table) == [("t0", "abundance")]
    effects = table["effect"].xs("abundance", level="what")
    assert effects["t0"] == pytest.approx(2, abs=0.4) and effects.drop("t0").abs().max() < 0.5


def test_a_type_that_one_side_lacks_differs_in_abundance_and_has_no_state(plain):
    table = compare(thinned(plain, (plain.obs["type"] == "t2") & (plain.obs["condition"] == "treated"), 0))
    assert found(table) == [("t2", "abundance")] and table["effect"]["t2", "abundance"] < -3
    assert np.isnan(table["p_value"]["t2", "rna"]) and list(table["n"]["t2"]) == [12, 6, 6]


def test_fewer_cells_and_reads_are_no_change(plain):
    treated = plain.obs["condition"] == "treated"
    x = plain["rna"].X.toarray().astype(int)
    shallow = np.random.default_rng(0).binomial(x, np.where(treated, 0.3, 1)[:, None])
    assert found(compare(thinned(with_matrices(plain, rna=shallow), treated, 0.4))) == []


@pytest.mark.parametrize("shape", ["own", "flat", "ambient"])
def test_background_is_no_change(plain, shape):
    x, treated = plain["adt"].X, (plain.obs["condition"] == "treated").to_numpy()
    added = {"own": x, "flat": np.full(40, 20), "ambient": x.mean(0)}[shape] * treated[:, None]
    assert found(compare(with_matrices(plain, adt=x + np.random.default_rng(0).poisson(added)))) == []


def test_a_change_of_antibodies_shows_through_a_stronger_stain(plain):
    treated = plain.obs["condition"] == "treated"
    mdata = scaled(plain, "adt", treated & (plain.obs["type"] == "t1"), range(5), 3)
    assert found(compare(mdata)) == [("t1", "adt")]
    table = compare(scaled(mdata, "adt", treated, range(40), 2))
    assert list(table.index[table["p_adjusted"] < 0.05]) == [("t1", "adt")]


def test_stickier_cells_are_no_change(plain):
    rng, treated = np.random.default_rng(0), (plain.obs["condition"] == "treated").to_numpy()
    sticky = rng.lognormal(0.6 * treated + rng.normal(0, 0.3, 12)[pd.factorize(plain.obs["donor"])[0]], 0.4)
    x = plain["adt"].X + rng.poisson(8 * sticky[:, None] ** rng.uniform(0.5, 2, 40))
    assert found(compare(with_matrices(plain, adt=x))) == []


def test_repeated_samples_are_compared_within_their_donor(plain):
    obs = plain.obs
    mdata = scaled(plain, "rna", (obs["type"] == "t0") & (obs["visit"] == "after"), range(20), 2)
    mdata = thinned(mdata, (obs["type"] == "t2") & (obs["visit"] == "after"), 0.3)
    lacking = mdata.obs["donor"].isin(["d00", "d01"]) & (mdata.obs["visit"] == "after")
    table = compare(thinned(mdata, lacking, 0), "visit", covariates=["donor", "age"])
    assert found(table) == [("t0", "rna"), ("t2", "abundance")]
    assert table["effect"]["t2", "abundance"] < -1 and table["n"]["t0", "rna"] == 10


def test_numbers_and_many_labels(plain):
    mdata, age = part(plain), plain.obs["age"]
    mdata.obs["stage"] = pd.qcut(age, 3, ["early", "middle", "late"])
    mdata = thinned(mdata, mdata.obs["type"] == "t0", 2 ** ((age.min() - age) / age.std()))
    by_age, by_stage = (compare(mdata, own).sort_values("p_value").iloc[0] for own in ("age", "stage"))
    assert by_age.name == by_stage.name == ("t0", "abundance") and max(by_age["p_value"], by_stage["p_value"]) < 0.01
    assert by_age["effect"] == pytest.approx(-1, abs=0.3) and by_stage["effect"] > 1
    assert by_age["contrast"].endswith("of age (1 sd)") and by_stage["contrast"] in ("early vs rest", "rest vs late")
    against = compare(mdata, "stage", baseline="early").set_index("contrast", append=True)["effect"]["t0", "abundance"]
    assert list(against.sort_values().index) == ["late vs early", "middle vs early"] and against.min() < -1.5
    assert len(daif.pl.comparison(daif.tl.compare(mdata, "stage", "donor", "type", baseline="early"), show=False)) == 2


def test_a_covariate_explains_a_difference_away():
    mdata = study(20)
    number = mdata.obs["donor"].str[1:].astype(int)
    mdata.obs["batch"] = ((number % 2 == 1) ^ (number < 4)).astype(str)
    mdata = scaled(mdata, "rna", mdata.obs["batch"] == "True", range(80), 2)
    assert compare(mdata)["p_value"].xs("rna", level="what").median() < 0.05
    assert compare(mdata, covariates="batch")["p_value"].xs("rna", level="what").median() > 0.2


def test_lanes_that_all_donors_share_cost_nothing(planted):
    mdata = part(planted)
    mdata.obs["lane"] = np.random.default_rng(0).integers(12, size=mdata.n_obs).astype(str)
    assert found(compare(mdata, covariates="lane")) == [("t1", "rna")]


@pytest.mark.slow
def test_the_result_is_that_of_the_data_whatever_its_form(planted, tmp_path):
    expected, mdata = compare(planted), part(planted, np.random.default_rng(0).permutation(planted.n_obs))
    daif.tl.integrate(mdata, batch_key="donor", rank=3)
    sparse = with_matrices(planted, rna=sp.csr_matrix(planted["rna"].X))
    sparse.write(tmp_path / "cells.h5mu")
    lazy = with_matrices(planted, rna=da.from_array(planted["rna"].X, (30, -1)))
    for other in mdata, mudata.read_h5mu(tmp_path / "cells.h5mu", backed="r"), lazy:
        pd.testing.assert_frame_equal(compare(other), expected, rtol=1e-3)


@pytest.mark.parametrize("steps", [2, 3])
def test_normalised_data(planted, steps):
    mdata = part(planted)
    mdata["rna"].layers["counts"] = mdata["rna"].X.copy()
    for step in [sc.pp.normalize_total, sc.pp.log1p, sc.pp.scale][:steps]:
        step(mdata["rna"])
    assert found(compare(mdata)) == [("t1", "rna")]
    if steps == 2:  # The counts are recovered.
        pd.testing.assert_frame_equal(compare(mdata), compare(planted))
    pd.testing.assert_frame_equal(compare(mdata, layer={"rna": "counts"}), compare(planted))


def test_missing_values_labels_and_modalities(planted):
    x, rng = planted["rna"].X.copy(), np.random.default_rng(0)
    x[rng.random(x.shape) < 0.1] = x[planted.obs["donor"] == "d03", 190:] = np.nan
    mdata = with_matrices(planted, rna=x)
    mdata.mod["adt"] = mdata["adt"][mdata.obs["donor"] > "d01"].copy()
    mdata.obs["type"] = mdata.obs["type"].where(rng.random(mdata.n_obs) < 0.9)
    mdata.obs["condition"] = mdata.obs["condition"].where(mdata.obs["donor"] != "d11")
    table = compare(mdata)
    assert found(table) == [("t1", "rna")] and list(table["n"]["t0"]) == [11, 11, 9]


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_few_measurements(plain, width):
    mdata, obs = part(plain, modalities=["adt"]), plain.obs
    x = np.random.default_rng(0).normal(size=(plain.n_obs, width))
    x[(obs["type"] == "t0") & (obs["condition"] == "treated"), 0] += 1
    mdata.mod["shape"] = sc.AnnData(x, obs[[]])
    assert found(compare(mdata, modalities="shape")) == [("t0", "shape")]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("condition", {"covariates": ["age", "run"]}, r"confounded with the covariates \['run'\]"),
        ("condition", {"covariates": "donor"}, r"confounded with the covariates \['donor'\]"),
        ("alone", {}, "a single one of 'donor'"),
        ("donor", {}, "a single one of 'donor'"),
        ("of_three", {}, "3 of 'donor' are too few"),
        ("constant", {}, "does not vary"),
        ("noise", {}, "differs from cell to cell"),
        ("absent", {}, "no obs column 'absent'"),
        ("type", {}, "must differ"),
        ("condition", {"baseline": "healthy"}, "has no label 'healthy'. It has 'control', 'treated'"),
        ("condition", {"min_cells": 0}, "min_cells"),
        ("condition", {"modalities": "atac"}, "Unknown modalities"),
    ],
)
def test_refusals(plain, column, options, message):
    mdata, obs = part(plain), plain.obs
    mdata.obs = obs.assign(
        run=obs["condition"].str[0],
        alone=obs["donor"] == "d00",
        of_three=obs["age"].where(obs["donor"] < "d03"),
        constant=1,
        noise=np.arange(len(obs)) / 7,
    )
    with pytest.raises(daif.InputError, match=message):
        compare(mdata, column, **options)


def test_warnings(plain):
    mdata = part(plain)
    mdata.obs["three"] = mdata.obs["condition"].where(mdata.obs["donor"] != "d00", "odd")
    with pytest.warns(UserWarning, match="1 of the 3 labels of 'three' cannot be tested"):
        assert compare(mdata, "three")["p_value"].notna().all()
    with pytest.warns(UserWarning, match="No test could be made"):
        compare(mdata, min_cells=1000)


def test_the_plot_has_the_types_in_their_order(planted):
    mdata = part(planted)
    mdata.obs["type"] = mdata.obs["type"].cat.reorder_categories(["t4", "t3", "t2", "t1", "t0"])
    table = daif.tl.compare(mdata, "condition", "donor", "type")
    ax = daif.pl.comparison(table[table["type"] != "t2"], show=False)
    assert [own.get_text() for own in ax.get_yticklabels()] == ["t4", "t3", "t1", "t0"]
    assert np.unravel_index(ax.images[0].get_array().argmax(), (4, 3)) == (2, 1)
    for wrong in mdata, table.iloc[:0], table.iloc[:, 1:], pd.concat([table, table]):
        with pytest.raises(daif.InputError, match="`table`"):
            daif.pl.comparison(wrong)


@pytest.mark.slow
def test_a_column_within_a_removed_batch_key_points_here(planted):
    mdata = daif.tl.integrate(planted, batch_key="donor", rank=3, copy=True)
    for call in daif.tl.associate, daif.tl.fit_predictor:
        with pytest.warns(UserWarning, match="'condition' is constant within each batch of 'donor'.*tl.compare"):
            call(mdata, "condition", groups="donor")
        with no_warning():
            call(mdata, "type", groups="donor")
