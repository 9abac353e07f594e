"""A model without cells gives its reference's answers, and holds nothing of a cell, a donor or a batch."""

import copy
from collections.abc import Mapping
from pathlib import Path

import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from simulate import counts, difference, part, projected

import daif_sc as daif
from daif_sc.cli import main

N = 613
TYPES = np.random.default_rng(0).integers(5, size=N + 300)


@pytest.fixture(scope="module")
def study():
    rng, batch = np.random.default_rng(0), np.r_[np.arange(N) % 2, np.full(300, 2)]
    mdata = counts(np.r_[np.minimum(TYPES[:N], 3), TYPES[N:]], batch=batch)
    donors = rng.integers(6, size=mdata.n_obs)
    tags = AnnData(rng.poisson(2 + 200 * np.eye(6)[donors]).astype("f"), mdata["rna"].obs[[]])
    tags.var_names = [f"Hashtag_SECRET{j}" for j in range(6)]
    obs, mdata = mdata.obs, mudata.MuData({**mdata.mod, "hto": tags})
    mdata.obs = obs.assign(batch=[f"SECRET lot {b}" for b in batch], donor=[f"SECRET donor {d}" for d in donors])
    mdata.obs = mdata.obs.assign(time=rng.exponential(1 + TYPES), event=True, age=rng.normal(50, 9, mdata.n_obs))
    reference = part(mdata, slice(N))
    reference.uns["notes"] = "SECRET"
    daif.tl.integrate(reference, batch_key="batch", covariates="age")
    daif.tl.fit_predictor(reference, "type", groups="donor")
    daif.tl.fit_predictor(reference, "type", sample_split=0.4, name="split")
    daif.tl.fit_predictor(reference, ("time", "event"), covariates="age", name="risk")
    daif.tl.fit_predictor(reference, "donor", name="who")
    daif.tl.predict(reference, groups="donor")
    with pytest.warns(UserWarning, match="'who' is left out"):
        model = daif.get.model(reference)
    return reference, model, part(mdata, slice(N, None))


def leaves(value):
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield np.asarray(key)
            yield from leaves(item)
    else:
        yield from [np.asarray(value), *([np.asarray(value.index)] if isinstance(value, pd.DataFrame) else [])]


@pytest.mark.slow
def test_nothing_of_a_cell_donor_or_batch_is_left(study, round_trip):
    reference, model, _ = study
    model = round_trip(model)
    assert model.n_obs == 0 and not len(model.obs.columns) and not any(len(a.obsm) for a in model.mod.values())
    arrays = [*leaves(model.uns), *(np.asarray(own.var_names) for own in model.mod.values())]
    words = {str(word) for own in arrays if own.dtype.kind in "OUT" for word in own.ravel()}
    assert not any("SECRET" in word for word in words) and not words & set(reference.obs_names)
    assert not any(N in own.shape for own in arrays)
    numbers = np.concatenate([own.ravel() for own in arrays if own.dtype.kind == "f"])
    assert not np.isin(reference.obs[["time", "age"]], numbers).any()


@pytest.mark.slow
def test_a_new_batch_gets_the_references_answers(study, round_trip):
    reference, model, query = study
    model, is_known = round_trip(model), TYPES[N:] < 4
    for name in "prediction", "split":
        full, ours = (daif.tl.predict(query, own, name=name, copy=True).obs for own in (reference, model))
        assert np.mean((full[f"daif_{name}"] == ours[f"daif_{name}"])[is_known]) >= 0.98
    assert ours["daif_is_novel"][~is_known].mean() > 0.9 and ours["daif_is_novel"][is_known].mean() < 0.08
    curves = [daif.tl.predict(query, own, name="risk", times=[1, 4], copy=True) for own in (reference, model)]
    assert np.mean(np.abs(np.subtract(*(own.obsm["daif_risk_survival"].to_numpy() for own in curves)))) < 0.05
    rna = part(query, is_known, ["rna"])
    assert difference(*(daif.tl.impute(rna, own, modality="adt").X for own in (model, reference))) < 0.1


@pytest.mark.slow
def test_a_model_says_what_it_cannot_do(study, caplog):
    _, model, query = study
    daif.tl.impute(part(query, modalities=["rna"]), model, modality="adt")
    assert "from the factors alone" in caplog.text
    with pytest.raises(ValueError, match="no cells"):
        daif.tl.fit_predictor(model, "type")
    with pytest.raises(ValueError, match="no cells"):
        daif.pl.umap(daif.tl.project(query, model, copy=True), reference=model)
    np.testing.assert_array_equal(projected(query, daif.get.model(model)), projected(query, model))


def test_no_component_of_the_prior_is_one_cell():
    reference = daif.tl.integrate(part(counts(TYPES[:60]), modalities=["rna"]), prior="npmle", copy=True)
    weights = daif.get.model(reference).uns["daif"]["model"]["model"]["priors"]["0"]["weights"]
    assert weights.min() * 60 >= 3 and weights.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_command_writes_a_model_of_every_format(version, tmp_path):
    old, new = (
        Path(__file__).parent.parent / "fixtures" / f"format_{version}_{n}.h5mu" for n in ("reference", "queries")
    )
    model = tmp_path / "model.h5mu"
    assert main(["model", str(old), "-o", str(model)]) == 0
    assert main(["model", str(model), "-o", str(model)]) == 1
    tables = []
    for own, more in (old, []), (model, ["--report", str(tmp_path / "page.html")] * (version == 4)):
        arguments = "predict", new, "--reference", own, "--name", "multiclass_linear", "-o", tmp_path / "labels.csv"
        assert main([*map(str, arguments), *more]) == 0
        tables.append(pd.read_csv(tmp_path / "labels.csv")["daif_multiclass_linear"])
    assert np.mean(tables[0] == tables[1]) >= 0.98


def test_the_reference_shares_nothing_with_its_model():
    reference = daif.tl.integrate(counts(TYPES[:100]), copy=True)
    before = copy.deepcopy(dict(reference.uns))
    for own in leaves(daif.get.model(reference).uns):
        if own.dtype.kind == "f" and own.ndim:
            own[...] = 0
    np.testing.assert_equal(dict(reference.uns), before)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_hashtags_among_antibodies_lose_their_names():
    mdata, rng = counts(TYPES[:200]), np.random.default_rng(0)
    panel = AnnData(np.hstack([mdata["adt"].X, rng.poisson(2 + 200 * np.eye(4)[np.arange(200) % 4])]).astype("f"))
    panel.obs_names, panel.var_names = mdata.obs_names, [*mdata["adt"].var_names, *(f"SECRET{j}" for j in range(4))]
    panel.var["feature_types"] = ["Antibody Capture"] * 12 + ["Multiplexing Capture"] * 4
    reference = daif.tl.integrate(query := mudata.MuData({"rna": mdata["rna"], "adt": panel}), copy=True)
    model = daif.get.model(reference)
    assert not any("SECRET" in str(word) for own in leaves(model.uns) if own.dtype == object for word in own.ravel())
    assert difference(projected(query, model), projected(query, reference)) < 0.01
