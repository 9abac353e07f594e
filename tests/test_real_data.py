"""On the public data sets in the folder that DAIF_DATA names."""

import mudata
import numpy as np
import pytest
import scanpy as sc
from simulate import embedding, neighbours, part
from sklearn.neighbors import KNeighborsClassifier

import daif_sc as daif

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

# The accuracy of concatenated PCA, which the embedding must beat or come within 0.005 of.
PCA_ACCURACY = {
    "teaseq_rna_adt": ("cell_type", 0.814),
    "cite_pbmc10k": ("cell_type", 0.988),
    "snare_cortex": ("cell_type_fine", 0.757),
    "patchseq_trimodal": ("met_type", 0.748),
}
OTHERS = ["cite_eccite", "scmt_mesc", "tcga_brca_rjive", "tcga_brca_mixomics", "tcga_acc_mini", "cll_drugs_mutations"]


def accuracy(points, labels):
    return np.mean([np.bincount(row).argmax() for row in labels[neighbours(points)]] == labels)


@pytest.fixture
def read(data_folder):
    return lambda name: mudata.read_h5mu(data_folder / f"{name}.h5mu")


@pytest.mark.parametrize("name", [*PCA_ACCURACY, *OTHERS])
def test_default_arguments(read, round_trip, name):
    mdata = read(name)
    daif.tl.integrate(mdata)
    points = round_trip(mdata).obsm["X_daif"]
    assert np.isfinite(points).all()
    assert len(points) == mdata.n_obs
    if name in PCA_ACCURACY:
        column, bar = PCA_ACCURACY[name]
        labels = mdata.obs[column].astype("category").cat.codes.to_numpy()
        assert accuracy(points, labels) > bar - 0.005


def test_a_cell_ranger_folder(data_folder):
    adata = sc.read_10x_mtx(data_folder / "10x_pbmc10k_protein_mtx", gex_only=False)
    kinds = adata.var["feature_types"]
    mdata = mudata.MuData({kind: adata[:, kinds == kind].copy() for kind in kinds.unique()})
    daif.tl.integrate(mdata)
    assert "Antibody Capture: adt recipe" in " ".join(mdata.uns["daif"]["decisions"])


@pytest.mark.parametrize(
    ("batch_key", "alone", "least"),
    [
        (None, "rna", 0.88),
        ("batch", "rna", 0.88),
        (None, "adt", 0.931),  # A standard error under their own PCA, from docs/benchmarks.md.
        ("batch", "adt", 0.92),
    ],
)
def test_a_mosaic(read, batch_key, alone, least):
    mdata = read("cite_pbmc_mosaic")
    daif.tl.integrate(mdata, batch_key=batch_key)
    rna, adt = (mdata.obs_names.isin(mdata[name].obs_names) for name in ("rna", "adt"))
    points, labels = mdata.obsm["X_daif"], mdata.obs["cell_type"].astype(str).to_numpy()
    vote = KNeighborsClassifier(15).fit(points[rna & adt], labels[rna & adt])
    cells = ~adt if alone == "rna" else ~rna
    assert vote.score(points[cells], labels[cells]) >= least


def test_transfer_to_an_rna_only_query(read, round_trip):
    mdata = read("cite_pbmc10k")
    daif.pp.pop_feature(mdata, "CD127_TotalSeqB", log1p=True, key_added="CD127")
    is_reference = np.random.default_rng(0).permutation(mdata.n_obs) < 5000
    reference, full = part(mdata, is_reference), part(mdata, ~is_reference)
    daif.tl.integrate(reference)
    daif.tl.fit_predictor(reference, "cell_type")
    daif.tl.fit_predictor(reference, "CD127", name="CD127")
    reference, query = round_trip(reference), part(full, modalities=["rna"])
    daif.tl.predict(query, reference)
    assert np.mean(query.obs["daif_prediction"].astype(str) == query.obs["cell_type"].astype(str)) >= 0.95
    imputed, measured = daif.tl.impute(query, reference, modality="adt").X, np.log1p(full["adt"].X.toarray())
    assert np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(imputed.T, measured.T, strict=True)]) >= 0.75
    for cells in query, full:
        obs = daif.tl.predict(cells, reference, name="CD127", copy=True).obs
        assert 0.87 <= obs["CD127"].between(obs["daif_CD127_lower"], obs["daif_CD127_upper"]).mean() <= 0.93


@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize("name", ["mixology_cell_lines", "adt_13_studies", "pancreas_human_mouse"])
def test_removing_real_batches_costs_no_accuracy(read, name, dropped):
    """Also when each batch lacks another one of the common types."""
    mdata = read(name)
    labels, batch = (mdata.obs[column].astype("category").cat.codes.to_numpy() for column in ("cell_type", "batch"))
    common = np.argsort(-np.bincount(labels[labels >= 0]), kind="stable")[:4]
    rows = np.flatnonzero((labels >= 0) & ((labels != common[batch % 4]) | (not dropped)))
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:4000])
    mdata, labels = part(mdata, rows), labels[rows]
    plain, corrected = (accuracy(embedding(mdata, batch_key=key), labels) for key in (None, "batch"))
    assert corrected >= plain - 0.01


@pytest.mark.parametrize("name", ["teaseq_rna_adt", "tcga_gbm_clinical", "pancreas_human_mouse"])
def test_one_kind_of_sample_draws_no_finding(read, name):
    mdata = read(name)
    reference = daif.tl.integrate(part(mdata, np.s_[::2]), copy=True)
    assert not len(reference.uns["daif"]["findings"]["what"])
    labels = mdata.obs["sex" if "sex" in mdata.obs else "cell_type"]
    for label in labels.value_counts().index[:4]:
        query = part(mdata, ((labels == label) & (np.arange(mdata.n_obs) % 2 > 0)).to_numpy())
        daif.tl.project(query, reference)
        assert not len(query.uns["daif"]["projection"]["findings"]["what"]), label


def test_severe_disease_shows_and_made_up_conditions_do_not(data_folder):
    mdata = mudata.read_h5mu(data_folder / "cite_covid_donors.h5mu")
    design = {"groups": "donor", "by": "cell_type", "covariates": "batch"}
    table = daif.tl.compare(mdata, "condition", **design).set_index(["cell_type", "what"]).sort_index()
    assert (table.loc["Mono_Classical", "p_adjusted"][["rna", "adt"]] < 1e-4).all()
    donors, p_values = mdata.obs["donor"].astype(str), []
    for seed in range(4):
        dealt = np.random.default_rng(seed).permutation(donors.unique().tolist())
        mdata.obs["made_up"] = donors.isin(dealt[:21])
        p_values += list(daif.tl.compare(mdata, "made_up", **design)["p_value"].dropna())
    assert np.mean(np.less(p_values, 0.05)) < 0.07
    mdata["adt"].X = mdata["adt"].X.toarray() + 5 * mdata.obs[["made_up"]].to_numpy()
    assert not (daif.tl.compare(mdata, "made_up", modalities="adt", **design)["p_adjusted"] < 0.05).any()
    assert (daif.tl.compare_features(mdata, "made_up", modalities="adt", **design)["p_value"] < 0.05).mean() < 0.07


def test_the_covid_study_names_what_is_known(read):
    mdata, design = read("cite_covid_donors"), {"groups": "donor", "by": "cell_type", "covariates": "batch"}
    table = daif.tl.compare_features(mdata, "condition", **design).query("cell_type == 'Mono_Classical'")
    effects, p_values = (table.set_index("feature")[own] for own in ("effect", "p_value"))
    assert effects["IFI27"] > 3 and p_values["IFI27"] < 0.001 and p_values["HLA-DRA"] < 0.05
    assert max(effects["HLA-DRA"], effects["HLA-DR"]) < -0.3
    best = (
        daif.tl.markers(mdata, "cell_type", batch_key="batch").query("cell_type == 'B'").groupby("what", observed=True)
    )
    assert {"MS4A1", "CD79A", "CD19"} <= set(best.head(10)["feature"])

    daif.tl.integrate(mdata)
    daif.tl.programs(mdata)
    table = daif.tl.associate(mdata, "condition", on="programs", **design).query("cell_type == 'Mono_Classical'")
    found = table[table["p_adjusted"] < 0.05]
    assert any(found["factor"].str.contains("IFI") & (found["effect"] > 0))
    assert any(found["factor"].str.contains("HLA-D") & (found["effect"] < 0))
    levels = (
        daif.tl.impute(mdata, modality="adt", remove_background=True)
        .to_df()
        .groupby(mdata.obs["cell_type"], observed=True)
        .median()
    )
    assert levels.loc["B", "IgG1Kiso"] < 0.05 and levels.loc["CD4", "CD19"] < 0.15 * levels.loc["B", "CD19"]
    assert levels.loc[["B", "CD4", "NK", "Mono_Classical"], "CD45"].min() > 0.3


@pytest.mark.parametrize("sorted_batch", ["B1", "B2", "B3"])
def test_a_batch_of_sorted_b_cells_is_not_merged_into_other_types(read, sorted_batch):
    whole = read("cite_covid_donors")
    order = np.random.default_rng(1).permutation(whole.n_obs)
    is_b, is_own = (
        whole.obs[key].to_numpy()[order] == own for key, own in (("cell_type", "B"), ("batch", sorted_batch))
    )
    mdata = part(whole, np.r_[order[is_b & is_own][:250], order[~is_b & ~is_own][:1200]], ["rna"])
    labels = (mdata.obs["cell_type"] == "B").to_numpy()
    plain, corrected = (labels[neighbours(embedding(mdata, batch_key=key))[labels]].mean() for key in (None, "batch"))
    assert corrected > plain - 0.06


@pytest.mark.parametrize("kind", ["Plasmablast", "Platelet", "Erythrocyte", "DC"])
def test_a_reference_of_300_cells_flags_a_distinct_new_type(read, kind):
    whole, found = read("cite_covid_donors"), []
    for seed in range(4):
        order = np.random.default_rng(seed).permutation(whole.n_obs)
        is_new = whole.obs["cell_type"].to_numpy()[order] == kind
        reference = daif.tl.integrate(part(whole, order[~is_new][:300]), copy=True)
        obs = daif.tl.project(part(whole, np.r_[order[~is_new][300:580], order[is_new][:20]]), reference, copy=True).obs
        found.append(obs["daif_is_novel"].groupby(obs["cell_type"] == kind).mean())
    known, new = np.mean(found, axis=0)
    assert new > 0.5 and known < 0.05
