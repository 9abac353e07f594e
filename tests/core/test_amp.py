import numpy as np
import pytest

from daif_sc.core import amp
from daif_sc.core.data.block import compact
from daif_sc.core.data.chunks import as_chunks
from daif_sc.core.data.design import Design
from daif_sc.core.data.modality import Modality, Options
from daif_sc.core.spectral.estimate import first_estimate
from daif_sc.core.spectral.svd import MARGIN

N, P, STRENGTH = 2500, 1500, np.array([2.5, 1.7])


def spiked(seed, row_precision=None, strength=STRENGTH):
    rng = np.random.default_rng(seed)
    u, v = rng.choice([-1.0, 1], (N, len(strength))), rng.choice([-1.0, 1], (P, len(strength)))
    row_precision = np.ones(N) if row_precision is None else row_precision
    x = (u * strength) @ v.T / np.sqrt(N) + rng.normal(size=(N, P)) / np.sqrt(row_precision)[:, None]
    x *= rng.lognormal(size=P)
    modality = Modality(
        as_chunks(x).then(compact).cached(), x.mean(0), np.arange(N), row_precision, Design.intercept(N)
    )
    return u, x, first_estimate(modality, Options(), np.zeros((1, P)), 0)


def test_start_finds_the_rank_the_strengths_and_the_svd():
    u, x, found = spiked(0)
    assert found.rank == 2
    np.testing.assert_allclose(found.loading_scale * np.sqrt(N), STRENGTH, rtol=0.06)
    whitened = (x - x.mean(0)) * found.matrix.scale
    exact = np.sqrt(np.linalg.eigvalsh(whitened.T @ whitened)[::-1][:2] / (N - 1))
    np.testing.assert_allclose(found.spectrum.singular[:2], exact, atol=MARGIN / 2 * found.spectrum.clear)
    precision = np.diag(found.evidence.precisions[0][0])
    np.testing.assert_allclose(np.mean(found.scores * u, axis=0) ** 2, precision / (1 + precision), atol=0.06)


def test_noise_has_no_factor():
    assert spiked(1, strength=np.zeros(0))[2].rank == 0


@pytest.mark.parametrize("n_iter", [1, 2, 6])
@pytest.mark.parametrize("depths", [[1.0], [0.5, 2.0]])
def test_iterates_have_the_noise_of_state_evolution(n_iter, depths):
    """`b = P u + N(0, P)`, which fails without the Onsager term."""
    row_precision = np.resize(depths, N)
    u, _, found = spiked(2, row_precision)
    (iterate,), _, history = amp.run([found], [np.arange(N)], np.zeros(N), "auto", n_iter)
    evidence = iterate.evidence
    u = u * np.sign(np.sum(evidence.b * u, axis=0))
    for code, precision in enumerate(evidence.precisions[0]):
        rows = evidence.codes[:, 0] == code
        slope = np.linalg.lstsq(u[rows], evidence.b[rows])[0]
        np.testing.assert_allclose(np.diag(slope), np.diag(precision), rtol=0.13)
        np.testing.assert_allclose(np.var(evidence.b[rows] - u[rows] @ slope, axis=0), np.diag(precision), rtol=0.13)
    assert history.mean_square.max() < 1.05


def test_amp_improves_on_the_svd():
    u, _, found = spiked(3)
    (iterate,), _, _ = amp.run([found], [np.arange(N)], np.zeros(N), "auto", 10)

    def overlap(scores):
        return np.corrcoef(scores[:, 1], u[:, 1])[0, 1] ** 2

    assert overlap(iterate.evidence.b) > overlap(found.scores) + 0.03


def test_amp_stops_when_its_change_no_longer_falls(monkeypatch):
    changes = iter([0.2, 0.1, 0.099, 0.05])
    monkeypatch.setattr(amp, "_relative_change", lambda *_: next(changes))
    history = amp.run([spiked(4)[2]], [np.arange(N)], np.zeros(N), "auto", 10)[2]
    assert (history.stop, history.change[-1]) == ("settled", 0.099)
