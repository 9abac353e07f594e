import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import agreement, build, cite, difference, embedding, explained, gaussian, observe

import daif_sc as daif
from daif_sc.runtime import threads
from daif_sc.tl import _integrate


@pytest.mark.slow
def test_slots_and_log(caplog, round_trip):
    mdata = daif.datasets.teaseq_like(400, n_genes=600, n_peaks=3000, n_proteins=20)
    before = {name: adata.X.copy() for name, adata in mdata.mod.items()}
    assert daif.tl.integrate(mdata) is None
    for text in "atac recipe", "adt recipe", "rank", "fusion cluster 0: rna, atac, adt", "X_daif":
        assert text in caplog.text
    stored = round_trip(mdata)
    entry = stored.uns["daif"]
    assert entry["clusters"] == {"rna": 0, "atac": 0, "adt": 0}
    assert (list(entry["modalities"]), entry["format_version"]) == (["rna", "atac", "adt"], 4)
    assert entry["affinity"].shape == entry["p_values"].shape == (3, 3)
    assert entry["linkage"].shape == (2, 4)
    for name, adata in stored.mod.items():
        assert abs(adata.X - before[name]).sum() == 0
        rank, own = entry["ranks"][name], entry["factor_modality"] == name
        assert adata.obsm["X_daif_sd"].shape == (400, rank)
        assert adata.varm["daif_loadings"].shape == (adata.n_vars, rank)
        assert np.corrcoef(stored.obsm["X_daif"][:, own][:, 0], adata.obsm["X_daif"][:, 0])[0, 1] > 0.9
    never_seen = np.ravel(stored["atac"].X.sum(0)) == 0
    assert never_seen.any()
    assert not stored["atac"].varm["daif_loadings"][never_seen].any()
    assert agreement(stored.obsm["X_daif"], stored.obs["cell_type"], count=3) > 0.93


def test_the_log_is_shown_unless_the_user_sets_a_level(capsys, monkeypatch):
    logger = logging.getLogger("daif_sc")
    monkeypatch.setattr(logger, "propagate", False)
    embedding(gaussian(60))
    assert "fusion cluster" in capsys.readouterr().err
    assert (logger.handlers, logger.level) == ([], logging.NOTSET)
    monkeypatch.setattr(logger, "level", logging.WARNING)
    embedding(gaussian(60))
    assert "fusion cluster" not in capsys.readouterr().err


def test_long_runs_show_progress(capsys, monkeypatch):
    monkeypatch.setattr(threads, "SECONDS_BEFORE_PROGRESS", 0)
    embedding(gaussian(60))
    assert "passes over the data" in capsys.readouterr().err


def test_copy_and_seed():
    mdata = cite()
    first = embedding(mdata, rng=np.random.default_rng(5))
    assert "X_daif" not in mdata.obsm
    assert "daif" not in mdata.uns
    np.testing.assert_array_equal(first, embedding(mdata, rng=np.random.default_rng(5)))


def test_sparse_input_is_never_densified(monkeypatch):
    mdata = cite(genes=1500, depth=200)
    monkeypatch.setattr(sp._compressed._cs_matrix, "toarray", lambda *_, **__: pytest.fail("densified"))
    assert agreement(embedding(mdata), mdata.obs["type"]) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"prior": prior} for prior in ("isotropic", "tied", "full", "npmle")),
        *({"dependence": name} for name in ("cka_paper", "dcor", "knn", "infonce")),
        {"dependence": lambda x, y: np.abs(np.corrcoef(x.T, y.T)[: x.shape[1], x.shape[1] :]).max()},
        {"noise": "global"},
        {"low_dim": {"a": True}, "rank": {"a": 6}},
        {"fusion": "gap"},
        {"n_iter": 0},
    ],
)
def test_options(options, round_trip):
    mdata = gaussian()
    daif.tl.integrate(mdata, **options)
    assert round_trip(mdata).uns["daif"]["clusters"] == {"a": 0, "b": 0}
    assert agreement(mdata.obsm["X_daif"], mdata.obs["type"]) > 0.98


@pytest.mark.slow
def test_one_modality_and_named_clusters(round_trip):
    mdata = gaussian(widths=(80, 90, 100))
    daif.tl.integrate(mdata, modalities=["b"], key_added="alone")
    daif.tl.integrate(mdata, fusion=[["a", "c"], ["b"]], rank={"a": 2})
    stored = round_trip(mdata)
    assert stored.uns["alone"]["clusters"] == {"b": 0}
    assert stored.uns["daif"]["clusters"] == {"a": 0, "b": 1, "c": 0}
    assert stored.uns["daif"]["ranks"] == {"a": 2, "b": 4, "c": 4}
    np.testing.assert_array_equal(stored["b"].obsm["X_alone"], stored["b"].obsm["X_daif"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modalities": ["x"]}, r"Unknown modalities \['x'\].*'a', 'b'"),
        ({"rank": {"x": 2}}, "unknown modalities"),
        ({"rank": 0}, "at least 1"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": 3000}, "limit of 256"),
        ({"prior": "npmle", "rank": 70}, "limited to 10 dimensions"),
        ({"prior": "npmle", "rank": 8, "low_dim": True}, "limited to 10 dimensions"),
        ({"prior": "flat"}, "isotropic"),
        ({"fusion": 3}, "only 2 modalities"),
        ({"fusion": [["a"]]}, "exactly once"),
        ({"fusion": ["a", "b"]}, "exactly once"),
        ({"dependence": "pearson"}, "function of two arrays"),
        ({"dependence": lambda x, y: np.nan}, "NaN"),
        ({"normalize": "rna"}, "'a' has negative values"),
        ({"layer": "counts"}, "'a' has no layer 'counts'"),
        ({"mask_var": "chosen"}, "'a' has no var column"),
        ({"batch_key": "donor"}, "no obs column 'donor'"),
        ({"batch_key": "y"}, "100 values for 100 cells"),
        ({"key_added": "a/b"}, "without '/'"),
    ],
)
def test_bad_arguments(options, message):
    mdata = gaussian(100)
    with pytest.raises(ValueError, match=message):
        daif.tl.integrate(mdata, **options)
    assert "daif" not in mdata.uns


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interrupt_while_writing_leaves_everything_as_it_was(monkeypatch, earlier):
    mdata = gaussian(100)
    if earlier:
        daif.tl.integrate(mdata, rank=2)
        daif.tl.fit_predictor(mdata, "y")
        daif.tl.predict(mdata)
    before, write = mdata.copy(), _integrate.write_integration

    def interrupted(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(_integrate, "write_integration", interrupted)
    with pytest.raises(KeyboardInterrupt):
        daif.tl.integrate(mdata)
    pd.testing.assert_frame_equal(mdata.obs, before.obs)
    for now, then in (mdata, before), (mdata["a"], before["a"]):
        for slot in "obsm", "varm", "uns":
            np.testing.assert_equal(plain(getattr(now, slot)), plain(getattr(then, slot)))


def plain(value):
    if isinstance(value, pd.DataFrame):
        return value.to_dict()
    return {key: plain(item) for key, item in value.items()} if hasattr(value, "items") else value


def test_integrating_again_drops_only_what_belonged_to_the_first():
    mdata = gaussian(100)
    daif.tl.integrate(mdata)
    daif.tl.fit_predictor(mdata, "type")
    daif.tl.predict(mdata)
    for slot in "X_daif_umap", "X_daif_umap_cluster0", "X_umap":
        mdata.obsm[slot] = np.zeros((100, 2))
    daif.tl.integrate(mdata, modalities=["a"])
    assert {slot for slot in mdata.obsm if slot not in mdata.mod} == {"X_daif", "X_daif_sd", "X_umap"}
    assert list(mdata.obs.columns) == ["type", "y"]
    assert "predictors" not in mdata.uns["daif"]
    assert not mdata["b"].obsm.keys() | mdata["b"].varm.keys()


def test_the_users_own_uns_entry_is_not_overwritten():
    mdata = gaussian(60)
    mdata.uns["daif"] = "mine"
    with pytest.raises(ValueError, match="did not write"):
        daif.tl.integrate(mdata)


def test_a_small_panel_is_denoised_by_its_cluster():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(500, 3))
    mdata = build(wide=observe(rng, factors, 200), panel=observe(rng, factors, 5, strength=1))
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["ranks"] == {"wide": 3, "panel": 5}
    assert explained(mdata["panel"].obsm["X_daif"], factors) > explained(mdata["panel"].X, factors)
    assert difference(daif.tl.impute(mdata, modality="panel").X, mdata["panel"].X) < 0.5


def test_the_users_own_embedding_is_not_overwritten():
    mdata = gaussian(60)
    mdata["a"].obsm["X_pca"] = np.zeros((60, 2))
    with pytest.raises(ValueError, match=r"obsm\['X_pca'\].*did not write"):
        daif.tl.integrate(mdata, key_added="pca")


def test_runs_of_cells_give_the_result_of_all_at_once(monkeypatch):
    whole = gaussian(300)
    mdata = MuData({"a": whole["a"][:250].copy(), "b": whole["b"][:49:-1].copy()})
    expected = daif.tl.integrate(mdata, copy=True)
    monkeypatch.setattr("daif_sc.core.mixture.evidence.CELLS_AT_ONCE", 45)
    daif.tl.integrate(mdata)
    for own, other in (mdata, expected), (mdata["a"], expected["a"]), (mdata["b"], expected["b"]):
        for slot in "X_daif", "X_daif_sd":
            np.testing.assert_allclose(own.obsm[slot], other.obsm[slot], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["type", "level"])
def test_runs_of_a_query_give_the_result_of_all_at_once(monkeypatch, target):
    reference = gaussian(300)
    reference.obs["level"] = reference["a"].X[:, :5].sum(1)
    daif.tl.integrate(reference)
    daif.tl.fit_predictor(reference, target)
    query = MuData({"a": reference["a"][:250].copy(), "b": reference["b"][:49:-1].copy()})
    monkeypatch.setattr("daif_sc.core.novelty.MAX_POOL", 40)
    expected = daif.tl.predict(query, reference, copy=True)
    monkeypatch.setattr("daif_sc.core.mixture.evidence.CELLS_AT_ONCE", 45)
    daif.tl.predict(query, reference)
    pd.testing.assert_frame_equal(query.obs, expected.obs, atol=1e-4)
    np.testing.assert_allclose(query["b"].obsm["X_daif"], expected["b"].obsm["X_daif"], atol=1e-4)
