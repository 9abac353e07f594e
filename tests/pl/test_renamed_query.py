import numpy as np
from mudata import MuData
from simulate import cite, part

import daif_sc as daif


def test_a_modality_that_the_query_names_otherwise_can_be_drawn():
    mdata = cite(200)
    reference, same = daif.tl.integrate(part(mdata, slice(140)), copy=True), part(mdata, slice(140, None))
    renamed = MuData({"rna": same["rna"].copy(), "prot": same["adt"].copy()})
    for query in same, renamed:
        daif.tl.project(query, reference)
        daif.pl.umap(query, modality="adt", reference=reference, show=False)
    np.testing.assert_array_equal(*(own.obsm["X_daif_umap_reference"] for own in (same["adt"], renamed["prot"])))
