import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from simulate import agreement, build, cite, difference, embedding, gaussian, no_warning, part, projected

import daif_sc as daif

DATA = cite(400)
SAMPLE = np.random.default_rng(1).integers(4, size=400)


def hashed(tag):
    rng = np.random.default_rng(2)
    return rng.poisson(5 + np.eye(4)[tag] * rng.lognormal(5, 0.6, (400, 1)))


def with_tags(name, tag=SAMPLE):
    return build(rna=DATA["rna"].X, adt=DATA["adt"].X, **{name: hashed(tag)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hto", "CMO", "guides", "extra"])
def test_tags_keep_their_slots_and_get_no_weight(name):
    mdata = with_tags(name)
    with no_warning():
        daif.tl.integrate(mdata)
    entry = mdata.uns["daif"]
    own = entry["factor_modality"] == name
    assert not mdata.obsm["X_daif"][:, own].any()
    assert difference(mdata.obsm["X_daif"][:, ~own], embedding(DATA)) < 1e-5
    assert agreement(mdata[name].obsm["X_daif"], SAMPLE) > 0.98
    assert not projected(part(mdata), mdata)[:, own].any()
    assert any("tags cells" in line for line in entry["decisions"])


@pytest.mark.parametrize("fusion", ["auto", "early"])
def test_tags_of_sorted_samples_join_nothing_unless_named(fusion):
    mdata = with_tags("hto", DATA.obs["type"].cat.codes)
    assert daif.tl.integrate(mdata, fusion=fusion, copy=True).uns["daif"]["clusters"] == {"rna": 0, "adt": 0, "hto": 1}
    daif.tl.integrate(mdata, fusion=fusion, modalities=["rna", "adt", "hto"])
    assert mdata.uns["daif"]["clusters"]["hto"] == 0
    assert mdata.uns["daif"]["factor_weight"].all()


def test_tags_alone_are_embedded():
    assert agreement(embedding(build(hto=hashed(SAMPLE))), SAMPLE) > 0.98


def test_hashtags_inside_a_panel_are_left_out(caplog):
    mdata = build(rna=DATA["rna"].X, adt=np.hstack([DATA["adt"].X, hashed(SAMPLE)]))
    mdata["adt"].var_names = [*DATA["adt"].var_names, "Hashtag1", "HTO-2", "hashtag_3_TotalSeqB", "CMO304"]
    assert difference(embedding(mdata), embedding(DATA)) < 1e-4
    assert "left out the sample tags" in caplog.text


def test_a_modality_without_a_matrix_is_skipped(caplog):
    mdata = MuData({**DATA.copy().mod, "airr": AnnData(obs=pd.DataFrame(index=DATA.obs_names[:50]))})
    with no_warning():
        daif.tl.integrate(mdata)
        projected(MuData({"rna": mdata["rna"].copy(), "airr": mdata["airr"].copy()}), mdata)
    assert "airr: has no matrix; skipped" in caplog.text
    assert difference(mdata.obsm["X_daif"], embedding(DATA)) < 1e-5
    with pytest.raises(ValueError, match="'airr' is empty"):
        daif.tl.integrate(mdata, modalities=["rna", "airr"])


@pytest.mark.slow
@pytest.mark.parametrize("head", ["linear", "mlp"])
def test_predictors_do_not_read_tags(head):
    mdata = daif.tl.integrate(with_tags("hto"), copy=True)
    mdata.obs["treated"] = SAMPLE < 2
    daif.tl.fit_predictor(mdata, "treated", head=head)
    daif.tl.predict(mdata)
    assert np.mean(mdata.obs["daif_prediction"].to_numpy() == mdata.obs["treated"]) < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crispr", "multiplex_cytokines", "tags"])
@pytest.mark.parametrize("form", [np.asarray, np.exp, lambda x: np.rint(np.exp(x / 2 + 4)), lambda x: 5 * x[:, :8]])
def test_measurements_that_are_named_like_tags_are_none(name, form):
    mdata = build(rna=DATA["rna"].X[:300], **{name: form(gaussian()["a"].X)})
    daif.tl.integrate(mdata)
    assert "tags" not in mdata.uns["daif"]["findings"]["what"]


@pytest.mark.parametrize("kind", ["centred logarithms", "assignments", "many guides"])
def test_tags_in_other_forms_are_tags_with_their_name(kind):
    logs, rng = np.log1p(hashed(SAMPLE)), np.random.default_rng(0)
    x = {
        "centred logarithms": logs - logs.mean(0),
        "assignments": np.eye(4)[SAMPLE],
        "many guides": rng.poisson(20, (400, 400)) * (rng.random((400, 400)) < 0.02),
    }[kind]
    mdata = daif.tl.integrate(build(rna=DATA["rna"].X, guides=x), copy=True)
    assert list(mdata.uns["daif"]["findings"]["what"]) == ["tags"]
