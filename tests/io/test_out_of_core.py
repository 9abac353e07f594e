"""Backed files and dask arrays go through the same core as data in memory."""

import errno
import io
import os
import pkgutil
import tempfile
import time

import anndata as ad
import mudata
import numpy as np
import pytest
from simulate import cite, difference, part, study

import daif_sc as daif
from daif_sc.core.data import chunks

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


def fresh():
    mdata = cite(600, depth=200)
    mdata.obs["y"] = np.log1p(mdata["adt"].X[:, 0])
    return mdata


def run(mdata, query):
    daif.tl.integrate(mdata)
    daif.tl.fit_predictor(mdata, "y")
    daif.tl.predict(query, mdata)
    return mdata.obsm["X_daif"], query.obsm["X_daif"], query.obs["daif_prediction"].to_numpy()


@pytest.fixture(scope="module")
def expected():
    return run(fresh(), fresh())


def check(found, expected):
    assert all(isinstance(array, np.ndarray) for array in found)
    assert max(difference(*pair) for pair in zip(found, expected, strict=True)) < 1e-3


def lazy(tmp_path, suffix):
    """As anndata's lazy reader gives it: sparse chunks for RNA, dense ones for the antibodies."""
    mdata = fresh()
    for name, adata in mdata.mod.items():
        path = tmp_path / f"{name}.{suffix}"
        if not path.exists():
            adata.write_zarr(path) if suffix == "zarr" else adata.write_h5ad(path)
        store = __import__("zarr").open(path, mode="r") if suffix == "zarr" else __import__("h5py").File(path)
        adata.X = ad.experimental.read_elem_lazy(store["X"], chunks=(200, adata.n_vars))
    return mdata


@pytest.mark.slow
def test_a_backed_file_is_streamed_and_not_changed(tmp_path, expected, monkeypatch):
    path = tmp_path / "data.h5mu"
    fresh().write(path)
    before, heights, as_block = path.read_bytes(), [], chunks.as_block
    monkeypatch.setattr(chunks, "MAX_BLOCK_ROWS", 100)
    monkeypatch.setattr(chunks, "as_block", lambda x: heights.append(x.shape[0]) or as_block(x))
    backed = mudata.read_h5mu(path, backed=True)
    check(run(backed, mudata.read_h5mu(path, backed=True)), expected)
    assert max(heights) == 100
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="backed on disk"):
        daif.tl.integrate(backed, copy=True)


@pytest.fixture
def backed(tmp_path, monkeypatch):
    """A backed file, an empty `TMPDIR`, and the list of temporary files that are opened."""
    fresh().write(tmp_path / "data.h5mu")
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **how: opened.append((how["dir"], make(**how))) or opened[-1][1]
    )
    return mudata.read_h5mu(tmp_path / "data.h5mu", backed=True), folder, opened


def test_a_backed_file_is_read_a_few_times_and_leaves_nothing_behind(backed, monkeypatch):
    (mdata, folder, opened), widths, as_block = backed, [], chunks.as_block
    monkeypatch.setattr(chunks, "as_block", lambda x: widths.append(x.shape[1]) or as_block(x))
    daif.tl.integrate(mdata)
    assert widths.count(mdata["rna"].n_vars) == 3
    assert {(place, file.closed) for place, file in opened} == {(str(folder), True)}
    assert not list(folder.iterdir())


@pytest.mark.parametrize("fault", ["full", "absent"])
def test_without_room_for_a_temporary_file_the_input_is_read_again(backed, expected, monkeypatch, caplog, fault):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "full":
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **how: Full())
    else:
        backed[1].rmdir()
    daif.tl.integrate(backed[0])
    assert difference(backed[0].obsm["X_daif"], expected[0]) < 1e-3
    assert caplog.text.count("No temporary file") == 2


def test_dask_keeps_the_normalised_chunks():
    mdata, reads = fresh(), []
    x = da.from_array(mdata["rna"].X, chunks=(600, -1), asarray=False)
    mdata["rna"].X = x.map_blocks(lambda chunk: reads.append(1) or chunk, meta=x._meta)
    daif.tl.integrate(mdata)
    assert len(reads) == 3


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "h5ad"])
def test_lazy_arrays_on_the_default_scheduler(tmp_path, expected, suffix):
    mdata = lazy(tmp_path, suffix)
    check(run(mdata, lazy(tmp_path, suffix)), expected)
    assert isinstance(mdata["rna"].X, da.Array)


@pytest.mark.slow
def test_batches_and_gaps_in_dask():
    def embed(store):
        mdata = part(cite(300, batch=np.arange(300) % 2))
        mdata["adt"].X[::7, 2] = np.nan
        for adata in mdata.mod.values():
            adata.X = store(adata.X)
        daif.tl.integrate(mdata, batch_key="batch")
        return mdata.obsm["X_daif"]

    assert difference(embed(lambda x: da.from_array(x, chunks=(160, -1), asarray=False)), embed(lambda x: x)) < 1e-3


def refusing(client, function):
    module, name = function.__module__, function.__name__

    def on_a_worker(*arguments):
        assert os.getpid() != client
        return pkgutil.resolve_name(f"{module}.{name}")(*arguments)

    return on_a_worker


@pytest.mark.slow
def test_a_cluster_of_two_processes_of_which_one_dies(tmp_path, expected, monkeypatch):
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    monkeypatch.setattr("daif_sc.core.mixture.evidence.CELLS_AT_ONCE", 250)
    monkeypatch.setattr("daif_sc.core.novelty.MAX_POOL", 200)
    for name in "core.amp._posterior", "core.novelty._beside_pool", "prediction.predicting._predict":
        monkeypatch.setattr(f"daif_sc.{name}", refusing(os.getpid(), pkgutil.resolve_name(f"daif_sc.{name}")))
    marker = tmp_path / "died"

    def fragile(chunk, block_id=None):
        """Ends its worker once, in the middle of the fit. The nanny then restarts it."""
        if block_id == (1, 0):
            with (tmp_path / "reads").open("a") as reads:
                reads.write("x")
            if (tmp_path / "reads").stat().st_size == 3:
                marker.touch()
                os._exit(1)
        return chunk

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        mdata = lazy(tmp_path, "zarr")
        mdata["rna"].X = mdata["rna"].X.map_blocks(fragile, meta=mdata["rna"].X._meta)
        check(run(mdata, lazy(tmp_path, "zarr")), expected)
        assert marker.exists()
        for _ in range(300):
            if len(after := set(client.run(os.getpid).values())) == 2:
                break
            time.sleep(0.2)
        assert len(after - before) == 1


def test_a_lazy_matrix_stored_by_columns_is_loaded_with_a_warning(tmp_path, expected):
    mdata = fresh()
    ad.AnnData(mdata["rna"].X.tocsc()).write_zarr(tmp_path / "rna.zarr")
    mdata["rna"].X = ad.experimental.read_elem_lazy(__import__("zarr").open(tmp_path / "rna.zarr", mode="r")["X"])
    with pytest.warns(UserWarning, match="stored by columns"):
        daif.tl.integrate(mdata)
    assert difference(mdata.obsm["X_daif"], expected[0]) < 1e-3


@pytest.mark.slow
def test_a_lazy_reduction_is_computed_once_a_pass():
    def reads_of_a_chunk(n_chunks):
        mdata, reads = part(study(cells=60), modalities=["adt"]), []
        x = mdata["adt"].X
        x = da.from_array(x, (-(-len(x) // n_chunks), -1)).map_blocks(lambda own: reads.append(1) or own, meta=x[:0])
        mdata["adt"].X = (x - x.mean(0)) / x.std(0)
        table = daif.tl.compare(mdata, "condition", "donor", "type")
        return len(reads) / x.numblocks[0], table["p_value"]

    (few, expected), (many, found) = reads_of_a_chunk(2), reads_of_a_chunk(200)
    assert many == few
    np.testing.assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("is_adaptive", [False, True])
def test_a_cluster_that_has_no_worker_yet(expected, monkeypatch, is_adaptive):
    """Either it starts one when it gets work, or the user has chosen dask's threads."""
    monkeypatch.setattr("daif_sc.core.mixture.evidence.CELLS_AT_ONCE", 250)
    monkeypatch.setattr(distributed.Client, "nthreads", lambda *_: {})
    mdata, options = fresh(), {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    mdata["adt"].X = da.from_array(mdata["adt"].X, (300, -1))
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster, distributed.Client(cluster):
        if is_adaptive:
            cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1000)
        with dask.config.set({} if is_adaptive else {"scheduler": "threads"}):
            daif.tl.integrate(mdata)
    assert difference(mdata.obsm["X_daif"], expected[0]) < 1e-3
