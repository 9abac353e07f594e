import dask.array as da
import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from matplotlib.figure import Figure
from simulate import no_warning, part, scaled, study, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def plain():
    return study(visits=2)


def commonest(mdata, name, count):
    return np.argsort(-np.ravel(mdata[name].X.sum(0)))[3 : 3 + count]


@pytest.fixture(scope="module")
def planted(plain):
    cells = (plain.obs["type"] == "t0") & (plain.obs["condition"] == "treated")
    return scaled(scaled(plain, "rna", cells, commonest(plain, "rna", 10), 4), "adt", cells, [0], 4)


def features(mdata, column="condition", **options):
    return daif.tl.compare_features(mdata, column, "donor", "type", **options)


def found(table):
    return set(table.loc[table["p_adjusted"] < 0.01, ["type", "what", "feature"]].itertuples(index=False, name=None))


def test_the_changed_features_are_named_with_their_fold_change(plain, planted):
    with no_warning():
        table = features(planted, covariates="batch")
    assert list(table) == ["type", "what", "feature", "contrast", "effect", "se", "p_value", "p_adjusted", "n"]
    assert len(table) == 5 * 240 and set(table["contrast"]) == {"treated vs control"} and not planted.uns
    genes = plain["rna"].var_names[commonest(plain, "rna", 10)]
    assert found(table) == {("t0", "adt", plain["adt"].var_names[0]), *(("t0", "rna", gene) for gene in genes)}
    assert (
        table["effect"][:11].mean() == pytest.approx(2, abs=0.15) and table["p_value"].dropna().is_monotonic_increasing
    )
    others = table[11:].dropna()
    assert 0.92 < np.mean(others["effect"].abs() < 2.1 * others["se"]) < 0.99 and abs(others["effect"].median()) < 0.03
    turned = features(planted, covariates="batch", baseline="treated")
    np.testing.assert_allclose(
        turned[["effect", "p_value"]][:11], table[["effect", "p_value"]][:11] * [-1, 1], rtol=1e-4
    )


def test_pairs_numbers_and_many_labels(plain):
    obs, gene = plain.obs, commonest(plain, "rna", 1)
    table = features(scaled(plain, "rna", (obs["type"] == "t1") & (obs["visit"] == "after"), gene, 3), "visit")
    assert (
        found(table) == {("t1", "rna", plain["rna"].var_names[gene[0]])} and table["contrast"][0] == "after vs before"
    )
    mdata, age = part(plain), obs.groupby("donor")["age"].first()
    x = mdata["rna"].X.toarray()
    x[:, gene[0]] = np.random.default_rng(0).poisson(x[:, gene[0]] * 2 ** ((obs["age"] - age.mean()) / age.std(ddof=0)))
    mdata = with_matrices(mdata, rna=x)
    assert features(mdata, "age")["effect"][:3].mean() == pytest.approx(1, abs=0.2)
    mdata.obs["stage"] = pd.qcut(obs["age"], 3, ["early", "middle", "late"])
    assert set(features(mdata, "stage")["contrast"]) == {"early vs rest", "middle vs rest", "late vs rest"}
    assert set(features(mdata, "stage", baseline="middle")["contrast"]) == {"early vs middle", "late vs middle"}


@pytest.mark.parametrize("shape", ["own", "flat", "ambient"])
def test_the_background_of_antibodies_is_no_change(plain, shape):
    x, treated = plain["adt"].X, (plain.obs["condition"] == "treated").to_numpy()
    added = {"own": x, "flat": np.full(40, 20), "ambient": x.mean(0)}[shape] * treated[:, None]
    assert not found(features(with_matrices(plain, adt=x + np.random.default_rng(0).poisson(added))))


@pytest.mark.slow
def test_each_block_is_read_once_and_the_form_does_not_matter(planted, tmp_path):
    reads = []

    def lazy(x):
        return da.from_array(x, (200, -1)).map_blocks(lambda block: reads.append(len(block)) or block, meta=x[:0, :0])

    with_matrices(planted, rna=sp.csr_matrix(planted["rna"].X)).write(tmp_path / "cells.h5mu")
    sc.pp.normalize_total((logged := part(planted))["rna"]), sc.pp.log1p(logged["rna"])
    expected = features(planted).set_index(keys := ["type", "what", "feature"]).sort_index()
    for other in (
        with_matrices(planted, rna=lazy(planted["rna"].X), adt=lazy(planted["adt"].X)),
        mudata.read_h5mu(tmp_path / "cells.h5mu", backed="r"),
        part(planted, np.random.default_rng(0).permutation(planted.n_obs)),
        logged,
    ):
        pd.testing.assert_frame_equal(features(other).set_index(keys).sort_index(), expected, rtol=1e-3, atol=1e-5)
    assert sum(reads) == 2 * planted.n_obs


@pytest.mark.parametrize("width", [1, 3, 60])
def test_other_values_get_a_difference_of_means_in_their_own_unit(plain, width):
    mdata, obs, rng = part(plain, modalities=["adt"]), plain.obs, np.random.default_rng(0)
    x = rng.normal(size=(plain.n_obs, width))
    x[(obs["type"] == "t0") & (obs["condition"] == "treated"), 0] += 1
    mdata.mod["shape"] = sc.AnnData(x * np.geomspace(1e-3, 1e3, width), obs[[]])
    table = features(mdata, modalities="shape")
    assert found(table) == {("t0", "shape", "0")} and table["effect"][0] == pytest.approx(1e-3, rel=0.2)
    assert daif.pl.volcano(table[table["type"] == "t0"], show=False).get_xlabel() == "effect: treated vs control"


def test_what_cannot_be_tested(plain):
    x = plain["rna"].X.toarray()
    x[:, 0], x[(plain.obs["donor"] == "d03").to_numpy(), 1] = 0, np.nan
    table = features(with_matrices(plain, rna=x), modalities="rna", min_cells=50)
    assert "t4" not in set(table["type"])
    assert (
        table.loc[table["feature"].isin(plain["rna"].var_names[:2]) & (table["type"] == "t0"), "p_value"].isna().all()
    )
    with pytest.warns(UserWarning, match="No test could be made"):
        assert (nothing := features(plain, min_cells=1000)).empty and list(nothing) == list(table)


def test_the_volcano_names_the_contrast_and_the_features(planted):
    table = features(planted)
    axes = daif.pl.volcano(table, n_panels=2, n_labels=3, show=False)
    assert len(axes) == 2 and axes[0].get_title() == "t0"
    assert axes[0].get_xlabel() == "log2 fold change: treated vs control"
    names = [text.get_text() for text in axes[0].texts if text.xy[0] > 0]
    assert len(names) == 3 and planted["adt"].var_names[0] in names and table["feature"][0] in names
    assert daif.pl.volcano(table, ax=(ax := Figure().subplots()), show=False) is ax and ax.get_title() == "5 cell types"
    for wrong in planted, table[:0], table.iloc[:, 1:], table.assign(p_value=np.nan):
        with pytest.raises(daif.InputError, match="`table`"):
            daif.pl.volcano(wrong)
