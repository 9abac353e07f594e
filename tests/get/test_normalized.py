import mudata
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from simulate import part, study

import daif_sc as daif


@pytest.fixture(scope="module")
def fitted():
    mdata = study(4)
    mdata["rna"].layers["counts"] = mdata["rna"].X.copy()
    mdata["rna"].X = mdata["rna"].X.sqrt()
    mdata["rna"].var["highly_variable"] = np.arange(200) < 100
    daif.tl.integrate(mdata, layer={"rna": "counts"}, rank=3)
    mdata.obsm["X_daif_umap"] = np.asarray(mdata.obsm["X_daif"][:, :2])
    return mdata


def by_scanpy(counts):
    sc.pp.normalize_total(adata := sc.AnnData(counts.copy()))
    return np.log1p(adata.to_df().to_numpy())


def test_all_features_are_on_the_models_scale(fitted):
    rna, adt = (daif.get.normalized(fitted, name) for name in ("rna", "adt"))
    assert sp.issparse(rna.X) and list(rna.var_names) == list(fitted["rna"].var_names)
    np.testing.assert_allclose(rna.X.toarray(), by_scanpy(fitted["rna"].layers["counts"]), atol=1e-5)
    np.testing.assert_allclose(adt.X, np.log1p(fitted["adt"].X), atol=1e-5)
    assert (daif.get.normalized(fitted, "rna", layer=None).X != fitted["rna"].X).nnz == 0
    sc.tl.rank_genes_groups(rna, "type")
    assert "rank_genes_groups" not in fitted["rna"].uns and rna.obsm["X_daif"].shape == fitted.obsm["X_daif"].shape


def test_a_subset_keeps_the_scale_and_a_file_gives_the_same(fitted, tmp_path):
    whole, is_deep = daif.get.normalized(fitted, "rna"), np.ravel(fitted["rna"].layers["counts"].sum(1)) > 130
    assert 0 < is_deep.mean() < 1
    np.testing.assert_allclose(
        daif.get.normalized(fitted[is_deep].copy(), "rna").X.toarray(), whole.X[is_deep].toarray(), atol=1e-5
    )
    (plain := study(4)).write(tmp_path / "cells.h5mu")
    for mdata in plain, mudata.read_h5mu(tmp_path / "cells.h5mu", backed="r"):
        np.testing.assert_allclose(daif.get.normalized(mdata, "rna").X.toarray(), whole.X.toarray(), atol=1e-5)


def test_values_that_were_normalised_after_the_fit_are_not_normalised_twice(fitted):
    mdata = fitted.copy()
    mdata["adt"].X = np.log1p(mdata["adt"].X)
    np.testing.assert_allclose(daif.get.normalized(mdata, "adt").X, mdata["adt"].X)
    with pytest.raises(daif.InputError, match="'rna', 'adt'"):
        daif.get.normalized(part(fitted), "atac")


def test_the_umap_is_coloured_by_these_values_and_a_named_layer_as_it_is(fitted):
    gene, counts = fitted["rna"].var_names[150], fitted["rna"].layers["counts"]
    for layer, expected, scale in (
        (None, by_scanpy(counts), "log(1 + counts at median depth)"),
        ("counts", counts.toarray(), "counts"),
    ):
        ax = daif.pl.umap(fitted, f"rna:{gene}", layer=layer, show=False)
        np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(expected[:, 150]), atol=1e-5)
        assert ax.child_axes[0].get_ylabel() == scale
