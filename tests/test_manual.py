"""The code of the README and of the page for newcomers runs as it is written."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import scanpy as sc
from simulate import build

import daif_sc as daif

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/coming_from.md"])
def test_every_block_of_python_runs(page, tmp_path, monkeypatch):
    if not Path(os.environ.get("DAIF_CACHE", tmp_path), "train_rna.h5").exists():  # The tests download nothing.
        monkeypatch.setattr(daif.datasets, "teaseq", lambda: daif.datasets.teaseq_like(800, n_peaks=2000))
    monkeypatch.chdir(tmp_path)
    blocks, scope = re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8")), {}
    for block in blocks:
        exec(block, scope)
    assert "X_daif" in scope["mdata"].obsm


@pytest.mark.slow
def test_scanpy_finds_neighbours_among_many_cells():
    """From 8,192 cells on it searches approximately, which fails between some versions of scanpy and pynndescent."""
    mdata = build(a=np.zeros((8200, 1), "f"))
    mdata.obsm["X_daif"] = np.random.default_rng(0).standard_normal((8200, 5), "f")
    sc.pp.neighbors(mdata, use_rep="X_daif")
    assert mdata.obsp["distances"].nnz >= 14 * 8200
