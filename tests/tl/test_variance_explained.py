import numpy as np
import pytest
from mudata import MuData
from simulate import build, cite, part

import daif_sc as daif


def seen(rng, factors, strength=20, width=150):
    """Through orthogonal loadings, which give each factor this signal-to-noise ratio."""
    loadings = np.linalg.qr(rng.normal(size=(width, factors.shape[1])))[0] * np.sqrt(strength)
    return (factors @ loadings.T + rng.normal(size=(len(factors), width))).astype(np.float32)


def integrated(mdata, **options):
    daif.tl.integrate(mdata, **options)
    return mdata


@pytest.mark.slow
def test_known_shares_are_recovered():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2000, 4))
    mdata = integrated(build(a=seen(rng, u[:, :2], 4), b=seen(rng, u), c=seen(rng, u[:, 3:])))
    a, b = 4 / 5, 20 / 21
    expected = [[a, a / 2, 0], [b, b, b], [0, b / 4, b]]
    pairs = daif.tl.variance_explained(mdata)
    assert list(pairs.index) == list(pairs.columns) == ["a", "b", "c"]
    np.testing.assert_allclose(pairs, expected, atol=0.05)
    parts = daif.tl.variance_explained(mdata, by="modality")
    np.testing.assert_allclose(parts["shared"], [b, a / 2 + b / 4, b], atol=0.05)
    assert parts.loc["a", "unique"] < 0.05 < 0.25 < parts.loc["b", "unique"]
    np.testing.assert_allclose(parts.sum(axis=1), 1)


def test_a_dependence_that_no_line_shows_is_found():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (1000, 1)) * np.sqrt(3)
    mdata = integrated(build(a=seen(rng, u, 300), b=seen(rng, u**2 - 1)))
    pairs = daif.tl.variance_explained(mdata)
    assert pairs.loc["a", "b"] > 0.9 and pairs.loc["b", "a"] < 0.05


@pytest.mark.parametrize("n", [60, 500])
def test_shuffled_cells_share_nothing_even_in_one_cluster(n):
    mdata = cite(n)
    mdata["adt"].X = np.random.default_rng(1).permutation(mdata["adt"].X)
    pairs = daif.tl.variance_explained(integrated(mdata, fusion="early"))
    assert max(pairs.loc["rna", "adt"], pairs.loc["adt", "rna"]) < 0.04


@pytest.mark.slow
def test_a_shared_batch_effect_is_not_shared_signal():
    rng = np.random.default_rng(0)
    batch = np.arange(400) % 2
    mdata = build(**{n: seen(rng, rng.normal(size=(400, 2))) + np.outer(batch, rng.normal(size=150)) for n in "ab"})
    mdata.obs["batch"] = batch.astype(str)
    assert daif.tl.variance_explained(integrated(mdata)).loc["a", "b"] > 0.3
    assert daif.tl.variance_explained(integrated(mdata, batch_key="batch")).loc["a", "b"] < 0.05


@pytest.mark.slow
def test_a_mosaic_uses_its_paired_cells_in_any_order(round_trip):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(600, 2))
    whole = build(a=seen(rng, u), b=seen(rng, u), c=seen(rng, u))
    cells = {"a": np.s_[:300], "b": np.s_[::-1], "c": np.s_[300:]}
    mdata = integrated(MuData({name: whole[name][rows].copy() for name, rows in cells.items()}))
    pairs = daif.tl.variance_explained(mdata)
    assert np.isnan(pairs.loc["a", "c"]) and np.isnan(pairs.loc["c", "a"])
    np.testing.assert_allclose([pairs.loc["a", "b"], pairs.loc["b", "c"]], 20 / 21, atol=0.05)
    again = daif.tl.variance_explained(round_trip(mdata))
    np.testing.assert_allclose(again, pairs, atol=1e-5)
    with pytest.raises(daif.InputError, match="0 cells have both 'a' and 'c'"):
        daif.tl.links(mdata, "a", "c")


def test_factors_divide_their_modality():
    rng = np.random.default_rng(0)
    mdata = integrated(build(a=seen(rng, rng.normal(size=(1000, 2)) * np.sqrt([3, 1]))))
    table = daif.tl.variance_explained(mdata, by="factor")
    assert list(table.index) == ["a_0", "a_1"] and not table["is_borrowed"].any()
    np.testing.assert_allclose(table["share"], [0.75, 0.25], atol=0.05)
    np.testing.assert_allclose(table["signal_to_noise"], [60, 20], rtol=0.2)
    assert daif.tl.variance_explained(mdata, by="modality").loc["a", "shared"] == 0
    with pytest.raises(daif.InputError, match="`by` must be one of"):
        daif.tl.variance_explained(mdata, by="cell")
    with pytest.raises(daif.InputError, match="projected query"):
        daif.tl.variance_explained(daif.tl.project(part(mdata), mdata, copy=True))


def test_a_borrowed_factor_adds_next_to_nothing():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1500, 2))
    mdata = integrated(build(a=seen(rng, u), b=seen(rng, u[:, :1], 0.55, width=1000)))
    assert daif.tl.variance_explained(mdata, by="factor").loc["b_0", "is_borrowed"]
    parts = daif.tl.variance_explained(mdata, by="modality")
    assert parts.loc["b", "unique"] < 0.1 and parts.loc["a", "unique"] > 0.8
