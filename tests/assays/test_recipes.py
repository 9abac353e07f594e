"""Recipes, the choice of features, and degenerate but ordinary data."""

import numpy as np
import pytest
import scipy.sparse as sp
from simulate import agreement, build, cite, embedding, gaussian, part

import daif_sc as daif
from daif_sc.assays import features
from daif_sc.checks.findings import Review
from daif_sc.core.data.design import Design
from daif_sc.io.container import read_source
from daif_sc.reference.plan import Reading
from daif_sc.reference.preparing import prepare_reference

RNG = np.random.default_rng(0)
GENES, PANEL = RNG.poisson(RNG.gamma(0.3, 2, 400), (60, 400)), RNG.poisson(50, (60, 20))
PEAKS = RNG.poisson(0.05, (60, 6000))


def fitted(x, name="data", normalize="auto", mask_var="auto", **var):
    mdata = build(**{name: x})
    for column, values in var.items():
        mdata[name].var[column] = values
    return prepare_reference(
        read_source(mdata, name, None),
        Reading(None, normalize, mask_var, False),
        Design.intercept(x.shape[0]),
        [],
        Review(True),
        None,
    )[:2]


@pytest.mark.parametrize(
    ("x", "name", "assay"),
    [
        (GENES, "data", "rna"),
        (PANEL, "data", "adt"),
        (PEAKS, "data", "atac"),
        (PANEL, "GEX", "rna"),
        (PANEL, "cite_rna", "rna"),
        (GENES, "Peaks", "atac"),
        (GENES, "scATAC-seq", "atac"),
        (GENES, "Prot", "adt"),
        (GENES, "protein_expression", "adt"),
        (PEAKS > 0, "atac", "atac"),
        (PEAKS > 0, "mutations", "none"),
        (PANEL - 50, "rna", "none"),
        (PANEL % 3, "genotypes", "none"),
        (np.log1p(GENES), "rna", "none"),
    ],
)
def test_the_assay_is_detected(x, name, assay):
    assert fitted(x, name)[0].assay == assay


def test_feature_types_go_before_the_name_and_normalize_before_both():
    assert fitted(GENES, "rna", feature_types="Antibody Capture")[0].assay == "adt"
    assert fitted(GENES, "rna", "atac", feature_types="Antibody Capture")[0].assay == "atac"
    assert fitted(GENES, "rna", None)[0].assay == "none"


@pytest.mark.parametrize("assay", ["rna", "atac", "adt"])
def test_recipes_match_their_formulas(assay):
    recipe, modality = fitted(sp.csr_matrix(GENES), normalize=assay)
    x = np.sign(GENES) if assay == "atac" else GENES
    size = 1 if assay == "adt" else x.sum(1, keepdims=True) / np.median(x.sum(1))
    found = modality.chunks.run(lambda block: (block.toarray(), None))[0]
    np.testing.assert_allclose(found, np.log1p(x / size)[:, recipe.used], rtol=1e-5)


def test_variable_genes_are_chosen(monkeypatch):
    monkeypatch.setattr(features, "MAX_GENES", 60)
    rng = np.random.default_rng(1)
    rates = np.tile(rng.gamma(2, 1, 600) + 0.5, (400, 1))
    rates[:100, :30] *= 6
    used = fitted(rng.poisson(rates), "rna")[0].used
    assert len(used) == 60
    assert set(range(30)) <= set(used)


def test_the_users_features_are_respected():
    chosen = np.arange(20) % 2 == 0
    assert fitted(PANEL, highly_variable=chosen)[0].used.tolist() == list(range(0, 20, 2))
    assert len(fitted(PANEL, mask_var=None, highly_variable=chosen)[0].used) == 20
    assert fitted(PANEL, mask_var="mine", mine=~chosen)[0].used.tolist() == list(range(1, 20, 2))
    with pytest.warns(UserWarning, match="selects no feature"):
        assert len(fitted(PANEL, highly_variable=False)[0].used) == 20
    with pytest.raises(ValueError, match="selects no feature"):
        fitted(PANEL, mask_var="mine", mine=False)
    with pytest.raises(TypeError, match="True or False"):
        fitted(PANEL, mask_var="mine", mine="yes")


@pytest.mark.parametrize("transform", [np.asarray, np.log1p])
def test_empty_cells_count_as_not_measured(transform):
    data = cite()
    rna, adt = data["rna"].X.toarray(), data["adt"].X.copy()
    rna[:20], adt[15:30] = 0, 0
    mdata = build(rna=transform(rna), adt=transform(adt))
    with pytest.warns(UserWarning, match="5 cells have no data"):
        daif.tl.integrate(mdata)
    assert agreement(mdata.obsm["X_daif"], data.obs["type"], np.r_[:15, 20:30]) > 0.95
    assert mdata.obsm["X_daif_sd"][15:20].mean() > 2 * mdata.obsm["X_daif_sd"][30:].mean()


def test_hundreds_of_identical_cells():
    data, rows = cite(), np.r_[:300, np.zeros(400, int)]
    points = embedding(build(rna=data["rna"].X[rows], adt=data["adt"].X[rows]))
    assert np.ptp(points[300:], axis=0).max() < 1e-4
    assert agreement(points[:300], data.obs["type"]) > 0.98


def test_a_panel_of_one_protein():
    mdata = cite(proteins=1)
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["ranks"]["adt"] == 1
    assert abs(np.corrcoef(mdata["adt"].obsm["X_daif"][:, 0], np.log1p(mdata["adt"].X[:, 0]))[0, 1]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("noise", [RNG.normal(size=(300, 200)), sp.csr_matrix(RNG.poisson(0.02, (300, 6000)))])
def test_pure_noise_is_reported_and_left_out(noise, round_trip):
    mdata = build(a=gaussian()["a"].X, junk=noise)
    with pytest.warns(UserWarning, match="'junk' has no component clear of the noise"):
        daif.tl.integrate(mdata)
    entry = round_trip(mdata).uns["daif"]
    assert (entry["clusters"], list(entry["left_out"])) == ({"a": 0}, ["junk"])
    with pytest.raises(ValueError, match="nothing to integrate"):
        daif.tl.integrate(mdata, modalities=["junk"])


def test_forty_samples_and_more_ranks_than_exist():
    mdata = gaussian(40, widths=(500, 30), strength=0.6)
    with pytest.warns(UserWarning, match="rank 100 was asked for"):
        daif.tl.integrate(mdata, rank=100)
    assert mdata.uns["daif"]["ranks"]["a"] == 4
    assert agreement(mdata.obsm["X_daif"], mdata.obs["type"], count=3) > 0.95


def test_data_that_is_already_scaled():
    mdata = part(cite(), modalities=["rna"])
    x = np.log1p(mdata["rna"].X.toarray())
    scaled = daif.tl.integrate(build(rna=(x - x.mean(0)) / (x.std(0) + 1e-12)), copy=True)
    assert "used as it is" in scaled.uns["daif"]["decisions"][0]
    assert agreement(scaled.obsm["X_daif"], mdata.obs["type"]) > 0.99


def test_data_without_noise():
    rng = np.random.default_rng(0)
    assert embedding(build(a=rng.normal(size=(100, 2)) @ rng.normal(size=(2, 200)))).shape == (100, 2)


@pytest.mark.parametrize(
    ("x", "message"),
    [(np.ones((50, 5)), "no feature that varies"), (PANEL[:4], "only 4 cells"), (np.ones((50, 0)), "is empty")],
)
def test_unusable_modalities_are_named(x, message):
    with pytest.raises(ValueError, match=f"'a' .*{message}"):
        daif.tl.integrate(build(a=x))


def test_unlogged_normalised_counts_get_a_warning():
    with pytest.warns(UserWarning, match="too large to be logarithms"):
        assert fitted(PANEL / PANEL.sum(1, keepdims=True) * 1e4, "rna")[0].assay == "none"


def test_a_shallow_cell_is_less_certain():
    mdata = cite(400, depth=1000)
    x = mdata["rna"].X.toarray().astype(int)
    x[:100] = np.random.default_rng(0).binomial(x[:100], 1 / 16)
    mdata = build(rna=x)
    daif.tl.integrate(mdata)
    precisions = np.trace(mdata.uns["daif"]["precisions"]["rna"], axis1=1, axis2=2)
    own = precisions[mdata["rna"].obsm["daif_evidence"][:, -2].astype(int)]
    assert np.median(own[:100]) / np.median(own[100:]) == pytest.approx(1 / 4)
