import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import build, cite, difference, gaussian, observe, part

import daif_sc as daif


@pytest.fixture(scope="module")
def data():
    mdata = cite(900, spread=0.35)
    reference = part(mdata, slice(700))
    daif.tl.integrate(reference)
    return mdata, reference


@pytest.fixture
def reference(data):
    return data[1]


@pytest.fixture
def query(data):
    return part(data[0], slice(700, None))


def projected(query, reference, slot="X_daif", **options):
    return daif.tl.project(query, reference, copy=True, **options).obsm[slot]


def accuracy(points, query, reference):
    distances = np.sum(reference.obsm["X_daif"] ** 2, axis=1) - 2 * points @ reference.obsm["X_daif"].T
    return np.mean(reference.obs["type"].to_numpy()[distances.argmin(1)] == query.obs["type"].to_numpy())


def test_new_cells_land_among_their_type(query, reference, round_trip):
    daif.tl.project(query, reference)
    assert accuracy(query.obsm["X_daif"], query, reference) > 0.98
    assert round_trip(query).uns["daif"]["projection"]["overlap"] == {"rna": 1, "adt": 1}
    assert query["rna"].obsm["X_daif_sd"].mean() == pytest.approx(reference["rna"].obsm["X_daif_sd"].mean(), rel=0.2)


def test_one_cell_gets_the_same_answer_alone(query, reference):
    np.testing.assert_allclose(projected(part(query, [7]), reference), projected(query, reference)[[7]], atol=1e-4)


def test_the_model_survives_the_disk_and_subsetting(query, reference, round_trip):
    smaller = round_trip(reference[:20, reference.var_names[::3]].copy())
    np.testing.assert_array_equal(projected(query, smaller), projected(query, reference))


def test_features_match_by_name_and_extra_ones_are_ignored(query, reference):
    order = np.random.default_rng(0).permutation(301)
    rna = build(rna=sp.hstack([query["rna"].X, np.full((200, 1), 500)]).tocsr())["rna"][:, order].copy()
    rna.obs_names = query.obs_names
    shuffled = MuData({"adt": query["adt"][:, ::-1].copy(), "rna": rna})
    np.testing.assert_allclose(projected(shuffled, reference), projected(query, reference), atol=1e-4)


def test_absent_features_are_missing_and_not_zero(query, reference):
    query = part(query, modalities=["rna"])
    fewer, with_nan = MuData({"rna": query["rna"][:, 150:].copy()}), part(query)
    with_nan["rna"].X = np.where(np.arange(300) < 150, np.nan, query["rna"].X.toarray())
    points = projected(fewer, reference)
    assert difference(points, projected(with_nan, reference)) < 1e-3
    assert accuracy(points, query, reference) > 0.9
    assert projected(fewer, reference, "X_daif_sd").mean() > projected(query, reference, "X_daif_sd").mean()
    assert daif.tl.project(fewer, reference, copy=True).uns["daif"]["projection"]["overlap"]["rna"] == pytest.approx(
        0.5, abs=0.02
    )


def test_an_absent_modality_widens_the_sd(query, reference):
    rna_only, adt = part(query, modalities=["rna"]), reference.uns["daif"]["factor_modality"] == "adt"
    assert accuracy(projected(rna_only, reference), query, reference) > 0.95
    assert np.all(
        projected(rna_only, reference, "X_daif_sd")[:, adt].mean(0)
        > projected(query, reference, "X_daif_sd")[:, adt].mean(0)
    )


def test_other_identifiers_are_refused_with_examples(query, reference):
    query["rna"].var_names = [f"ENSG{j}" for j in range(300)]
    with pytest.raises(ValueError, match=r"'rna'.*only 0 .*'rna0'.*'ENSG0'"):
        daif.tl.project(query, reference)
    assert "X_daif" not in query.obsm


def test_other_modalities_are_refused(query, reference):
    other = query["rna"].copy()
    other.var_names = "other_" + other.var_names
    with pytest.raises(ValueError, match=r"\['gex'\] include none of the reference's \['rna', 'adt'\]"):
        daif.tl.project(MuData({"gex": other}), reference)


def test_counts_and_normalised_data_do_not_mix(query, reference):
    logged = part(query)
    logged["adt"].X = np.log1p(logged["adt"].X)
    with pytest.raises(ValueError, match="'adt': the reference was raw counts"):
        daif.tl.project(logged, reference)
    with pytest.raises(ValueError, match="'adt': the reference was normalised"):
        daif.tl.project(query, daif.tl.integrate(logged, copy=True))
    logged["adt"].layers["counts"] = query["adt"].X
    np.testing.assert_array_equal(projected(logged, reference, layer={"adt": "counts"}), projected(query, reference))


def test_duplicate_features_in_another_order_count_as_absent(query, reference):
    query["adt"].var_names = ["adt0", "adt0", *query["adt"].var_names[2:]]
    with pytest.warns(UserWarning, match="duplicate feature names"):
        daif.tl.project(query, reference)
    assert query.uns["daif"]["projection"]["overlap"]["adt"] == pytest.approx(10 / 12)


def test_a_reference_needs_a_model(query, reference):
    with pytest.raises(ValueError, match=r"Run `daif_sc\.tl\.integrate`"):
        daif.tl.project(reference, query)
    daif.tl.project(query, reference)
    with pytest.raises(ValueError, match="Pass the reference"):
        daif.tl.predict(query)


def test_impute_infers_an_absent_modality(query, reference):
    imputed = daif.tl.impute(part(query, modalities=["rna"]), reference, modality="adt", features=["adt3", "adt1"])
    assert (list(imputed.var_names), list(imputed.obs_names)) == (["adt3", "adt1"], list(query.obs_names))
    measured = np.log1p(query["adt"].X[:, [3, 1]])
    by_type = (
        query.obs[["type"]].assign(a=measured[:, 0], b=measured[:, 1]).groupby("type", observed=True).transform("mean")
    )
    assert np.abs(imputed.X - by_type.to_numpy()).mean() < 0.08


def test_impute_denoises():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 150)) * 0.5 + 10
    mdata = build(a=signal + rng.normal(size=signal.shape))
    daif.tl.integrate(mdata)
    assert np.mean((daif.tl.impute(mdata, modality="a").X - signal) ** 2) < 0.04


def test_impute_says_when_nothing_can_be_carried_over():
    rng = np.random.default_rng(0)
    mdata = build(a=observe(rng, rng.normal(size=(200, 2)), 100), b=observe(rng, rng.normal(size=(200, 2)), 100) + 5)
    daif.tl.integrate(mdata)
    with pytest.warns(UserWarning, match="different clusters"):
        imputed = daif.tl.impute(part(mdata, modalities=["a"]), mdata, modality="b")
    np.testing.assert_allclose(imputed.X, np.tile(mdata["b"].X.mean(0), (200, 1)), atol=0.01)


def test_impute_refuses_unknown_features_and_huge_results(monkeypatch):
    mdata = gaussian(100)
    mdata["a"].X[:, 0] = 1
    daif.tl.integrate(mdata)
    monkeypatch.setattr("daif_sc.tl._impute.MAX_UNASKED_ENTRIES", 1000)
    for features, message in (None, "dense matrix"), (["zz"], "no features 'zz'"), (["a0"], "does not use 'a0'"):
        with pytest.raises(ValueError, match=message):
            daif.tl.impute(mdata, modality="a", features=features)


def test_a_query_on_another_scale_is_noticed(query):
    logged = np.log1p(query["rna"].X.toarray())
    reference = daif.tl.integrate(build(rna=logged), copy=True)
    with pytest.raises(ValueError, match="as after scaling"):
        daif.tl.project(build(rna=logged - logged.mean(0)), reference)
    with pytest.raises(ValueError, match="looks like raw counts"):
        daif.tl.project(build(rna=np.expm1(logged) * 1.37), reference)
    with pytest.warns(UserWarning, match="standard deviations from"):
        daif.tl.project(build(rna=logged + 4), reference)
