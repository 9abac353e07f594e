import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from simulate import multiome

import daif_sc as daif
from daif_sc.stats.links import link_p_values


@pytest.fixture(scope="module")
def study():
    mdata, genes = multiome(1000, n_genes=300, reads=400)
    daif.tl.integrate(mdata)
    return mdata, genes, daif.pp.pair_features(mdata, genes)


def links(mdata, pairs, **options):
    return daif.tl.links(mdata, "rna", "atac", pairs=pairs, **options)


def test_the_peaks_that_follow_their_gene_are_found(study):
    mdata, _, pairs = study
    table = links(mdata, pairs)
    assert list(table.columns) == ["rna", "atac", "distance", "score", "p_value", "p_adjusted"]
    assert len(table) == len(pairs) > 1000 and table["p_value"].is_monotonic_increasing
    is_true, is_found = table["distance"] < 10_000, table["p_adjusted"] < 0.1
    assert is_found[is_true].mean() > 0.9 and is_true[is_found].mean() > 0.88
    pd.testing.assert_frame_equal(links(mdata, pairs, n_top=5), table[:5])
    pd.testing.assert_frame_equal(daif.tl.links(mdata, "atac", "rna", pairs=pairs)[table.columns], table)
    one = links(mdata, pairs, features={"rna": "rna3"})
    np.testing.assert_allclose(one["p_value"], table.loc[table["rna"] == "rna3", "p_value"])


def test_p_values_are_uniform_for_common_and_rare_peaks_alike():
    rng = np.random.default_rng(0)
    counts, kinds = rng.lognormal(size=6000), rng.normal(size=(5, 12))
    genes = kinds[rng.integers(5, size=800)] + 0.3 * rng.normal(size=(800, 12))
    peaks = kinds[rng.integers(5, size=6000)] * np.sqrt(counts)[:, None] + rng.normal(size=(6000, 12))
    pairs = np.column_stack([rng.integers(size, size=400_000) for size in (800, 6000)])
    p = link_p_values(genes, peaks, counts, pairs)
    for own in np.array_split(p[np.argsort(counts[pairs[:, 1]])], 4):
        for level in 0.5, 0.05, 5e-4:
            assert abs(np.mean(own <= level) / level - 1) < 0.05 + 3 / np.sqrt(level * len(own))


@pytest.mark.parametrize("cause", ["batch", "depth"])
def test_what_batches_or_depth_do_to_both_is_no_link(cause):
    mdata, genes = multiome(1000, n_genes=300, reads=400)
    rng, is_hit = np.random.default_rng(1), np.arange(1000) % 2
    for name, features in ("rna", np.arange(20)), ("atac", np.arange(80)):
        x = mdata[name].X.toarray()
        x[:, features] += rng.poisson(is_hit[:, None] * {"rna": 8, "atac": 1}[name], (1000, len(features)))
        mdata[name].X = sp.csr_matrix(
            x if cause == "batch" else rng.binomial(x.astype(int), 0.2 + 0.8 * is_hit[:, None])
        )
    mdata.obs["batch"] = is_hit.astype(str)
    daif.tl.integrate(mdata, batch_key="batch" if cause == "batch" else None)
    table = links(mdata, daif.pp.pair_features(mdata, genes[:20]).query("distance > 10_000"))
    assert np.mean(table["p_value"] < 0.02) <= 0.1


def test_any_peak_can_be_asked_about_in_any_cells(study):
    mdata, _, pairs = study
    mdata = mdata.copy()
    mdata["atac"].var["highly_variable"] = np.arange(mdata["atac"].n_vars) >= 4
    mdata["atac"].X = mdata["atac"].X.multiply(np.arange(mdata["atac"].n_vars) != 3).tocsr()
    daif.tl.integrate(mdata)
    table = links(mdata, pairs).set_index("atac").loc[mdata["atac"].var_names[:4]]
    assert (table["p_adjusted"].iloc[:2] < 0.1).all() and table["p_value"].isna().tolist() == [False] * 3 + [True]
    some = mdata[mdata.obs["type"].isin(["t1", "t2"])].copy()
    inside, cut = (
        own.sort_values("atac")["score"]
        for own in (links(mdata, pairs, within={"type": ["t1", "t2"]}), links(some, pairs))
    )
    np.testing.assert_allclose(inside, cut, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pairs": [("a", "b")]}, "must be a table"),
        ({"pairs": pd.DataFrame({"gene": ["a"], "atac": ["b"]})}, "a column of features for each"),
        ({"pairs": pd.DataFrame({"rna": ["x"], "atac": ["y"]})}, "are not in 'rna'"),
        ({"within": {"type": "t9"}}, "has no label 't9'"),
        ({"within": "t1"}, "must be a dict"),
    ],
)
def test_bad_arguments_are_refused(study, options, cause):
    with pytest.raises(daif.InputError, match=cause):
        daif.tl.links(study[0], "rna", "atac", **{"pairs": study[2]} | options)


def test_the_locus_shows_the_gene_and_its_links(study):
    mdata, genes, pairs = study
    table = links(mdata, pairs)
    ax = daif.pl.locus(mdata, table, "rna0", genes, show=False)
    assert ax.get_title() == "rna0: 2 of 4 peaks linked" and ax.get_xlabel() == "chr1 (kb)"
    assert list(ax.lines[0].get_xdata()) == [1000, 1020]
    assert sorted(ax.collections[1].get_offsets()[:, 0]) == [1000, 1025.2, 1060.2, 1080.2]
    assert daif.pl.locus(mdata, table, "rna0", show=False).has_data()
    with pytest.raises(daif.InputError, match="no tested peak of 'absent'"):
        daif.pl.locus(mdata, table, "absent")
