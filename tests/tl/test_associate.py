import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from scipy import stats
from simulate import gaussian, no_warning, part
from statsmodels.duration.hazard_regression import PHReg

import daif_sc as daif


@pytest.fixture(scope="module")
def fitted():
    whole, rng = gaussian(400), np.random.default_rng(1)
    mdata = MuData({"a": whole["a"], "b": whole["b"][:99:-1].copy()})
    time = np.ceil(10 * rng.exponential(np.exp(-whole.obs["y"] / 2)))
    donor = np.arange(400) % 10
    more = {"time": time, "event": rng.random(400) < 0.7, "high": whole.obs["y"] > 0, "age": rng.normal(size=10)[donor]}
    mdata.obs = whole.obs.assign(**more, donor=donor.astype(str)).loc[mdata.obs_names]
    daif.tl.integrate(mdata)
    return mdata


def test_effects_are_those_of_the_textbook(fitted):
    with no_warning():
        table = daif.tl.associate(fitted, ["y", "high", "type", ("time", "event")])
    assert list(table.columns[:5]) == ["factor", "column", "effect", "p_value", "p_adjusted"]
    assert table["p_value"].is_monotonic_increasing
    np.testing.assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p_value"]))
    factor = daif.get.factors(fitted)["b_0"].dropna().astype(float)
    obs, found = fitted.obs.loc[factor.index], table[table["factor"] == "b_0"].set_index("column")
    expected = {
        "y": factor.corr(obs["y"]),
        "high": factor.corr(obs["high"]),
        "type": factor.groupby(obs["type"], observed=True).transform("mean").std() / factor.std(),
        "time, event": PHReg(obs["time"], stats.zscore(factor), obs["event"], ties="efron").fit().params[0],
    }
    np.testing.assert_allclose(found.loc[list(expected), "effect"], list(expected.values()), atol=1e-4)
    assert (found["n"] == 300).all()
    assert daif.tl.associate(fitted, ("time", "event"))["p_adjusted"].min() < 1e-6


def test_donors_are_the_unit(fitted):
    with pytest.warns(UserWarning, match="groups='donor'"):
        daif.tl.associate(fitted, "age")
    table = daif.tl.associate(fitted, ["age", "y", "type"], groups="donor").set_index(["column", "factor"])
    means = pd.concat([daif.get.factors(fitted), fitted.obs["age"]], axis=1).groupby(fitted.obs["donor"]).mean()
    assert table.loc[("age", "a_0"), "effect"] == pytest.approx(means["a_0"].corr(means["age"]), abs=1e-4)
    assert (table["n"] == 10).all()
    assert max(table.loc[column, "p_adjusted"].min() for column in ("y", "type")) < 1e-4


def test_a_query_has_only_its_own_modalities_tested(fitted):
    query = daif.tl.project(part(fitted, modalities=["a"]), fitted, copy=True)
    table = daif.tl.associate(query, "y")
    assert (table["p_value"].isna() == table["factor"].str.startswith("b")).all()


def test_what_cannot_be_tested_is_nan(fitted):
    mdata = fitted.copy()
    mdata.obs = mdata.obs.assign(constant=0.1, empty=np.nan, one="x")
    with pytest.warns(UserWarning, match=r"\['constant', 'empty', 'one'\] cannot be tested"):
        table = daif.tl.associate(mdata, ["constant", "empty", "one", "y"])
    assert (table["p_adjusted"].notna() == (table["column"] == "y")).all()


@pytest.mark.parametrize(
    ("columns", "groups", "message"),
    [
        ([], None, "is empty"),
        (3, None, "must hold names"),
        ("sex", None, "no obs column 'sex'"),
        (("time", "y"), None, "must be boolean"),
        ("name", None, "400 labels"),
        ("y", "gaps", "no group"),
        (("time", "event"), "donor", "differs within groups"),
    ],
)
def test_refuses(fitted, columns, groups, message):
    mdata = fitted.copy()
    mdata.obs = mdata.obs.assign(name=mdata.obs_names, gaps=mdata.obs["donor"].where(mdata.obs["high"]))
    with pytest.raises(daif.InputError, match=message):
        daif.tl.associate(mdata, columns, groups)


def test_contrasts_are_named_and_follow_the_baseline(fitted):
    mdata = fitted.copy()
    mdata.obs["day"] = np.where(mdata.obs["high"], "day14", "day7")
    usual, turned = (daif.tl.associate(mdata, "day", baseline=own).set_index("factor") for own in (None, "day14"))
    assert set(usual["contrast"]) == {"day14 vs day7"} and set(turned["contrast"]) == {"day7 vs day14"}
    np.testing.assert_allclose(usual["effect"], -turned["effect"][usual.index])
    np.testing.assert_allclose(usual["p_value"], turned["p_value"][usual.index])
    first, *others = sorted(set(mdata.obs["type"]))
    table = daif.tl.associate(mdata, ["type", "y"], baseline={"type": first})
    assert set(table["contrast"]) == {"higher vs lower", *(f"{own} vs {first}" for own in others)}
    ax = daif.pl.associations(mdata, ["day", "y"], show=False)
    assert [own.get_text() for own in ax.get_xticklabels()] == ["day: day14 vs day7", "y"]
    for baseline in "day7", {"type": first}:
        with pytest.raises(daif.InputError, match="`baseline`"):
            daif.tl.associate(mdata, ["day", "y"], baseline=baseline)
