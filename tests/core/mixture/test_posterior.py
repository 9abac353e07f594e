import numpy as np
import pytest
from scipy.stats import multivariate_normal

from daif_sc.core.mixture import em
from daif_sc.core.mixture.evidence import Evidence, join
from daif_sc.core.mixture.posterior import Mixture, draw, posterior


def mixture(rng, size, dim, tied):
    roots = rng.normal(size=(1 if tied else size, dim, dim)) * 0.4
    return Mixture(rng.dirichlet(np.ones(size) * 5), rng.normal(size=(size, dim)), roots @ roots.mT + 0.1 * np.eye(dim))


@pytest.mark.slow
@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("precision", [[[2.0, 0.5], [0.5, 1.0]], [[3.0, 0], [0, 0]], [[0.0, 0], [0, 0]]])
@pytest.mark.parametrize("n_rows", [4, 6])
def test_moments_and_likelihood_match_numerical_integration(tied, size, precision, n_rows):
    rng = np.random.default_rng(0)
    prior, precision = mixture(rng, size, 2, tied), np.array(precision)
    b = rng.normal(size=(n_rows, 2)) @ precision
    axis = np.linspace(-9, 9, 361)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    parts = zip(prior.weights, prior.means, prior.untied().covariances, strict=True)
    density = sum(w * multivariate_normal(m, c).pdf(grid) for w, m, c in parts)
    mass = density * np.exp(b @ grid.T - np.sum(grid @ precision * grid, axis=1) / 2) * (axis[1] - axis[0]) ** 2
    mean = mass @ grid / mass.sum(1, keepdims=True)
    variance = mass @ grid**2 / mass.sum(1, keepdims=True) - mean**2

    evidence = Evidence.scaled(b, precision)
    found = posterior(prior, evidence, with_sd=True)
    np.testing.assert_allclose(found.mean, mean, atol=1e-7)
    np.testing.assert_allclose(found.sd**2, variance, atol=1e-7)
    assert em.log_likelihood(prior, evidence) == pytest.approx(np.log(mass.sum(1)).sum(), abs=1e-6)


def test_point_masses_give_a_softmax():
    prior = Mixture(np.array([0.5, 0.5]), np.array([[-1.0], [1.0]]), np.zeros((1, 1, 1)))
    b = np.linspace(-3, 3, 7)[:, None]
    np.testing.assert_allclose(posterior(prior, Evidence.scaled(b, np.eye(1) * 2)).mean, np.tanh(b), atol=1e-12)


@pytest.mark.parametrize("tied", [True, False])
def test_onsager_sums_are_the_derivative_of_the_mean(tied):
    rng = np.random.default_rng(1)
    prior, b = mixture(rng, 6, 5, tied), rng.normal(size=(40, 5)) * 2
    codes = np.column_stack([rng.integers(2, size=40), rng.integers(-1, 1, size=40)])
    b[codes[:, 1] < 0, 2:] = 0
    precisions = (np.array([np.eye(2), 3 * np.eye(2)]), 2 * np.eye(3)[None])

    def mean(shift):
        return posterior(prior, Evidence(b + shift, precisions, codes)).mean

    slopes = np.stack([(mean(step) - mean(-step)) / 2e-5 for step in 1e-5 * np.eye(5)], axis=2)
    sums = posterior(prior, Evidence(b, precisions, codes)).covariance_sums
    for code in 0, 1:
        np.testing.assert_allclose(sums[0][code], slopes[codes[:, 0] == code, :2, :2].sum(0), atol=1e-5)
    np.testing.assert_allclose(sums[1][0], slopes[codes[:, 1] == 0, 2:, 2:].sum(0), atol=1e-5)


@pytest.mark.parametrize("rows", [1, 3])
def test_draws_have_the_posterior_moments(rows):
    rng = np.random.default_rng(2)
    prior, evidence = mixture(rng, 3, 2, False), Evidence.scaled(rng.normal(size=(3, 2)), np.eye(2))
    draws = draw(prior, evidence, rng.random((rows, 20_000)), rng.normal(size=(rows, 20_000, 2)))
    expected = posterior(prior, evidence, with_sd=True)
    np.testing.assert_allclose(draws.mean(1), expected.mean, atol=0.03)
    np.testing.assert_allclose(draws.std(1), expected.sd, atol=0.03)


def test_an_absent_modality_is_inferred_by_regression():
    prior = Mixture(np.ones(1), np.zeros((1, 2)), np.array([[[1, 0.8], [0.8, 1]]]))
    seen = Evidence.scaled(np.array([[4.0]]), np.array([[3.0]]))
    other = Evidence.scaled(np.zeros((0, 1)), np.eye(1))
    found = posterior(prior, join([seen, other], [np.array([0]), np.zeros(0, int)], 1), with_sd=True)
    np.testing.assert_allclose(found.mean, [[1, 0.8]], atol=1e-6)
    np.testing.assert_allclose(found.sd**2, [[0.25, 1 - 0.64 * 0.75]], atol=1e-6)


@pytest.mark.parametrize("rank", [0, 2, 4])
@pytest.mark.parametrize("n_covariances", [1, 12])
def test_a_lone_row_gets_the_posterior_that_it_has_in_a_group(rank, n_covariances):
    rng = np.random.default_rng(0)
    roots, seen = rng.normal(size=(n_covariances, 4, 3)) / 4, rng.normal(size=(rank, 4)) * 3
    prior, precision = (
        Mixture(rng.dirichlet(np.ones(12)), rng.normal(size=(12, 4)) * 2, roots @ roots.mT),
        seen.T @ seen,
    )
    b = rng.normal(size=(20, 4)) * 2 @ precision
    evidence = Evidence.scaled(b, precision)
    together = posterior(prior, evidence, with_sd=True)
    for row in range(20):
        alone = posterior(prior, evidence.take([row]), with_sd=True)
        np.testing.assert_allclose([alone.mean[0], alone.sd[0]], [together.mean[row], together.sd[row]], atol=1e-5)
