import warnings

import dask.array as da
import mudata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from simulate import no_warning, part, scaled, study, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def cells():
    mdata = study(30, cells=140, visits=2)
    return scaled(mdata, "rna", (mdata.obs["type"] == "t1") & (mdata.obs["condition"] == "treated"), range(60), 3)


def by_sample(mdata, **options):
    return daif.pp.by_sample(mdata, "donor", by="type", **options)


def test_sums_shares_and_columns(cells):
    mdata = part(cells)
    mdata["rna"].obs["sex"] = np.where(mdata.obs["donor"] < "d10", "f", "m")
    mdata.obs.loc[mdata.obs["donor"] == "d00", "age"] = np.nan
    samples, sizes = by_sample(mdata), pd.crosstab(mdata.obs["donor"], mdata.obs["type"])
    assert list(samples.mod) == ["shares", *(f"t{t}_{name}" for name in ("rna", "adt") for t in range(5))]
    assert set(samples.obs) == {"donor", "condition", "batch", "age", "sex"}
    np.testing.assert_array_equal(samples.obs["age"], mdata.obs.groupby("donor")["age"].first())
    np.testing.assert_allclose(samples["shares"].X, sizes.div(sizes.sum(axis=1), axis=0))
    own = mdata.obs["type"] == "t4"
    expected = mdata["adt"].to_df()[own].groupby(mdata.obs["donor"][own]).sum().loc[sizes.index[sizes["t4"] >= 10]]
    assert 10 <= len(expected) < 30 and sp.issparse(samples["t4_adt"].X)
    pd.testing.assert_frame_equal(samples["t4_adt"].to_df(), expected, check_dtype=False, check_names=False)
    assert "t4_adt" not in by_sample(mdata, min_samples=30).mod and by_sample(mdata, min_cells=1)["t4_adt"].n_obs == 30


@pytest.mark.slow
def test_each_block_is_read_once(cells, tmp_path):
    reads, x = [], cells["rna"].X

    def read(block):
        reads.append(len(block))
        return sp.csr_matrix(block)

    lazy = da.from_array(x, (50, -1)).map_blocks(read, meta=sp.csr_matrix((0, 0), dtype=np.float32))
    with_matrices(cells, rna=sp.csr_matrix(x)).write(tmp_path / "cells.h5mu")
    for other in with_matrices(cells, rna=lazy), mudata.read_h5mu(tmp_path / "cells.h5mu", backed="r"):
        assert (by_sample(other)["t0_rna"].X != by_sample(cells)["t0_rna"].X).nnz == 0
    assert sum(reads) == cells.n_obs


def test_other_values_are_averaged_over_the_cells_that_have_them(cells):
    x = np.log1p(cells["adt"].X) - 1
    x[np.random.default_rng(0).random(x.shape) < 0.2] = x[cells.obs["donor"] == "d01", 0] = np.nan
    own, mdata = cells.obs["type"] == "t0", with_matrices(cells, adt=x)
    expected = mdata["adt"].to_df()[own].groupby(cells.obs["donor"][own]).mean()
    np.testing.assert_allclose(by_sample(mdata)["t0_adt"].to_df(), expected, atol=1e-5)


@pytest.mark.slow
def test_new_patients_are_predicted(cells, round_trip):
    is_new = cells.obs["donor"] >= "d22"
    with no_warning():
        warnings.filterwarnings("ignore", ".*no component clear of the noise")
        samples = by_sample(part(cells, is_new.to_numpy() == 0))
        daif.tl.integrate(samples)
        daif.tl.fit_predictor(samples, "condition")
    samples, query = round_trip(samples), part(cells, (is_new & (cells.obs["type"] != "t4")).to_numpy())
    query.obs["type"] = query.obs["type"].astype(str).where(np.arange(query.n_obs) % 50 > 0, "other")
    with pytest.warns(UserWarning, match="'other' are not among"):
        patients = by_sample(query, like=samples)
    assert list(patients["shares"].var_names) == list(samples["shares"].var_names)
    daif.tl.predict(patients, samples)
    assert list(patients.obs["daif_prediction"]) == list(patients.obs["condition"])
    alone = by_sample(part(cells, (cells.obs["donor"] == "d29").to_numpy()), like=samples)
    daif.tl.predict(alone, samples)
    assert list(alone.obs["daif_prediction"]) == ["treated"]


def test_sums_of_peaks_keep_their_size_and_those_of_antibodies_lose_their_depth(cells):
    is_changed = (cells.obs["condition"] == "treated").to_numpy()[:, None] & (np.arange(200) < 60)
    mdata = part(cells, modalities=["adt"])
    mdata.mod["atac"] = AnnData(
        1.0 * (np.random.default_rng(0).random(is_changed.shape) < 0.2 + 0.2 * is_changed), cells.obs[[]]
    )
    samples = by_sample(mdata)
    samples["t0_adt"].X = sp.csr_matrix(sp.diags(np.resize([1, 1, 9, 9], 30) * 1.0) @ samples["t0_adt"].X)
    with pytest.warns(UserWarning, match="'t0_adt' has no component"):
        daif.tl.integrate(samples, modalities=["t0_atac", "t0_adt"])
    assert daif.tl.associate(samples, "condition")["p_value"][0] < 1e-10


def test_tags_are_skipped_and_odd_names_can_be_written(cells, round_trip):
    mdata = part(cells, modalities=["rna"])
    mdata.mod["hto"] = AnnData(
        np.eye(3)[np.arange(cells.n_obs) % 3] * 50, cells.obs[[]], pd.DataFrame(index=["HTO1", "HTO2", "HTO3"])
    )
    mdata.obs["type"] = mdata.obs["type"].cat.rename_categories({"t0": "NK/T"})
    assert list(round_trip(by_sample(mdata)).mod) == ["shares", "NK|T_rna", "t1_rna", "t2_rna", "t3_rna", "t4_rna"]


def test_refusals(cells):
    samples, mdata = by_sample(cells), with_matrices(cells, adt=np.log1p(cells["adt"].X))
    mdata.obs["cell"] = mdata.obs_names
    for message, call in {
        "holds no counts": lambda: by_sample(mdata, like=samples),
        "a result of `by_sample`": lambda: by_sample(mdata, like=mdata),
        "none of the types": lambda: daif.pp.by_sample(mdata, "donor", "visit", like=samples),
        "column of donors": lambda: daif.pp.by_sample(mdata, "cell", "type"),
        "column of labels": lambda: daif.pp.by_sample(mdata, "donor", "cell"),
        "min_cells": lambda: by_sample(mdata, min_cells=0),
    }.items():
        with pytest.raises(daif.InputError, match=message):
            call()


@pytest.mark.parametrize("holes", [0, 0.2])
def test_cells_without_a_mutation_count(cells, holes):
    rng, treated = np.random.default_rng(0), (cells.obs["condition"] == "treated").to_numpy()
    x = (rng.random((cells.n_obs, 2)) < np.where(treated, 0.4, 0.1)[:, None]).astype(np.float32)
    x[rng.random(x.shape) < holes] = np.nan
    mdata = mudata.MuData({"rna": cells["rna"].copy(), "mutations": AnnData(x, cells.obs[[]])})
    mdata.obs[list(cells.obs)] = cells.obs
    own = mdata.obs["type"] == "t0"
    expected = mdata["mutations"].to_df()[own].groupby(mdata.obs["donor"][own]).mean()
    np.testing.assert_allclose(by_sample(mdata)["t0_mutations"].to_df(), expected, atol=1e-6)
    table = daif.tl.compare(mdata, "condition", "donor", "type", modalities="mutations")
    assert table.set_index(["type", "what"])["p_value"]["t0", "mutations"] < 1e-4


def test_cells_in_which_a_rich_assay_failed_do_not_count(cells):
    rng, x = np.random.default_rng(0), np.log1p(cells["adt"].X)
    x[failed := rng.random(cells.n_obs) < 0.3] = 0
    x[rng.random(x.shape) < 0.1] = np.nan
    own, mdata = (cells.obs["type"] == "t0") & ~failed, with_matrices(cells, adt=x)
    expected = mdata["adt"].to_df()[own].groupby(cells.obs["donor"][own]).mean()
    np.testing.assert_allclose(by_sample(mdata, min_cells=1)["t0_adt"].to_df(), expected, atol=1e-5)


def test_a_stray_fraction_leaves_counts_as_sums(cells):
    x = np.minimum(cells["rna"].X, 20)
    expected, x[0, 0] = by_sample(with_matrices(cells, rna=x.copy())), x[0, 0] + 0.25
    with no_warning():
        assert (by_sample(with_matrices(cells, rna=x))["t0_rna"].X != expected["t0_rna"].X).nnz == 0


def test_means_of_what_were_counts_are_warned_of(cells):
    mdata = with_matrices(cells, rna=np.log1p(cells["rna"].X))
    mdata["rna"].layers["counts"] = cells["rna"].X
    with pytest.warns(UserWarning, match="'rna' holds no counts.*PyDESeq2.*`layer={'rna': 'counts'}`"):
        by_sample(mdata)
    assert (by_sample(mdata, layer={"rna": "counts"})["t0_rna"].X != by_sample(cells)["t0_rna"].X).nnz == 0


@pytest.mark.filterwarnings("ignore")
def test_the_result_is_a_mudata_as_its_constructor_makes_it(cells, round_trip):
    samples = by_sample(cells)
    made = mudata.MuData({name: adata.copy() for name, adata in samples.mod.items()})
    for got, expected in (samples[3:20], made[3:20]), (samples.copy(), made), (round_trip(samples), made):
        assert list(got.var_names) == list(expected.var_names) and list(got.obs_names) == list(expected.obs_names)
        for name in made.mod:
            assert got[name].shape == expected[name].shape
            for slot in "obsmap", "varmap", "obsm", "varm":
                assert np.array_equal(np.ravel(getattr(got, slot)[name]), np.ravel(getattr(expected, slot)[name]))
