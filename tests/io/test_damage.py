"""A sparse matrix whose arrays contradict its shape is refused before any compiled loop reads it."""

import anndata as ad
import h5py
import mudata
import pytest
from simulate import cite

import daif_sc as daif

DAMAGE = [("indices", 7, 300), ("indices", 7, -1), ("indptr", 5, 0), ("indptr", 5, 10**8)]


@pytest.mark.slow
@pytest.mark.parametrize(("array", "at", "value"), DAMAGE)
@pytest.mark.parametrize("storage", ["csr", "csc"])
def test_in_memory(storage, array, at, value):
    mdata = cite(100, depth=100)
    reference = daif.tl.integrate(mdata, copy=True)
    mdata["rna"].X = mdata["rna"].X.asformat(storage)
    getattr(mdata["rna"].X, array)[at] = value
    calls = daif.tl.integrate, daif.pp.filter_missing, lambda own: daif.tl.project(own, reference)
    for call in *calls, lambda own: daif.pp.pop_feature(own, "rna3"):
        with pytest.raises(daif.InputError, match="'rna' is damaged"):
            call(mdata)


@pytest.mark.slow
@pytest.mark.parametrize(("array", "at", "value"), DAMAGE)
@pytest.mark.parametrize("way", ["backed", "dask"])
def test_on_disk(tmp_path, way, array, at, value):
    mdata = cite(100, depth=100)
    reference = daif.tl.integrate(mdata, copy=True)
    mdata.write(path := tmp_path / "data.h5mu")
    with h5py.File(path, "r+") as file:
        file["mod/rna/X"][array][at] = value
    with h5py.File(path) as file:
        if way == "dask":
            mdata["rna"].X = ad.experimental.read_elem_lazy(file["mod/rna/X"], chunks=(50, 300))
        else:
            mdata = mudata.read_h5mu(path, backed="r")
        for call in daif.tl.integrate, lambda own: daif.tl.project(own, reference):
            with pytest.raises(daif.InputError, match="'rna' is damaged"):
                call(mdata)


def test_a_dask_chunk_of_another_shape_than_declared():
    da, mdata = pytest.importorskip("dask.array"), cite(100, depth=100)
    mdata["rna"].X = da.from_array(mdata["rna"].X, (50, 300), asarray=False).map_blocks(lambda own: own[:, :-1])
    with pytest.raises(daif.InputError, match="declared as"):
        daif.tl.integrate(mdata)
