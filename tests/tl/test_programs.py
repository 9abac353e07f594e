import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib.figure import Figure
from simulate import no_warning, part

import daif_sc as daif

GENES = {"type": range(20), "stress": range(100, 115), "private": range(200, 215)}


def simulated(n=1600, seed=0):
    """Three types with 20 markers each; stress, with two antibodies, which rises in the treated donors' first type;
    and a program of one donor.
    """
    rng = np.random.default_rng(seed)
    donor, kind = rng.integers(16, size=n), rng.integers(3, size=n)
    stress = rng.exponential(0.35, n) * np.where((donor % 2 == 1) & (kind == 0), 2, 1)
    private = (donor == 0) * rng.uniform(0, 2.5, n)
    rna, adt = rng.normal(0, 0.5, 300) + np.zeros((n, 1)), rng.normal(3, 0.3, 20) + rng.normal(0, 0.3, (n, 1))
    rna[:, :60] += 2 * (np.arange(60) // 20 == kind[:, None])
    adt[:, :6] += 2 * (np.arange(6) // 2 == kind[:, None])
    rna[:, GENES["stress"]] += stress[:, None]
    adt[:, 10:12] += stress[:, None]
    rna[:, GENES["private"]] += private[:, None]
    obs = pd.DataFrame({"type": [f"t{own}" for own in kind], "donor": [f"d{own:02}" for own in donor]}).rename(str)
    mdata = mudata.MuData(
        {
            name: AnnData(
                rng.poisson(np.exp(x)).astype("f"),
                obs[[]],
                pd.DataFrame(index=[f"{name}/{j}" for j in range(x.shape[1])]),
            )
            for name, x in {"rna": rna, "adt": adt}.items()
        }
    )
    mdata.obs = obs.assign(condition=np.where(donor % 2, "treated", "control"), batch=donor // 2 % 3, stress=stress)
    return mdata


@pytest.fixture(scope="module")
def integrated():
    return daif.tl.integrate(simulated(), copy=True)


@pytest.fixture(scope="module")
def fitted(integrated):
    with no_warning():
        return daif.tl.programs(integrated, copy=True)


def program_of(mdata, genes):
    return daif.get.programs(mdata, "rna").iloc[:, GENES[genes]].mean(axis=1).idxmax()


def test_a_program_has_its_features_across_modalities_and_its_activity(integrated, fitted):
    table, name = daif.get.programs(fitted), program_of(fitted, "stress")
    rna, adt = (fitted[modality].varm["daif_programs"][name].to_numpy() for modality in ("rna", "adt"))
    assert set(np.argsort(-rna)[:15]) == set(GENES["stress"]) and set(np.argsort(-adt)[:2]) == {10, 11}
    activities = pd.DataFrame(fitted.obsm["daif_programs"], fitted.obs_names, table.index)
    assert activities[name].corr(fitted.obs["stress"]) > 0.9
    np.testing.assert_allclose([activities.mean(), activities.std(ddof=0) - 1], 0, atol=1e-3)
    top = pd.concat([own.varm["daif_programs"][name] for own in fitted.mod.values()]).nlargest(3)
    assert name == "_".join(top.index).replace("/", "|")
    assert table["share"].is_monotonic_decreasing and table["share"].sum() == pytest.approx(1)
    assert table.loc[name, "is_reproducible"] and table.loc[program_of(fitted, "type"), "kind"] == "cell type"
    assert np.array_equal(fitted.obsm["X_daif"], integrated.obsm["X_daif"]) and "programs" not in integrated.uns["daif"]


def test_the_background_of_antibodies_is_technical(fitted):
    name = daif.get.programs(fitted, "adt").iloc[:, 12:].mean(axis=1).idxmax()
    assert daif.get.programs(fitted).loc[name, "kind"] == "technical"


def test_one_donors_program_reproduces_between_cells_and_not_between_donors(integrated, fitted):
    by_donor = daif.get.programs(daif.tl.programs(integrated, groups="donor", copy=True))["is_reproducible"]
    private = program_of(fitted, "private")
    assert daif.get.programs(fitted).loc[private, "is_reproducible"]
    assert not by_donor[private] and by_donor[program_of(fitted, "stress")]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("n", "options"), [(200, {"low_dim": True}), (2000, {"rank": 10}), (600, {})])
def test_noise_has_no_program_that_reproduces(n, options):
    rng = np.random.default_rng(n)
    mdata = mudata.MuData(
        {name: AnnData(rng.poisson(10, (n, width)).astype("f")) for name, width in (("rna", 60), ("adt", 20))}
    )
    daif.tl.integrate(mdata, **options)
    daif.tl.programs(mdata)
    assert not daif.get.programs(mdata)["is_reproducible"].any()


def test_queries_get_the_programs_also_from_a_saved_model(fitted, round_trip):
    table, name, query = daif.get.programs(fitted), program_of(fitted, "stress"), part(fitted, modalities=["rna"])
    pd.testing.assert_frame_equal(
        daif.get.programs(round_trip(fitted.copy())), table, check_dtype=False, check_index_type=False
    )
    model = round_trip(daif.get.model(fitted))
    first, second = (daif.tl.project(query, reference, copy=True) for reference in (fitted, model))
    for mapped in first, second:
        assert list(daif.get.programs(mapped).index) == list(table.index)
        assert (
            np.corrcoef(mapped.obsm["daif_programs"][:, table.index.get_loc(name)], fitted.obs["stress"])[0, 1] > 0.85
        )
    np.testing.assert_allclose(daif.get.programs(model, "rna"), daif.get.programs(fitted, "rna"))
    assert daif.tl.associate(round_trip(second), "stress", on="programs")["factor"][0] == name
    assert daif.pl.programs(second, show=False).images and daif.pl.programs(model, show=False).patches


def test_a_new_fit_drops_them_and_changed_values_cannot_vouch_for_them(fitted):
    mdata = fitted.copy()
    mdata["rna"].X = mdata["rna"].X[::-1].copy()
    with pytest.warns(UserWarning, match=r"values of \['rna'\] are no longer"):
        daif.tl.programs(mdata, 3)
    assert mdata.obsm["daif_programs"].shape[1] == 3 and daif.get.programs(mdata)["reproducibility"].notna().any()
    del mdata.mod["rna"]
    with pytest.warns(UserWarning, match="no longer"):
        daif.tl.programs(mdata)
    assert daif.get.programs(mdata, "adt").shape == (mdata.obsm["daif_programs"].shape[1], 20)
    mdata = fitted.copy()
    daif.tl.integrate(mdata, modalities="adt")
    assert not any("daif_programs" in slot for slot in (mdata.obsm, mdata["rna"].varm, mdata["adt"].varm))
    for call in daif.get.programs, daif.pl.programs, lambda own: daif.tl.associate(own, "stress", on="programs"):
        with pytest.raises(daif.InputError, match=r"Run `tl\.programs`"):
            call(mdata)


def test_which_program_changes_in_which_type(fitted):
    with no_warning():
        table = daif.tl.associate(fitted, "condition", "donor", on="programs", by="type", covariates=["batch"])
    assert list(table)[:2] == ["type", "factor"] and len(table) == 3 * len(daif.get.programs(fitted))
    found = table[table["p_adjusted"] < 0.01]
    assert found[["type", "factor", "contrast", "n"]].to_numpy().tolist() == [
        ["t0", program_of(fitted, "stress"), "treated vs control", 16]
    ]
    of_first = table[table["factor"] == program_of(fitted, "type")].set_index("type")["p_value"]
    assert of_first.notna().to_dict() == {"t0": True, "t1": False, "t2": False}
    assert found["effect"][0] > 0.7 and found["is_reproducible"][0]
    ax = daif.pl.associations(table, show=False)
    assert ax.get_title() == "condition: treated vs control"
    assert [own.get_text() for own in ax.get_xticklabels()] == ["t0", "t1", "t2"]
    for wrong in table[:0], pd.concat([table, table]), table.drop(columns="effect"):
        with pytest.raises(daif.InputError, match="table must"):
            daif.pl.associations(wrong)


def test_a_change_of_shares_is_none_within_the_types(fitted, caplog):
    obs = fitted.obs
    mdata = fitted[
        ((obs["type"] != "t1") | (obs["condition"] == "control") | (np.arange(len(obs)) % 3 == 0))
        & (obs["type"] != "t0")
    ].copy()
    assert daif.tl.associate(mdata, "condition", "donor", on="programs")["p_adjusted"][0] < 0.01
    assert "may be one of the cell types' shares" in caplog.text
    assert daif.tl.associate(mdata, "condition", "donor", on="programs", by="type", min_cells=5)["p_adjusted"][0] > 0.05


def test_covariates_explain_an_association_away_and_bad_designs_are_refused(fitted):
    mdata, rng = fitted.copy(), np.random.default_rng(0)
    mdata.obs = mdata.obs.assign(
        proxy=mdata.obs["stress"] + rng.normal(0, 0.3, mdata.n_obs), event=1, arm=mdata.obs["condition"]
    )
    for groups in None, "donor":
        plain, adjusted = (
            daif.tl.associate(mdata, "proxy", groups, on="programs", covariates=own) for own in (None, "stress")
        )
        assert plain["p_adjusted"][0] < 1e-6 and adjusted["p_adjusted"][0] > 0.05
    for message, columns, options in [
        ("confounded with", "condition", {"covariates": "arm", "groups": "donor"}),
        ("cannot adjust the test of a survival", ("stress", "event"), {"covariates": "batch"}),
        ("must differ", "type", {"by": "type"}),
        ("'factors', 'programs'", "type", {"on": "genes"}),
    ]:
        with pytest.raises(daif.InputError, match=message):
            daif.tl.associate(mdata, columns, **options)
    assert daif.tl.associate(mdata, ("stress", "event"), on="programs", by="type")["factor"][0] == program_of(
        fitted, "stress"
    )


def test_the_plots(fitted):
    name, mdata = program_of(fitted, "stress"), fitted.copy()
    ax = Figure().subplots()
    assert daif.pl.programs(fitted, "type", ax=ax, show=False) is ax
    assert ax.images[0].get_array().shape == (len(daif.get.programs(fitted)), 3)
    (text,) = daif.pl.programs(fitted, programs=name, n_features=17, show=False).get_yticklabels()
    assert "adt:adt/10" in text.get_text() and "rna/100" in text.get_text()
    points = [
        own.get_offsets() for own in daif.pl.factors(fitted, "condition", name, groups="donor", show=False).collections
    ]
    activity = pd.Series(
        fitted.obsm["daif_programs"][:, daif.get.programs(fitted).index.get_loc(name)], fitted.obs_names
    )
    drawn = np.concatenate([own[:, 1] for own in points if len(own) == 8])
    np.testing.assert_allclose(np.sort(drawn), np.sort(activity.groupby(fitted.obs["donor"]).mean()), atol=1e-5)
    mdata.obsm["X_daif_umap"] = mdata.obsm["X_daif"][:, :2]
    assert daif.pl.umap(mdata, name, show=False).collections[0].get_array().max() == pytest.approx(activity.max())
    for options in {"by": "stress"}, {"programs": "nothing"}:
        with pytest.raises(daif.InputError, match=r"numbers|no programs"):
            daif.pl.programs(fitted, **options)
