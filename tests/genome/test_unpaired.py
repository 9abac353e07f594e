import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from simulate import multiome
from sklearn.neighbors import NearestNeighbors

import daif_sc as daif
from daif_sc.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def apart(whole, *, n_both=0, lacking=None):
    """Even cells keep their RNA and label, and odd ones their peaks."""
    place, types = np.arange(whole.n_obs), whole.obs["type"].to_numpy()
    has = {name: (place % 2 == side) | (place < n_both) for side, name in enumerate(whole.mod)}
    mdata = MuData({k: whole[k][own & (types != (lacking or {}).get(k))].copy() for k, own in has.items()})
    mdata.obs["truth"], mdata.obs["subtype"] = whole.obs["type"].astype(str), whole.obs["subtype"]
    mdata.obs["label"] = mdata.obs["truth"][mdata["rna"].obs_names]
    return mdata


def tied(mdata, pairs):
    daif.tl.integrate(mdata, pairs=pairs)
    daif.tl.fit_predictor(mdata, "label")
    daif.tl.predict(mdata)
    obs = mdata.obs.assign(is_rna=mdata.obs["label"].notna())
    near = NearestNeighbors(n_neighbors=15).fit(mdata.obsm["X_daif"]).kneighbors()[1]
    alike = {
        f"same_{k}": (obs[k].to_numpy()[near] == obs[k].to_numpy()[:, None]).mean(1)
        for k in ("is_rna", "subtype", "truth")
    }
    return obs.assign(is_right=obs["daif_prediction"].astype(str) == obs["truth"], **alike)


def shuffled(pairs):
    genes = pairs["rna"].unique()
    return pairs.assign(
        rna=pairs["rna"].map(dict(zip(genes, np.random.default_rng(0).permutation(genes), strict=True)))
    )


@pytest.fixture(scope="module")
def study():
    whole, genes = multiome(1200)
    mdata = apart(whole)
    return whole, mdata, (pairs := daif.pp.pair_features(mdata, genes)), tied(mdata, pairs)


def test_a_new_fit_drops_a_ties_column_and_not_the_users(study):
    mdata = study[1][study[1]["rna"].obs_names].copy()
    assert "daif_matched" in mdata.obs
    daif.tl.integrate(mdata, modalities=["rna"])
    assert "daif_matched" not in mdata.obs
    mdata.obs["daif_matched"] = "mine"
    daif.tl.integrate(mdata, modalities=["rna"])
    assert set(mdata.obs["daif_matched"]) == {"mine"}


def test_labels_carry_over_and_the_sides_mix(study):
    _, mdata, _, obs = study
    assert mdata.uns["daif"]["clusters"] == {"rna": 0, "atac": 0}
    peaks = obs[~obs["is_rna"]]
    assert peaks["is_right"].mean() > 0.97 and peaks["same_is_rna"].mean() < 0.75
    assert peaks["daif_matched"].median() > 0.7


def test_a_side_keeps_what_only_it_shows(study):
    obs = study[3]
    assert obs.loc[obs["is_rna"] & (obs["truth"] == "t0"), "subtype"].nunique() == 2
    mask = (obs["is_rna"] & (obs["truth"] == "t0")).to_numpy()
    near = NearestNeighbors(n_neighbors=10).fit(study[1].obsm["X_daif"][mask]).kneighbors()[1]
    assert np.mean((own := obs["subtype"].to_numpy()[mask])[near] == own[:, None]) > 0.95


def test_genes_are_imputed_for_cells_with_peaks(study):
    whole, mdata, _, obs = study
    cells = obs.index[~obs["is_rna"]]
    truth = daif.get.normalized(whole, "rna").to_df().loc[cells]
    assert daif.tl.impute(mdata, modality="rna").to_df().loc[cells].corrwith(truth).mean() > 0.6


@pytest.mark.parametrize("mods", [["rna"], ["atac"], ["rna", "atac"]])
def test_a_stored_or_published_model_places_its_cells_again(study, round_trip, mods):
    whole, mdata, _, _ = study
    cells = whole.obs_names[mods == ["atac"] :: 2]
    for reference in round_trip(mdata), round_trip(daif.get.model(mdata)):
        query = MuData({name: whole[name][cells].copy() for name in mods})
        daif.tl.predict(query, reference)
        assert np.mean(query.obs["daif_prediction"].astype(str) == whole.obs["type"][cells].astype(str)) > 0.97
        before = mdata.obsm["X_daif"][mdata.obs_names.get_indexer(cells)]
        assert np.corrcoef(query.obsm["X_daif"].ravel(), before.ravel())[0, 1] > 0.93


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* cells without 'label'")
@pytest.mark.parametrize("lacking", [{"rna": "t1"}, {"atac": "t2"}, {"rna": "t1", "atac": "t2"}])
def test_a_type_that_one_side_lacks_stays_apart(study, lacking):
    obs = tied(apart(study[0], lacking=lacking), study[2])
    alone, others = (obs[obs["truth"].isin(lacking.values()) == own] for own in (True, False))
    assert alone["same_truth"].mean() > 0.9
    assert len(lacking) == 2 or alone["daif_matched"].median() < 0.1
    assert others["is_right"].mean() > 0.97
    if list(lacking) == ["rna"]:
        assert alone["daif_prediction_confidence"].median() < 0.5


@pytest.mark.slow
def test_shuffled_pairs_draw_a_warning_unless_cells_bridge(study):
    with pytest.warns(UserWarning, match="than shuffled pairs do"):
        daif.tl.integrate(apart(study[0]), pairs=shuffled(study[2]))
    assert tied(apart(study[0], n_both=40), shuffled(study[2]))["is_right"].mean() > 0.97


@pytest.mark.slow
def test_peaks_without_a_factor_of_their_own_borrow_through_the_pairs():
    whole, genes = multiome(500, n_genes=2000, reads=40)
    mdata = apart(whole)
    obs = tied(mdata, daif.pp.pair_features(mdata, genes, 10_000))
    assert obs.loc[~obs["is_rna"], "is_right"].mean() > 0.7
    assert daif.tl.variance_explained(mdata, by="factor").query("modality == 'atac'")["is_borrowed"].sum() >= 3


@pytest.mark.slow
def test_three_experiments_are_tied_in_turn_and_a_split_ties_again(study):
    whole, _, pairs, _ = study
    parts = {k: whole[k.rstrip("2")][start::3].copy() for start, k in enumerate(["rna", "atac", "atac2"])}
    parts["atac2"].var_names += ":+"
    mdata = MuData(parts)
    mdata.obs["truth"], mdata.obs["subtype"] = whole.obs["type"].astype(str), 0
    mdata.obs["label"] = mdata.obs["truth"][mdata["rna"].obs_names]
    assert (
        tied(mdata, pd.concat([pairs, pairs.assign(atac2=pairs["atac"] + ":+", atac=None)]))["is_right"].mean() > 0.95
    )
    daif.tl.fit_predictor(mdata, "label", sample_split=0.4)
    daif.tl.predict(mdata)
    assert np.mean(mdata.obs["daif_prediction"].astype(str) == mdata.obs["truth"]) > 0.95


def test_paired_cells_need_no_pairs_and_unpaired_ones_are_told_of_them(study):
    whole, mdata, pairs, _ = study
    first, second = (daif.tl.integrate(whole[:300].copy(), pairs=own, copy=True) for own in (None, pairs))
    np.testing.assert_array_equal(first.obsm["X_daif"], second.obsm["X_daif"])
    with pytest.raises(daif.InputError, match=r"share no cells.*pair_features"):
        daif.tl.integrate(mdata, copy=True)
    with pytest.raises(daif.InputError, match="3 are needed"):
        daif.tl.integrate(mdata, pairs=pairs[:8], copy=True)
    with pytest.raises(daif.InputError, match="`weights` cannot be set"):
        daif.tl.integrate(mdata, pairs=pairs, weights={"rna": 0.5}, copy=True)


@pytest.mark.slow
def test_the_command_takes_an_annotation_or_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    whole, genes = multiome(400)
    for name, adata in (mdata := apart(whole)).mod.items():
        adata.write_h5ad(f"{name}.h5ad")
    genes.to_csv("genes.csv")
    (pairs := daif.pp.pair_features(mdata, genes)).to_csv("pairs.csv", index=False)
    daif.tl.integrate(mdata, pairs=pairs)
    command = ["integrate", "rna.h5ad", "atac.h5ad", "-o", "out.h5mu"]
    assert main(command) == 1 and "--genes" in capsys.readouterr().err
    for flags in ["--genes", "genes.csv", "--report", "report.html"], ["--pairs", "pairs.csv"]:
        assert main(command + flags) == 0
        np.testing.assert_allclose(mudata.read_h5mu("out.h5mu").obsm["X_daif"], mdata.obsm["X_daif"], atol=1e-3)


def test_hashtags_on_all_cells_are_no_bridge(study):
    whole, mdata, pairs, _ = study
    tags = np.random.default_rng(0).poisson(5 + 200 * np.eye(3)[np.arange(whole.n_obs) % 3]).astype("f")
    hashed = MuData({**{name: adata.copy() for name, adata in mdata.mod.items()}, "hto": AnnData(tags, whole.obs[[]])})
    daif.tl.integrate(hashed, pairs=pairs)
    assert hashed.uns["daif"]["clusters"] == {"rna": 0, "atac": 0, "hto": 1}
