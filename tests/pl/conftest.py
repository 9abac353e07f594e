from __future__ import annotations

import warnings

import matplotlib
import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import daif_sc as daif
from daif_sc.io.container import assemble
from daif_sc.pl import _embedding

matplotlib.use("Agg")

N_CELLS = 150


def simulate(sources: dict[str, int | None], cells: dict[str, slice] | None = None) -> mudata.MuData:
    """Modalities with the same source share two factors, and one without a source is noise."""
    rng = np.random.default_rng(0)
    types = rng.integers(0, 3, (4, N_CELLS))
    factors = 2 * np.array([[1, 0], [-1, 1], [0, -1]])[types] + 0.3 * rng.standard_normal((4, N_CELLS, 2))
    obs, modalities = pd.DataFrame(index=[f"cell{i}" for i in range(N_CELLS)]), {}
    for name, source in sources.items():
        x = rng.standard_normal((N_CELLS, 70))
        if source is not None:
            x += 0.5 * factors[source] @ rng.standard_normal((2, 70))
        adata = AnnData(x, obs.copy(), pd.DataFrame(index=[f"{name}{j}" for j in range(70)]))
        modalities[name] = adata[(cells or {}).get(name, slice(None))].copy()
    mdata = assemble(modalities)
    columns = {
        "type": pd.Categorical.from_codes(types[0], ["T", "B", "NK"]),
        "y": factors[0, :, 0] + 0.5 * rng.standard_normal(N_CELLS),
        "time": np.ceil(20 * rng.exponential(np.exp(-0.5 * factors[0, :, 0]))),
        "event": rng.random(N_CELLS) < 0.7,
    }
    for name, values in columns.items():
        mdata.obs[name] = pd.Series(values, index=obs.index)
    return mdata


@pytest.fixture(name="simulate", scope="session")
def simulate_fixture():
    return simulate


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """Clusters {a, b} and {c}, a modality that is left out, and a prediction of each kind; read back from a file."""
    mdata = simulate({"a": 0, "c": 1, "b": 0, "noise": None}, {"c": slice(30, None)})
    with pytest.warns(UserWarning, match="left out"):
        daif.tl.integrate(mdata, rank=2, prior="tied")
    for name, target in {"prediction": "y", "label": "type", "risk": ("time", "event")}.items():
        daif.tl.fit_predictor(mdata, target, name=name)
        daif.tl.predict(mdata, name=name)
    path = tmp_path_factory.mktemp("pl") / "fitted.h5mu"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        mdata.write(path)
        return mudata.read_h5mu(path)


@pytest.fixture
def mdata(fitted):
    return fitted.copy()


@pytest.fixture
def layouts(monkeypatch):
    """Stands in for UMAP with the first two factors, and lists the factors that it was given."""
    calls = []

    def layout(factors):
        calls.append(factors)
        return factors[:, :2]

    monkeypatch.setattr(_embedding, "_layout", layout)
    return calls
