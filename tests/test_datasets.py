import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import mudata
import numpy as np
import pytest

import daif_sc as daif
from daif_sc.datasets import _fetching

CONTENT = b"some cells"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "served/repository").mkdir(parents=True)
    (tmp_path / "served/repository/cells.h5").write_bytes(CONTENT)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")) as own:
        threading.Thread(target=own.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(_fetching, "HOST", f"http://127.0.0.1:{own.server_port}")
        monkeypatch.setenv("DAIF_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield own
        own.shutdown()


def test_a_file_is_fetched_once_with_a_progress_bar(server, tmp_path, capsys):
    path = _fetching.fetch("repository/cells.h5", SHA256)
    assert path == tmp_path / "cache/cells.h5"
    assert path.read_bytes() == CONTENT and "100%" in capsys.readouterr().err
    path.write_bytes(b"damaged")
    assert _fetching.fetch("repository/cells.h5", SHA256).read_bytes() == CONTENT
    (tmp_path / "served/repository/cells.h5").unlink()
    assert _fetching.fetch("repository/cells.h5", SHA256).read_bytes() == CONTENT


def test_other_bytes_are_refused_and_not_kept(server, tmp_path):
    with pytest.raises(OSError, match="another checksum"):
        _fetching.fetch("repository/cells.h5", "0" * 64)
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("load", "name"), [(daif.datasets.teaseq, "train_rna.h5"), (daif.datasets.covid, "liu_demo.h5ad")]
)
def test_without_a_network_the_error_says_which_file_to_put_where(server, tmp_path, load, name):
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=f"Download http.*/{name} .* save it as {tmp_path / 'cache' / name}"):
        load()


@pytest.mark.slow
@pytest.mark.usefixtures("cache")
@pytest.mark.parametrize(
    ("load", "name"), [(daif.datasets.teaseq, "teaseq_rna_adt"), (daif.datasets.covid, "cite_covid_donors")]
)
def test_the_sets_are_those_of_the_benchmarks(data_folder, round_trip, load, name):
    mdata, expected = round_trip(load()), mudata.read_h5mu(data_folder / f"{name}.h5mu")
    assert "et al." in mdata.uns["credit"]
    for column in expected.obs:
        assert list(mdata.obs[column]) == list(expected.obs[column])
    for key, adata in expected.mod.items():
        np.testing.assert_array_equal(mdata[key].to_df(), adata.to_df())
        assert list(mdata[key].var_names) == list(adata.var_names)
