"""The SVD and AMP on the paper's spiked model, where the theory says what they must give."""

import numpy as np
import pytest
from simulate import build, explained

import daif_sc as daif

N, P, STRENGTH = 2500, 1500, np.array([2.5, 1.7])


def spiked(seed, depths=(1.0,), **options):
    """The true factors, the matrix, and a MuData of it after `integrate`."""
    rng = np.random.default_rng(seed)
    u, v = rng.choice([-1.0, 1], (N, 2)), rng.choice([-1.0, 1], (P, 2))
    x = (u * STRENGTH) @ v.T / np.sqrt(N) + rng.normal(size=(N, P)) / np.sqrt(np.resize(depths, N))[:, None]
    x *= rng.lognormal(size=P)
    return u, x, daif.tl.integrate(build(a=x), copy=True, **options)


def evidence(mdata):
    """Each cell's `b` and the code of its precision, and the precisions."""
    stored = mdata["a"].obsm["daif_evidence"]
    return stored[:, :-2], stored[:, -2].astype(int), mdata.uns["daif"]["precisions"]["a"]


def test_the_start_finds_the_rank_the_strengths_and_the_svd():
    u, x, mdata = spiked(0, n_iter=0)
    entry = mdata.uns["daif"]
    fitted, spectrum = entry["model"]["model"]["views"]["values"]["0"], entry["spectra"]["a"]
    assert entry["ranks"] == {"a": 2}
    np.testing.assert_allclose(fitted["unit"] * np.sqrt(N), STRENGTH, rtol=0.06)
    whitened = (x - x.mean(0)) * fitted["scale"]
    exact = np.sqrt(np.linalg.eigvalsh(whitened.T @ whitened)[::-1][:2] / (N - 1))
    np.testing.assert_allclose(spectrum["singular"][:2], exact, atol=0.005 * spectrum["clear"])
    b, codes, precisions = evidence(mdata)
    precision = np.diag(precisions[np.bincount(codes).argmax()])
    np.testing.assert_allclose(np.mean(b / b.std(0) * u, axis=0) ** 2, precision / (1 + precision), atol=0.06)


def test_noise_has_no_factor():
    rng = np.random.default_rng(1)
    with pytest.raises(ValueError, match="No component"):
        daif.tl.integrate(build(a=rng.normal(size=(N, P)) * rng.lognormal(size=P)))


@pytest.mark.slow
@pytest.mark.parametrize("n_iter", [1, 2, 6])
@pytest.mark.parametrize("depths", [[1.0], [1.0, 1.0, 4.0]])
def test_iterates_have_the_noise_of_state_evolution(n_iter, depths, monkeypatch):
    """`b = P u + N(0, P)`, which fails without the Onsager term."""
    monkeypatch.setattr("daif_sc.core.amp.SETTLED", 0)
    u, _, mdata = spiked(2, depths, n_iter=n_iter)
    b, codes, precisions = evidence(mdata)
    u = u * np.sign(np.sum(b * u, axis=0))
    common = np.flatnonzero(np.bincount(codes) > N / 4)
    assert len(common) == len(set(depths))
    for code in common:
        rows, precision = codes == code, np.diag(precisions[code])
        slope = np.linalg.lstsq(u[rows], b[rows])[0]
        np.testing.assert_allclose(np.diag(slope), precision, rtol=0.13)
        np.testing.assert_allclose(np.var(b[rows] - u[rows] @ slope, axis=0), precision, rtol=0.13)
    history = mdata.uns["daif"]["history"]["0"]
    assert history["mean_square"].max() < 1.05 and len(history["change"]) <= n_iter


@pytest.mark.slow
def test_amp_improves_on_the_svd():
    (u, _, refined), start = spiked(3), spiked(3, n_iter=0)[2]
    assert explained(evidence(refined)[0][:, 1], u[:, 1]) > explained(evidence(start)[0][:, 1], u[:, 1]) + 0.03


def test_amp_stops_when_its_change_no_longer_falls(monkeypatch):
    monkeypatch.setattr("daif_sc.core.amp.SETTLED", 0)
    history = spiked(4, n_iter=200)[2].uns["daif"]["history"]["0"]
    assert history["stop"] == "settled" and history["change"][-1] > 0.9 * history["change"][-2]
