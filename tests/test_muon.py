"""A notebook as muon's tutorials have it: filter, normalise, integrate, cluster, plot and save."""

import numpy as np
import pytest
import scanpy as sc
from simulate import agreement, part
from sklearn.metrics import normalized_mutual_info_score

import daif_sc as daif


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_muon_workflow(tmp_path):
    import muon as mu

    mdata = daif.datasets.teaseq_like(700, n_genes=600, n_peaks=3000, n_proteins=20)
    rna, atac, adt = mdata.mod.values()
    mu.pp.filter_obs(rna, np.ravel(rna.X.sum(1)) > np.quantile(np.ravel(rna.X.sum(1)), 0.1))
    mu.pp.filter_var(atac, np.ravel(atac.X.sum(0)) > 5)
    mdata.update()
    mu.pp.intersect_obs(mdata)
    sc.pp.normalize_total(rna)
    sc.pp.log1p(rna)
    sc.pp.highly_variable_genes(rna, n_top_genes=400)
    mu.atac.pp.tfidf(atac)
    mu.prot.pp.clr(adt)

    daif.tl.integrate(mdata)
    assert mdata.n_obs < 700
    assert f"{rna.var['highly_variable'].sum()} of 600 features" in mdata.uns["daif"]["decisions"][0]
    sc.pp.neighbors(mdata, use_rep="X_daif")
    sc.tl.leiden(mdata, flavor="igraph", n_iterations=2)
    assert normalized_mutual_info_score(mdata.obs["cell_type"], mdata.obs["leiden"]) > 0.8
    assert len(mu.pl.embedding(mdata, "X_daif", color="leiden", show=False).collections[0].get_offsets()) == mdata.n_obs

    daif.tl.fit_predictor(mdata, "cell_type")
    mu.pp.filter_obs(mdata, np.arange(mdata.n_obs) % 2 == 0)
    mu.write(str(tmp_path / "study.h5mu"), mdata)
    stored = mu.read(str(tmp_path / "study.h5mu"))
    assert agreement(stored.obsm["X_daif"], stored.obs["cell_type"], count=3) > 0.85
    query = daif.tl.predict(part(stored), stored, copy=True)
    assert np.mean(query.obs["daif_prediction"].astype(str) == query.obs["cell_type"].astype(str)) > 0.95
