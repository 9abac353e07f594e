"""The same data gives the same answer, however it is held."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mudata import MuData
from simulate import build, cite, difference, embedding, gaussian, part

import daif_sc as daif

pytestmark = pytest.mark.filterwarnings("ignore:.*(not unique|intersecting|Duplicated)")
quick = settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
seeds = st.integers(0, 1000)


def wide_indices(x):
    x = sp.csr_array(x)
    x.indices, x.indptr = x.indices.astype(np.int64), x.indptr.astype(np.int64)
    return x


def repeated_entries(x):
    """Each value as the sum of two stored entries, some of them explicit zeros."""
    x = sp.csr_matrix(x)
    return sp.csr_matrix(
        (np.column_stack([x.data - 1, x.data * 0 + 1]).ravel(), x.indices.repeat(2), x.indptr * 2), x.shape
    )


def read_only(x):
    x = np.asfortranarray(x)
    x.flags.writeable = False
    return x


STORES = [np.array, sp.csr_matrix, sp.csc_matrix, sp.csr_array, sp.csc_array, wide_indices, repeated_entries, read_only]


@pytest.fixture(scope="module")
def expected():
    return embedding(cite(depth=200))


@pytest.fixture
def mdata():
    return cite(depth=200)


@pytest.mark.slow
@quick
@given(seeds)
def test_the_order_of_cells_and_features_does_not_matter(seed):
    mdata, rng = cite(200, seed), np.random.default_rng(seed)
    shuffled = MuData(
        {name: a[rng.permutation(a.n_obs)][:, rng.permutation(a.n_vars)].copy() for name, a in mdata.mod.items()}
    )
    assert difference(embedding(shuffled)[shuffled.obs_names.get_indexer(mdata.obs_names)], embedding(mdata)) < 1e-3


@pytest.mark.slow
@quick
@given(seeds, st.floats(0, 6))
def test_the_scale_and_origin_of_features_do_not_matter(seed, decades):
    mdata, rng = gaussian(200, seed, widths=(150, 10)), np.random.default_rng(seed)
    rescaled = {
        name: (a.X + rng.normal(0, 100, a.n_vars)) * 10 ** rng.uniform(-decades, decades, a.n_vars)
        for name, a in mdata.mod.items()
    }
    assert difference(embedding(build(**rescaled)), embedding(mdata)) < 1e-3


@pytest.mark.slow
@settings(quick, max_examples=16)
@given(seeds, st.sampled_from(STORES), st.sampled_from([np.float32, np.float64, np.int32, np.int64, np.uint16]))
def test_the_storage_format_does_not_matter(seed, store, dtype):
    mdata = cite(150, seed, depth=200)
    stored = build(rna=store(mdata["rna"].X.toarray().astype(dtype)), adt=store(mdata["adt"].X.astype(dtype)))
    assert difference(embedding(stored), embedding(mdata)) < 1e-4


@pytest.mark.slow
@quick
@given(
    seeds,
    st.lists(
        st.text(st.characters(categories=["L", "N", "Zs"]), min_size=1, max_size=6), min_size=2, max_size=2, unique=True
    ),
)
def test_the_round_trip_keeps_the_model_whatever_the_names(round_trip, seed, names):
    data = gaussian(120, seed)
    mdata = build(**{f"m {name}": adata.X for name, adata in zip(names, data.mod.values(), strict=True)})
    mdata.obs["label"] = np.where(data.obs["y"] > 0.5, *names)
    daif.tl.integrate(mdata)
    daif.tl.fit_predictor(mdata, "label")
    first, second = (daif.tl.predict(part(mdata), reference, copy=True) for reference in (mdata, round_trip(mdata)))
    np.testing.assert_array_equal(first.obsm["X_daif"], second.obsm["X_daif"])
    pd.testing.assert_frame_equal(first.obsm["daif_prediction_proba"], second.obsm["daif_prediction_proba"])


@pytest.mark.slow
@pytest.mark.parametrize("store", STORES)
def test_every_format_once(mdata, expected, store):
    stored = build(rna=store(mdata["rna"].X.toarray()), adt=store(mdata["adt"].X))
    assert difference(embedding(stored), expected) < 1e-4


def test_a_modality_reordered_without_an_update(mdata, expected):
    mdata.mod["adt"] = mdata["adt"][::-1].copy()
    daif.tl.integrate(mdata)
    assert difference(mdata.obsm["X_daif"], expected) < 1e-3
    in_order = daif.tl.integrate(cite(depth=200), copy=True)["adt"].obsm["X_daif"]
    assert difference(mdata["adt"].obsm["X_daif"][::-1], in_order) < 1e-3


def test_a_view_takes_the_results_and_its_parent_does_not(mdata, round_trip):
    view = mdata[:200]
    daif.tl.integrate(view)
    assert difference(round_trip(view).obsm["X_daif"], embedding(part(mdata, slice(200)))) < 1e-4
    assert "daif" not in mdata.uns
    assert "X_daif" not in mdata["rna"].obsm


def test_modalities_that_are_views(mdata, expected):
    modalities = MuData({name: adata[:, :] for name, adata in mdata.mod.items()})
    daif.tl.integrate(modalities)
    assert difference(modalities.obsm["X_daif"], expected) < 1e-4
    assert "X_daif_sd" in modalities["rna"].obsm
    assert "X_daif" not in mdata["rna"].obsm


def test_a_layer_and_a_stale_raw(mdata, expected):
    rna = mdata["rna"]
    rna.layers["counts"], rna.raw = rna.X.copy(), AnnData(np.ones((300, 5)))
    rna.X = rna.X * 0.37
    assert difference(embedding(mdata, layer={"rna": "counts"}), expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, -1])
def test_duplicate_and_foreign_names(mdata, expected, axis, round_trip):
    rna, adt = mdata["rna"].copy(), mdata["adt"].copy()
    adt.var_names = rna.var_names[:12]
    if axis == 0:
        rna.var_names = [f"ген/{j % 100} 基因" for j in range(300)]
    rna.obs_names = adt.obs_names = [f"клетка {i}" for i in range(300)]
    renamed = MuData({"RNA 1": rna, "ADT (белок)": adt}, axis=axis)
    daif.tl.integrate(renamed)
    assert difference(round_trip(renamed).obsm["X_daif"], expected) < 1e-4
    assert daif.tl.project(renamed, renamed, copy=True).uns["daif"]["projection"]["overlap"]["RNA 1"] == 1


def test_constant_features_are_unused():
    mdata = gaussian()
    wider = build(
        a=np.column_stack([mdata["a"].X, np.zeros(300), np.full(300, 0.1), np.full(300, np.nan)]), b=mdata["b"].X
    )
    daif.tl.integrate(wider)
    assert difference(wider.obsm["X_daif"], embedding(mdata)) < 1e-4
    assert not wider["a"].varm["daif_loadings"][-3:].any()


def test_a_lone_anndata_is_refused_with_a_line_that_works(mdata, expected):
    types = ["Gene Expression"] * 300 + ["Antibody Capture"] * 12
    var = pd.DataFrame({"feature_types": types}, index=mdata.var_names)
    adata = AnnData(sp.hstack([mdata["rna"].X, mdata["adt"].X]).tocsr(), mdata.obs[[]], var)
    with pytest.raises(TypeError, match="not an AnnData") as error:
        daif.tl.integrate(adata)
    scope = {"adata": adata, "mudata": __import__("mudata")}
    exec(str(error.value).splitlines()[-1].strip(), scope)
    assert difference(embedding(scope["mdata"]), expected) < 1e-4
    with pytest.raises(ValueError, match="mixes the feature types"):
        daif.tl.integrate(MuData({"rna": adata}))


def test_duplicate_cell_names_are_refused(mdata):
    mdata["rna"].obs_names = ["c0", *mdata.obs_names[:-1]]
    with pytest.raises(ValueError, match=r"'rna' has duplicate cell names \('c0'\)"):
        daif.tl.integrate(mdata)


def test_order_does_not_matter_with_thousands_of_features():
    mdata, rng = daif.datasets.teaseq_like(500, n_genes=500, n_peaks=8000, n_proteins=10), np.random.default_rng(0)
    shuffled = MuData({name: a[:, rng.permutation(a.n_vars)].copy() for name, a in mdata.mod.items()})
    assert difference(embedding(shuffled), embedding(mdata)) < 1e-3
