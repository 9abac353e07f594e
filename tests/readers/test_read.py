"""`daif.read`, and tables beside Cell Ranger's cells."""

import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from scipy.io import mmwrite
from simulate import gaussian

import daif_sc as daif

CODES = ["".join(row) for row in np.random.default_rng(0).choice(list("ACGT"), (200, 16))]
ADT = pd.DataFrame(
    np.random.default_rng(1).poisson(np.repeat([[50], [1]], [20, 180], 0), (200, 4)), CODES, list("abcd")
)


def run(folder, endings=("-1",)):
    (matrix := folder / "filtered_feature_bc_matrix").mkdir()
    mmwrite(matrix / "matrix.mtx", sp.coo_matrix(np.ones((3, 20), int)))
    (matrix / "barcodes.tsv").write_text("".join(f"{c}{endings[i % len(endings)]}\n" for i, c in enumerate(CODES[:20])))
    (matrix / "features.tsv").write_text("".join(f"{gene}\t{gene}\tGene Expression\n" for gene in "xyz"))
    return matrix


def saved(table, path):
    table.to_csv(path)
    return path


@pytest.mark.filterwarnings("ignore:.*left out 'total'")
@pytest.mark.parametrize("ending", ["", "-1", ".1"])
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("is_turned", [False, True])
def test_a_table_is_joined_to_the_called_cells(tmp_path, caplog, ending, place, is_turned):
    table = ADT.rename(lambda code: code + ending).sort_index()
    table.insert(place, "total", table.sum(axis=1))
    obs = saved(pd.DataFrame({"kind": list("ab" * 10)}, CODES[:20]), tmp_path / "cells.csv")
    with caplog.at_level(logging.INFO, "daif_sc"):
        mdata = daif.read(run(tmp_path), adt=saved(table.T if is_turned else table, tmp_path / "t.csv.gz"), obs=obs)
    cells = [f"{code}-1" for code in CODES[:20]]
    assert list(mdata.obs_names) == cells and list(mdata.obs["kind"]) == list("ab" * 10)
    np.testing.assert_array_equal(mdata["adt"].to_df().loc[cells, :], ADT[:20])
    assert mdata["adt"].shape == (20, 4) and "dropped 180" in caplog.text


@pytest.mark.parametrize("above_row_numbers", [None, "", "X", "Unnamed: 0"])
def test_the_barcodes_may_be_the_last_column(tmp_path, above_row_numbers):
    table = ADT.assign(barcode=ADT.index).reset_index(drop=True).rename_axis(above_row_numbers)
    table.to_csv(tmp_path / "t.csv", index=above_row_numbers is not None)
    found = daif.read(run(tmp_path), adt=tmp_path / "t.csv")["adt"].to_df()
    np.testing.assert_array_equal(found.sort_index(axis=1), ADT[:20])


def test_an_unclear_match_is_said(tmp_path):
    matrix = run(tmp_path, ("-1", "-2"))
    with pytest.raises(daif.InputError, match="ambiguous"):
        daif.read(matrix, adt=saved(ADT, tmp_path / "t.csv"))
    with pytest.warns(UserWarning, match="of the wells '1' only"):
        daif.read(matrix, adt=saved(ADT.add_suffix("-1", axis=0), tmp_path / "t.csv"))
    mended = ADT.set_axis([f"{code}-{1 + i % 2}" for i, code in enumerate(CODES)])
    assert daif.read(matrix, adt=saved(mended, tmp_path / "t.csv"))["adt"].n_obs == 20
    with pytest.warns(UserWarning, match="may be of another well"):
        daif.read(matrix, adt=saved(mended.set_axis(mended.index[::-1]), tmp_path / "t.csv"))


def test_cells_that_an_h5ad_lacks_stay(tmp_path):
    AnnData(np.ones((10, 2), "f"), pd.DataFrame(index=[f"{code}-1" for code in CODES[:10]])).write(
        tmp_path / "rna.h5ad"
    )
    assert daif.read(tmp_path / "rna.h5ad", adt=saved(ADT[:20], tmp_path / "t.csv"))["adt"].n_obs == 20


@pytest.mark.parametrize("is_table", [True, False])
def test_antibodies_are_taken_out_of_obsm(tmp_path, is_table):
    adata = AnnData(np.ones((20, 3), "f"), pd.DataFrame(index=CODES[:20]), uns={"protein_names": list("abcd")})
    adata.obsm["X_protein_pca"] = np.full((20, 2), 0.5)
    adata.obsm["protein_expression"] = ADT[:20] if is_table else ADT[:20].to_numpy()
    adata.write(tmp_path / "pbmc.h5ad")
    mdata = daif.read(tmp_path / "pbmc.h5ad")
    assert list(mdata.mod) == ["rna", "adt"] and list(mdata["rna"].obsm) == ["X_protein_pca"]
    assert (mdata["adt"].to_df() == ADT[:20]).all(axis=None)
    assert daif.read(tmp_path / "pbmc.h5ad", adt=saved(ADT[:20] + 1, tmp_path / "t.csv"))["adt"].X.min() > ADT[:20].min(
        axis=None
    )


def test_spatial_runs_name_their_reader(tmp_path):
    for name in "xenium/experiment.xenium", "hd/outs/binned_outputs/x", "visium/spatial/tissue_positions.csv":
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    for name, kind in ("xenium", "Xenium"), ("hd", "Visium HD"):
        with pytest.raises(daif.InputError, match=f"{kind} run.*spatialdata-io"):
            daif.read(tmp_path / name)
    run(tmp_path / "visium")
    with pytest.warns(UserWarning, match="spatial positions"):
        assert daif.read(tmp_path / "visium").n_obs == 20


def test_two_spellings_of_a_sample_are_named(tmp_path):
    table = pd.DataFrame(np.eye(6, 3), [f"patient {i:03}" for i in range(6)], list("xyz"))
    other = table.rename({"patient 001": "Patient_1", "patient 002": "patient 020"}).add_prefix("b")
    with pytest.warns(
        UserWarning, match="'a' lacks 2 .* 1 names differ only in spelling: 'patient 001' and 'Patient_1'"
    ):
        daif.read(a=saved(table, tmp_path / "a.csv"), b=saved(other, tmp_path / "b.csv"))
    with pytest.warns(UserWarning, match="no row for 2 .*'patient 001' and 'Patient_1'"):
        daif.read(tmp_path / "a.csv", obs=tmp_path / "b.csv")


def test_advice_is_in_python_and_works(tmp_path):
    path = saved(pd.DataFrame(np.eye(3), list("abc"), list("xyz")), tmp_path / "t.csv")
    with pytest.raises(daif.InputError, match=r"`samples_in=\{'t': 'columns'\}`"):
        daif.read(path)
    assert list(daif.read(path, samples_in={"t": "columns"}).obs_names) == list("xyz")
    gaussian(20).write(tmp_path / "all.h5mu")
    assert daif.read(tmp_path / "all.h5mu", backed=True)["a"].X[:2].shape == (2, 80)
    for options, cause in ({"decimal": ","}, "one of"), ({"encoding": "x"}, "no encoding"), ({"adt": 3}, "a path"):
        with pytest.raises(daif.InputError, match=cause):
            daif.read(path, **options)
    with pytest.raises(daif.InputError, match="at least one file"):
        daif.read()
