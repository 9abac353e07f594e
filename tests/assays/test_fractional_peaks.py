import numpy as np
import pytest
from simulate import build, counts

import daif_sc as daif


@pytest.mark.parametrize(("name", "assay"), [("chr1:{0}000-{0}500", "atac"), ("gene{0}", "rna")])
def test_fractional_counts_go_by_their_features_names(name, assay):
    x = counts(np.arange(200) % 4, genes=1200)["rna"].X.astype(float)
    x.data *= np.random.default_rng(0).uniform(0.8, 1, x.nnz)
    mdata = build(table=x)
    mdata["table"].var_names = [name.format(j + 1) for j in range(x.shape[1])]
    daif.tl.integrate(mdata)
    assert mdata.uns["daif"]["decisions"][0].startswith(f"table: {assay} recipe")
