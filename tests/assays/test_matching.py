import anndata as ad
import numpy as np
import pytest
from mudata import MuData
from simulate import cite, embedding, no_warning, part, projected

import daif_sc as daif

GENES, IDS = [f"Gene-{j}" for j in range(300)], [f"ENSG{j:011}" for j in range(300)]


def peaks(form="chr{}:{}-{}", shift=0):
    return [form.format(j % 3 + 1, 5000 * j + 1000 + shift, 5000 * j + 1500 + shift) for j in range(300)]


def named(names, name="rna", **var):
    adata = cite(200)["rna"]
    adata.var_names = names
    adata.var = adata.var.assign(**var)
    return MuData({name: adata})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs", "how"),
    [
        (named(GENES), named([name.upper() for name in GENES]), "only in form"),
        (named(GENES), named([name.replace("-", ".") + "_TotalSeqB" for name in GENES]), "only in form"),
        (named(IDS), named([f"{name}.4" for name in IDS]), "only in form"),
        (named(IDS), named(GENES, gene_ids=IDS), "by their IDs"),
        (named(GENES, gene_ids=IDS), named(IDS), "by their IDs"),
        (named(GENES), named(IDS, feature_name=GENES), "only in form"),
        (named(peaks(), "atac"), named(peaks("chr{}-{}-{}"), "atac"), "only in form"),
        (named(peaks(), "atac"), named(peaks("{}_{}_{}"), "atac"), "only in form"),
        (named(peaks(), "atac"), named(peaks(shift=120), "atac"), "by overlap"),
    ],
)
def test_names_in_another_form_are_matched(ours, theirs, how, round_trip):
    reference = round_trip(daif.tl.integrate(ours, copy=True))
    reversed_ = MuData({name: adata[:, ::-1].copy() for name, adata in theirs.mod.items()})
    with pytest.warns(UserWarning, match=how):
        np.testing.assert_allclose(projected(reversed_, reference), projected(ours, reference), atol=1e-4)


def test_an_ambiguous_name_is_not_matched():
    reference, query = daif.tl.integrate(named(GENES), copy=True), named(["GENE-0", "gene-0", *GENES[2:]])
    with no_warning():
        daif.tl.project(query, reference)
    assert query.uns["daif"]["projection"]["overlap"]["rna"] == pytest.approx(298 / 300, abs=1e-3)


def test_peaks_elsewhere_are_to_be_recounted():
    reference = daif.tl.integrate(named(peaks(), "atac"), copy=True)
    with pytest.raises(ValueError, match="recount") as caught:
        projected(named(peaks(shift=2000), "atac"), reference)
    assert "Rename" not in str(caught.value)


@pytest.mark.slow
def test_peaks_called_for_each_sample_draw_a_warning_and_sliding_windows_do_not():
    first, second = (named(peaks(shift=shift), "atac")["atac"] for shift in (0, 7))
    with pytest.warns(UserWarning, match="called for each sample"):
        embedding(MuData({"atac": ad.concat([first[:100], second[100:]], join="outer")}))
    with no_warning():
        embedding(part(named([f"chr1:{250 * j}-{250 * j + 500}" for j in range(300)], "atac")))
