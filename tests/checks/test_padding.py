import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import build, cite, counts, difference, embedding, no_warning, observe, part, projected, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def data():
    mdata = cite(700, genes=600, depth=1500)
    return part(mdata, slice(500, None)), daif.tl.integrate(part(mdata, slice(500)), copy=True)


def dense(adata):
    return adata.X.toarray() if sp.issparse(adata.X) else adata.X.copy()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "step", "n"), [("adt", 2, 200), ("adt", 12, 200), ("adt", 2, 8), ("rna", 3, 200)])
def test_a_padded_query_is_one_that_lacks_those_features(data, name, step, n):
    query, reference = part(data[0], slice(n)), data[1]
    kept = np.arange(query[name].n_vars) % step > 0
    expected = projected(MuData({**query.mod, name: query[name][:, kept].copy()}), reference)
    query = with_matrices(query, **{name: dense(query[name]) * kept})
    with pytest.warns(UserWarning, match="zero in every cell of the query"):
        daif.tl.project(query, reference)
    assert difference(query.obsm["X_daif"], expected) < 0.01
    assert query.uns["daif"]["projection"]["overlap"][name] == pytest.approx(kept.mean(), abs=0.02)


def test_one_padded_batch_of_a_query(data):
    query, reference = part(data[0]), data[1]
    query.obs["run"] = np.arange(200) % 2
    is_padded = np.outer(query.obs["run"], np.arange(12) < 4) > 0
    expected, padded = (with_matrices(query, adt=np.where(is_padded, fill, query["adt"].X)) for fill in (np.nan, 0))
    with pytest.warns(UserWarning, match="a batch of the query"):
        found = projected(padded, reference, batch_key="run")
    assert difference(found, projected(expected, reference, batch_key="run")) < 1e-3


@pytest.mark.slow
def test_a_panel_padded_in_one_batch_is_missing_there():
    mdata = cite(400, batch=np.arange(400) % 2)
    is_padded = np.outer(np.arange(400) % 2, np.arange(12) < 4) > 0
    expected, padded = (with_matrices(mdata, adt=np.where(is_padded, fill, mdata["adt"].X)) for fill in (np.nan, 0))
    with pytest.warns(UserWarning, match="'adt0'.* batches 'b1'.*count as absent there"):
        assert difference(embedding(padded, batch_key="batch"), embedding(expected, batch_key="batch")) < 1e-3
    with pytest.warns(UserWarning, match="exactly zero in many cells.*batch_key"):
        embedding(with_matrices(padded, adt=padded["adt"].X * 5))


@pytest.mark.slow
def test_genes_that_a_batch_lacks_are_left_out():
    mdata = cite(400, batch=np.arange(400) % 2, genes=2600, depth=6000)
    lacking = np.arange(2600) % 4 == 0
    padded = with_matrices(mdata, rna=sp.csr_matrix(dense(mdata["rna"]) * ~np.outer(np.arange(400) % 2 > 0, lacking)))
    with pytest.warns(UserWarning, match="left out for all cells"):
        daif.tl.integrate(padded, batch_key="batch")
    is_used = padded["rna"].varm["daif_loadings"].any(1)
    assert is_used[lacking].mean() < 0.02
    assert is_used[~lacking].mean() > 0.9


@pytest.mark.parametrize("n", [1, 5, 150])
def test_a_sorted_shallow_query_of_very_distinct_types_is_not_padded(n):
    mdata = counts(np.arange(750) % 5, spread=2.5, genes=1000, depth=3000)
    reference = daif.tl.integrate(part(mdata, slice(600)), modalities=["rna"], copy=True)
    query = part(mdata, np.arange(750)[::5][:n], ["rna"])
    query["rna"].X = np.random.default_rng(0).binomial(dense(query["rna"]).astype(int), 0.3)
    with no_warning():
        daif.tl.project(query, reference)
    assert query.uns["daif"]["projection"]["overlap"]["rna"] == 1


def bulk(n_lacking, width=300):
    """Deep counts, whose first features are on in the odd samples and exactly zero in the even ones."""
    rng = np.random.default_rng(0)
    rates = np.exp(5 + 0.3 * observe(rng, rng.normal(size=(240, 3)), width))
    rates[::2, :n_lacking] = 0
    return rng.poisson(rates)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [np.asarray, np.log1p])
@pytest.mark.parametrize("n_lacking", [6, 30, 150])
def test_features_that_a_known_kind_lacks_are_not_padding(n_lacking, transform):
    x = transform(bulk(n_lacking))
    mdata = build(rna=x[:160])
    mdata.obs["site"] = np.where((np.arange(160) % 2 == 0) & (np.arange(160) < 80), "one kind", "both")
    assert "padding" not in daif.tl.integrate(mdata, batch_key="site", copy=True).uns["daif"]["findings"]["what"]
    daif.tl.integrate(mdata)
    with no_warning():
        alone = projected(build(rna=x[160::2]), mdata)
    assert difference(alone, projected(build(rna=x[160:]), mdata)[::2]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("width", "told"), [(300, []), (60, ["padding"])])
def test_a_few_features_that_a_new_kind_lacks_are_never_overwritten(width, told):
    mdata = build(rna=bulk(6, width))
    mdata.obs["sex"] = np.arange(240) % 2
    query = daif.tl.project(part(mdata, np.s_[::2]), daif.tl.integrate(part(mdata, np.s_[1::2]), copy=True), copy=True)
    daif.tl.integrate(mdata, batch_key="sex")
    for found in query.uns["daif"]["projection"]["findings"], mdata.uns["daif"]["findings"]:
        assert [what for what in found["what"] if what == "padding"] == told
        assert not any(found["repair"])


def test_a_sparse_control_is_not_padded():
    mdata = cite(2000)
    mdata["adt"].X[:, 0] = np.random.default_rng(0).poisson(0.02, 2000)
    with no_warning():
        embedding(mdata, modalities=["adt"])


@pytest.mark.slow
def test_a_wide_batch_is_screened_and_then_counted_whole():
    mdata = cite(200, batch=np.arange(200) % 2, genes=6000, depth=20_000)
    lacking = np.arange(6000) >= 4500
    padded = with_matrices(mdata, rna=sp.csr_matrix(dense(mdata["rna"]) * ~np.outer(np.arange(200) % 2 > 0, lacking)))
    with pytest.warns(UserWarning, match="left out for all cells"):
        daif.tl.integrate(padded, batch_key="batch")
    assert padded["rna"].varm["daif_loadings"].any(1)[lacking].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("background", [0, 0.7])
def test_a_marker_is_padded_where_negative_cells_have_a_background(background):
    mdata = cite(900)
    is_negative = np.isin(mdata.obs["type"], ["t0", "t1"])
    mdata["adt"].X[:, 0] = np.random.default_rng(0).poisson(np.where(is_negative, background, 50_000))
    reference, query = daif.tl.integrate(part(mdata, slice(600)), copy=True), part(mdata, is_negative)
    query["adt"].X[:, 0] = 0
    daif.tl.project(query, reference)
    assert (query.uns["daif"]["projection"]["overlap"]["adt"] < 1) == bool(background)
