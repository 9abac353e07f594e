"""Absent modalities, and NaN inside a matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import agreement, build, cite, difference, embedding, explained, gaussian, observe, part

import daif_sc as daif


def mosaic(mdata, **rows):
    out = MuData({name: mdata[name][own].copy() for name, own in rows.items()})
    out.obs["type"] = mdata.obs["type"].reindex(out.obs_names)
    return out


def test_cells_with_one_modality_get_a_full_embedding_and_a_wider_sd():
    mdata = mosaic(gaussian(600), a=np.s_[:450], b=np.s_[150:])
    daif.tl.integrate(mdata)
    points, sd = mdata.obsm["X_daif"], mdata.obsm["X_daif_sd"][:, mdata.uns["daif"]["factor_modality"] == "b"]
    assert len(points) == 600
    assert mdata["b"].obsm["X_daif"].shape == (450, 4)
    assert agreement(points, mdata.obs["type"]) > 0.97
    assert sd[:150].mean() > 1.2 * sd[150:450].mean()


def test_a_bridge_relates_modalities_that_share_no_cells():
    mdata = mosaic(gaussian(600, widths=(80, 90, 100)), a=np.s_[:300], b=np.s_[:], c=np.s_[300:])
    with pytest.warns(UserWarning, match="'a' and 'c' share only 0 cells"):
        daif.tl.integrate(mdata)
    assert set(mdata.uns["daif"]["clusters"].values()) == {0}
    assert agreement(mdata.obsm["X_daif"], mdata.obs["type"]) > 0.97


def test_too_few_shared_cells():
    with pytest.warns(UserWarning, match="share only 5 cells"):
        found = daif.tl.integrate(mosaic(gaussian(), a=np.s_[:155], b=np.s_[150:]), copy=True)
    assert found.uns["daif"]["clusters"] == {"a": 0, "b": 1}
    with pytest.raises(ValueError, match=r"\['a', 'b'\] share no cells"):
        daif.tl.integrate(mosaic(gaussian(), a=np.s_[:150], b=np.s_[150:]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a", "panel"])
def test_a_row_of_nan_is_an_absent_modality(name):
    data = gaussian(widths=(80, 12, 100))
    mdata = build(a=data["a"].X + 5, panel=data["b"].X + 5, c=data["c"].X)
    absent = MuData({other: adata[50 * (other == name) :].copy() for other, adata in mdata.mod.items()})
    mdata[name].X[:50] = np.nan
    expected = embedding(absent)[absent.obs_names.get_indexer(mdata.obs_names)]
    assert explained(embedding(mdata), expected) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("width", [20, 200])
@pytest.mark.parametrize("pattern", ["random", "block", "by cell"])
def test_nan_is_missing_and_not_zero(width, pattern):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(500, 3))
    x = observe(rng, truth, width, np.sqrt(40 / width)) + 10
    missing = {
        "random": rng.random(x.shape) < 0.4,
        "block": np.outer(np.arange(500) < 250, np.arange(width) < width / 2),
        "by cell": rng.random(x.shape) < rng.uniform(0, 0.7, (500, 1)),
    }[pattern]
    mdata = build(a=np.where(missing, np.nan, x))
    daif.tl.integrate(mdata)
    assert width == 20 or mdata.uns["daif"]["ranks"] == {"a": 3}
    assert explained(mdata.obsm["X_daif"], truth) > 0.9
    assert np.mean((daif.tl.impute(mdata, modality="a").X - x)[missing] ** 2) < (1.1 if width == 200 else 1.7)
    assert difference(daif.tl.project(part(mdata), mdata, copy=True).obsm["X_daif"], mdata.obsm["X_daif"]) < 0.15
    assert np.isnan(mdata["a"].X).sum() == missing.sum()


def test_noise_with_gaps_has_no_factor():
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((300, 400)) < rng.uniform(0.3, 0.9, (300, 1)), np.nan, rng.normal(size=(300, 400)))
    with pytest.warns(UserWarning, match="'noise' has no component"):
        daif.tl.integrate(build(a=gaussian()["a"].X, noise=noise))


def test_counts_with_nan_are_alike_dense_and_sparse():
    mdata = part(cite(), modalities=["rna"])
    x = np.where(np.random.default_rng(0).random((300, 300)) < 0.05, np.nan, mdata["rna"].X.toarray())
    dense = embedding(build(rna=x))
    assert agreement(dense, mdata.obs["type"]) > 0.99
    assert difference(embedding(build(rna=sp.csr_matrix(x))), dense) < 1e-3


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
def test_infinity_is_refused(store):
    x = np.eye(50)
    x[3, 4] = -np.inf
    with pytest.raises(ValueError, match="'a' has 1 infinite"):
        daif.tl.integrate(build(a=store(x)))
