"""Antibodies with a strong background, which the genes know nothing of."""

import muon
import numpy as np
import pytest
from simulate import cite, part, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def clean():
    return cite(800, proteins=80)


@pytest.fixture(scope="module")
def sticky(clean):
    background = np.random.default_rng(1).lognormal(0, 0.8, (clean.n_obs, 1))
    mdata = with_matrices(clean, adt=np.round(clean["adt"].X * background))
    mdata.obs["background"] = np.log(background[:, 0])
    daif.tl.integrate(mdata)
    return mdata


def technical(mdata):
    table = daif.tl.variance_explained(mdata, by="factor")
    return [name for name in table.index[table["is_technical"]] if name.startswith("adt")]


@pytest.mark.slow
def test_background_is_marked_everywhere(sticky, round_trip):
    mdata = round_trip(sticky)
    assert technical(mdata) == ["adt_0"] and any(
        "technical" in line and "adt_0" in line for line in mdata.uns["daif"]["decisions"]
    )
    for own in mdata, daif.tl.project(part(mdata), mdata, copy=True):
        first = daif.tl.associate(own, "background").iloc[0]
        assert first["factor"] == "adt_0" and first["is_technical"]
    assert daif.pl.loadings(mdata, "adt", show=False).get_title() == "adt_0 (technical)"
    assert daif.pl.factors(mdata, "background", show=False).get_ylabel() == "adt_0 (technical)"
    assert (
        "technical"
        in daif.pl.variance_explained(mdata, by="factor", show=False).get_legend().get_texts()[-1].get_text()
    )


def test_background_is_no_unique_information(sticky):
    assert daif.tl.variance_explained(sticky, by="factor")["share"]["adt_0"] > 0.4
    assert daif.tl.variance_explained(sticky, by="modality")["unique"]["adt"] < 0.1


def test_background_is_marked_after_clr(sticky):
    mdata = part(sticky)
    muon.prot.pp.clr(mdata["adt"])
    assert technical(daif.tl.integrate(mdata, copy=True)) == ["adt_0"]


def test_a_type_that_is_deeper_or_has_more_markers_is_not_technical(clean):
    is_own, rng = (clean.obs["type"] == "t0").to_numpy()[:, None], np.random.default_rng(0)
    rna = rng.binomial(clean["rna"].X.toarray().astype(int), np.where(is_own, 1, 0.2))
    adt = clean["adt"].X * np.where(is_own & (np.arange(80) < 20), 30, 1)
    mdata = daif.tl.integrate(with_matrices(clean, rna=rna, adt=adt), copy=True)
    mdata.obs["own"] = is_own[:, 0]
    table = daif.tl.associate(mdata, "own").query("abs(effect) > 0.7")
    assert {name[:3] for name in table["factor"]} == {"rna", "adt"} and not table["is_technical"].any()
