import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mudata
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("DAIF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DAIF_DATA does not name a folder of real data")
    return Path(folder)


@pytest.fixture(scope="session")
def cache():
    folder = Path(os.environ.get("DAIF_CACHE", "none"))
    if not all((folder / name).exists() for name in ("train_rna.h5", "liu_demo.h5ad")):
        pytest.skip("DAIF_CACHE does not hold the real data sets, and the tests download nothing")


@pytest.fixture
def round_trip(tmp_path):
    def write_and_read(mdata):
        mdata.write(tmp_path / "round_trip.h5mu")
        return mudata.read_h5mu(tmp_path / "round_trip.h5mu")

    return write_and_read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
