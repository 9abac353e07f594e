from typing import get_args

import numpy as np
import pytest

from daif_sc.core.mixture import em
from daif_sc.core.mixture.evidence import Evidence, join
from daif_sc.core.mixture.loadings import fit_loading_prior
from daif_sc.core.mixture.posterior import Mixture, posterior
from daif_sc.core.mixture.prior import fit_prior
from daif_sc.core.mixture.subsample import sampled_rows
from daif_sc.reference.parameters import Prior

CORNERS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def seen_through_noise(rng, u, precision, row_precision=None):
    row_precision = np.ones(len(u)) if row_precision is None else row_precision
    scaled = row_precision[:, None] * precision
    return Evidence.scaled(u * scaled + np.sqrt(scaled) * rng.normal(size=u.shape), np.diag(precision), row_precision)


@pytest.mark.parametrize(
    ("constraint", "tied"), [(em.free, True), (em.free, False), (em.isotropic, False), (em.point_masses, True)]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_likelihood_never_falls(constraint, tied, weighted):
    """With unequal depths, and with cells that lack a modality."""
    rng = np.random.default_rng(0)
    u = CORNERS[rng.integers(4, size=400)] + 0.3 * rng.normal(size=(400, 3))
    first = seen_through_noise(rng, u[:, :2], np.array([3.0, 8]), rng.choice([0.5, 1, 2], 400))
    evidence = join(
        [first, seen_through_noise(rng, u[:250, 2:], np.array([5.0]))], [np.arange(400), np.arange(250)], 400
    )
    evidence = evidence.take(np.arange(400), rng.uniform(0.5, 1.5, 400) if weighted else None)
    prior = Mixture(np.full(5, 0.2), rng.normal(size=(5, 3)), np.eye(3)[None] * (constraint is not em.point_masses))
    prior, history = prior if tied else prior.untied(), []
    for _ in range(30):
        statistics = em.expect(prior, evidence)
        history.append(statistics.log_likelihood)
        prior = em.maximise(prior, statistics, evidence, constraint)
    assert np.diff(history).min() > -1e-7
    assert history[-1] > history[0] + 50


def test_one_gaussian_is_deconvolved_exactly():
    rng = np.random.default_rng(1)
    evidence = seen_through_noise(rng, rng.normal(size=(500, 2)) @ [[1, 0.5], [0, 1]] + 1, np.array([2.0, 4]))
    prior = em.fit(Mixture.standard(2), evidence, em.free, max_steps=1)[0]
    unbiased = evidence.b / [2, 4]
    np.testing.assert_allclose(prior.means[0], unbiased.mean(0))
    np.testing.assert_allclose(prior.covariances[0], np.cov(unbiased.T, bias=True) - np.diag([0.5, 0.25]))


@pytest.mark.parametrize("kind", get_args(Prior))
def test_discrete_states_are_recovered(kind):
    rng = np.random.default_rng(2)
    u = CORNERS[rng.integers(4, size=1500)]
    evidence = seen_through_noise(rng, u, np.array([8.0, 12, 20]))
    prior = fit_prior(evidence, kind)
    assert kind == "npmle" or len(prior.weights) == 4
    noise = np.mean(1 / np.array([8.0, 12, 20]))
    assert np.mean((posterior(prior, evidence).mean - u) ** 2) < noise * (0.4 if kind == "npmle" else 0.05)


def test_a_gaussian_gets_one_component():
    rng = np.random.default_rng(3)
    assert len(fit_prior(seen_through_noise(rng, rng.normal(size=(1000, 4)), np.full(4, 5.0)), "auto").weights) == 1


def test_a_subsample_favours_a_rare_state_and_weights_it_back():
    rng = np.random.default_rng(4)
    u = rng.normal(size=(50_000, 3)) * [1, 1, 0.1]
    u[:50, 2] = 30
    evidence = seen_through_noise(rng, u, np.full(3, 10.0))
    sample = evidence.take(*sampled_rows(evidence, rng.random(50_000), 1000))
    rare = sample.b[:, 2] > 150
    assert len(sample) == 1000
    assert rare.sum() > 20
    assert sample.weight[rare].sum() / 1000 == pytest.approx(0.001, rel=0.3)


def test_posterior_means_on_a_curve_are_not_pulled_into_beads():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 600)
    u = np.sqrt(2) * np.column_stack([wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)])
    evidence = seen_through_noise(rng, u, np.full(4, 30.0))
    mean = posterior(fit_prior(evidence, "auto"), evidence).mean
    steps = np.diff(np.sort(np.arctan2(mean[:, 1], mean[:, 0])))
    assert steps.std() / steps.mean() < 1.3  # It is 1 for evenly scattered cells.


def test_chance_covariances_between_modalities_are_shrunk():
    rng = np.random.default_rng(0)
    parts = [seen_through_noise(rng, rng.normal(size=(150, 12)), np.full(12, 20.0)) for _ in range(2)]
    evidence = join(parts, [np.arange(150)] * 2, 150)
    shrunk, plain = (fit_prior(evidence, kind).gaussian().covariances[0, :12, 12:] for kind in ("auto", "tied"))
    assert np.linalg.norm(shrunk) < 0.7 * np.linalg.norm(plain)


def test_the_prior_of_faint_loadings_keeps_every_direction():
    rng = np.random.default_rng(0)
    for _ in range(10):
        prior = fit_loading_prior(seen_through_noise(rng, rng.normal(size=(2000, 2)), np.full(2, 0.02)), "auto")
        moments = prior.untied().covariances + prior.means[:, :, None] * prior.means[:, None]
        assert np.linalg.eigvalsh(np.tensordot(prior.weights, moments, 1))[0] > 0.09


@pytest.mark.parametrize("kind", ["sparse", "signs"])
def test_the_prior_of_loadings_beats_a_gaussian(kind):
    rng = np.random.default_rng(0)
    sparse = rng.normal(size=(3000, 3)) * (rng.random((3000, 1)) < 0.1) / np.sqrt(0.1)
    loadings = sparse if kind == "sparse" else rng.choice([-1.0, 1], (3000, 3))
    evidence = seen_through_noise(rng, loadings, np.full(3, 4.0))
    priors = fit_loading_prior(evidence, "auto"), Mixture.standard(3)
    learnt, gaussian = (np.mean((posterior(prior, evidence).mean - loadings) ** 2) for prior in priors)
    assert learnt < 0.5 * gaussian
