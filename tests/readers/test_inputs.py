import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from scipy.io import mmwrite

from daif_sc.readers.hdf5 import closing
from daif_sc.readers.inputs import Input, locate, read_inputs
from daif_sc.runtime.errors import InputError

COUNTS = np.arange(15).reshape(3, 5)
CELLS = ["AA-1", "AC-1", "AG-1"]
FEATURES = ["NA", "CD4", "CD4", "CD4", "chr1:100-200"]
TYPES = ["Gene Expression"] * 3 + ["Antibody Capture", "Peaks"]


def write_folder(folder, prefix=""):
    folder.mkdir(parents=True)
    mmwrite(folder / f"{prefix}matrix.mtx", sp.coo_matrix(COUNTS.T))
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(CELLS))
    rows = [f"id{j}\t{name}\t{kind}\n" for j, (name, kind) in enumerate(zip(FEATURES, TYPES, strict=True))]
    (folder / f"{prefix}features.tsv").write_text("".join(rows))
    return folder


def geo_folder(root):
    return write_folder(root / "geo", "GSM1_")


def run_folder(root):
    for path in list(write_folder(root / "run/outs/filtered_feature_bc_matrix").iterdir()):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return root / "run"


def h5(root):
    x = sp.csr_matrix(COUNTS, dtype=np.int32)
    texts = {"barcodes": CELLS, "features/name": FEATURES, "features/id": list("abcde"), "features/feature_type": TYPES}
    with h5py.File(root / "matrix.h5", "w") as file:
        for name, values in {"data": x.data, "indices": x.indices, "indptr": x.indptr, "shape": [5, 3]}.items():
            file[f"matrix/{name}"] = values
        for name, values in texts.items():
            file[f"matrix/{name}"] = np.array(values, "S")
    return root / "matrix.h5"


def h5ad(root):
    var = pd.DataFrame({"feature_types": TYPES}, FEATURES)
    AnnData(sp.csr_matrix(COUNTS), pd.DataFrame(index=CELLS), var).write_h5ad(root / "all.h5ad")
    return root / "all.h5ad"


@pytest.mark.filterwarnings("ignore:.*names are not unique", "ignore:Cannot join columns")
@pytest.mark.parametrize("write", [geo_folder, run_folder, h5, h5ad])
def test_feature_types_become_the_same_modalities(tmp_path, write):
    with closing(read_inputs([Input(None, write(tmp_path))])) as mdata:
        assert list(mdata.obs_names) == CELLS
        assert {name: list(adata.var_names) for name, adata in mdata.mod.items()} == {
            "rna": ["NA", "CD4", "CD4-1"],
            "adt": ["CD4"],
            "atac": ["chr1:100-200"],
        }
        np.testing.assert_array_equal(np.hstack([adata.X.toarray() for adata in mdata.mod.values()]), COUNTS)


def test_a_folder_with_a_short_list_is_refused(tmp_path):
    folder = geo_folder(tmp_path)
    (folder / "GSM1_barcodes.tsv").write_text("AA-1\n")
    with pytest.raises(ValueError, match=r"3 cells.*lists 1"), read_inputs([Input(None, folder)]):
        pass


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_categorical_feature_names_are_numbered(tmp_path):
    AnnData(np.eye(2), var=pd.DataFrame(index=pd.CategoricalIndex(["a", "a"]))).write_h5ad(tmp_path / "rna.h5ad")
    with closing(read_inputs([Input(None, tmp_path / "rna.h5ad")])) as mdata:
        assert list(mdata["rna"].var_names) == ["a", "a-1"]


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_positions_out_of_range_are_refused(tmp_path):
    with h5py.File(path := h5(tmp_path), "r+") as file:
        file["matrix/indices"][0] = 10**9
    with pytest.raises(InputError, match=r"matrix\.h5 cannot be read"), read_inputs([Input(None, path)]):
        pass


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_a_repeated_barcode_is_refused(tmp_path):
    folder = geo_folder(tmp_path)
    (folder / "GSM1_barcodes.tsv").write_text("AA-1\nAC-1\nAA-1\n")
    with pytest.raises(InputError, match=r"duplicate cell names \('AA-1'\)"), read_inputs([Input(None, folder)]):
        pass


def test_names_of_modalities(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("k=1").mkdir()
    Path("k=1/rna.v2.CSV.gz").touch()
    assert locate("k=1/rna.v2.CSV.gz").modality == "rna.v2"
    assert locate("genes=k=1/rna.v2.CSV.gz") == ("genes", Path("k=1/rna.v2.CSV.gz"))


def test_a_real_folder_reads_as_in_scanpy(data_folder):
    import scanpy as sc

    folder = data_folder / "10x_pbmc10k_protein_mtx"
    expected = sc.read_10x_mtx(folder, gex_only=False)
    with closing(read_inputs([Input(None, folder)])) as mdata:
        assert {name: adata.shape for name, adata in mdata.mod.items()} == {"rna": (1024, 100), "adt": (1024, 17)}
        for adata in mdata.mod.values():
            np.testing.assert_array_equal(adata.X.toarray(), expected[adata.obs_names, adata.var_names].X.toarray())
