"""Cells on different scales, zeros for what was undetected, and a query that was scaled alone."""

import numpy as np
import pytest
from scipy.stats import zscore
from simulate import build, cite, embedding, gaussian, no_warning, projected

import daif_sc as daif

COUNTS = cite(400, genes=400, depth=1500)["rna"].X.toarray().astype(float)
SHARES = COUNTS / COUNTS.sum(1, keepdims=True)
FORMS = {
    "counts": COUNTS,
    "tpm": SHARES * 1e6,
    "log": np.log1p(SHARES * 1e4),
    "log tpm": np.log1p(SHARES * 1e6),
    "scaled": zscore(np.log1p(SHARES * 1e4)),
}
INTENSITIES = gaussian(300, strength=1)["b"].X + np.random.default_rng(0).normal(22, 2, 120)


def joined(first, second):
    mdata = build(rna=np.vstack([first[:200], second[200:]]))
    mdata.obs["batch"] = np.repeat(["x", "y"], 200)
    return mdata


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "key"),
    [
        *(("counts", second, key) for second in ("tpm", "log") for key in ("batch", None)),
        *(("log", second, "batch") for second in ("tpm", "log tpm", "scaled")),
    ],
)
def test_batches_on_different_scales_draw_a_warning(first, second, key):
    with pytest.warns(UserWarning, match="No batch correction undoes that"):
        embedding(joined(FORMS[first], FORMS[second]), batch_key=key)


def test_batches_of_very_different_depth_do_not():
    thinned = np.random.default_rng(0).binomial(COUNTS.astype(int), 0.1)
    logged = np.log1p(thinned / thinned.sum(1, keepdims=True) * 1e4)
    for mdata in joined(COUNTS, thinned), joined(FORMS["log"], logged):
        daif.tl.integrate(mdata, batch_key="batch")
        assert not len(mdata.uns["daif"]["findings"]["what"])


def test_zeros_among_log_intensities_draw_a_warning():
    is_lost = np.random.default_rng(1).random(INTENSITIES.shape) < 0.1
    with no_warning():
        reference = daif.tl.integrate(build(ms=np.where(is_lost, np.nan, INTENSITIES)), copy=True)
    for call in embedding, lambda own: projected(own, reference):
        with pytest.warns(UserWarning, match='10% of the values are zero.*"undetected"'):
            call(build(ms=np.where(is_lost, 0, INTENSITIES)))


@pytest.mark.parametrize("x", [FORMS["log tpm"], np.log2(1 + COUNTS)], ids=["per million", "counts"])
def test_zeros_among_logged_counts_do_not(x):
    with no_warning():
        embedding(build(data=x))


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 100, 200])
@pytest.mark.parametrize("scale", [zscore, lambda x: x - x.mean(0), lambda x: x / x.std(0, ddof=1)])
def test_a_query_that_was_scaled_alone_draws_a_warning(scale, n):
    x = np.random.default_rng(0).permutation(gaussian(400)["b"].X)
    reference = daif.tl.integrate(build(b=scale(x[:200])), copy=True)
    with pytest.warns(UserWarning, match="on its own cells"):
        projected(build(b=scale(x[200:][:n])), reference)


def test_cells_that_were_scaled_with_the_reference_do_not(round_trip):
    x = gaussian(400)["b"].X
    x = (x - x[:200].mean(0)) / x[:200].std(0)
    reference = round_trip(daif.tl.integrate(build(b=x[:200]), copy=True))
    with no_warning():
        for query in x[200:], x[200:203], x[:200], x[199::-1, :60], x[:190]:
            projected(build(b=query), reference)


def test_nor_do_the_training_cells_after_a_sample_split():
    mdata = gaussian(300)
    x = {"b": zscore(mdata["b"].X)}
    with no_warning():
        daif.DAIFRegressor(sample_split=0.3).fit(x, mdata.obs["y"].to_numpy()).predict(x)
