import mudata
import numpy as np
import pandas as pd
import pytest
from simulate import counts, part

from daif_sc.cli import main


@pytest.mark.slow
def test_several_keys_a_covariate_and_novelty(tmp_path):
    rng = np.random.default_rng(0)
    types, batch = rng.integers(5, size=900), np.arange(900) % 3
    mdata = counts(types, batch=batch)
    mdata.obs["lane"], mdata.obs["mito"] = rng.integers(2, size=900), rng.random(900)
    part(mdata, (batch < 2) & (types < 4)).write(tmp_path / "in.h5mu")
    part(mdata, batch == 2).write(tmp_path / "query.h5mu")
    given, reference, query, out = (str(tmp_path / name) for name in ("in.h5mu", "ref.h5mu", "query.h5mu", "out.csv"))
    terms = ["--batch-key", "batch", "--batch-key", "lane", "--remove-covariates", "mito"]
    assert main(["integrate", given, "-o", reference, *terms, "--target", "type"]) == 0
    decisions = " ".join(mudata.read_h5mu(reference).uns["daif"]["decisions"])
    assert all(f"'{name}'" in decisions for name in ("batch", "lane", "mito"))
    assert main(["predict", query, "--reference", reference, "-o", out]) == 0
    table, is_new = pd.read_csv(out), types[batch == 2] == 4
    assert np.mean(table["daif_is_novel"] == is_new) > 0.9
    assert np.mean((table["daif_prediction"] == mdata.obs["type"][batch == 2].to_numpy())[~is_new]) > 0.97
