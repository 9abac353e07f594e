import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import binom

from daif_sc.stats.abundance import abundance
from daif_sc.stats.contrasts import Layout
from daif_sc.stats.counts import Evened
from daif_sc.stats.features import count_slopes
from daif_sc.stats.profiles import whole_profile
from daif_sc.stats.slopes import slopes


def between(score, covariates=None):
    covariates = np.zeros((len(score), 0)) if covariates is None else covariates
    return Layout(np.arange(len(score)), 1.0 * score, covariates).testable()


def test_a_slope_passes_with_the_pooled_and_with_the_robust_error():
    rng, score = np.random.default_rng(0), np.arange(20) < 5
    age, values, weights = rng.normal(size=(20, 1)), rng.standard_t(3, (20, 30)), rng.uniform(0.5, 2, (20, 30))
    (contrast,) = between(score, age)
    found, design = slopes(values, contrast, weights), np.column_stack([score, age, np.ones(20)])
    for j in range(30):
        fit = sm.WLS(values[:, j], design, weights[:, j] ** 2).fit()
        assert found.effect[j] == pytest.approx(fit.params[0])
        assert found.se[j] == pytest.approx(fit.bse[0] if found.freedom[j] == 17 else fit.HC2_se[0])
        assert found.p_value[j] >= fit.pvalues[0] * 0.98
    assert slopes(values, contrast, weights[:, 0]).p_value[0] == pytest.approx(found.p_value[0])


@pytest.mark.parametrize("count", [0, 1, 7, 64, 65, 3000])
def test_an_evened_count_is_the_mean_harmonic_number_after_thinning(count):
    harmonic = np.r_[0, np.cumsum(1 / np.arange(1, count + 1))]
    expected = [binom.pmf(np.arange(count + 1), count, kept) @ harmonic for kept in (1, 0.5, 0.01)]
    np.testing.assert_allclose(Evened.of(np.full((3, 1), count), np.array([1, 2, 100])).values[:, 0], expected, 1e-4)


@pytest.mark.slow
def test_a_rare_type_does_not_change_with_the_size_of_the_samples():
    rng, is_case, found = np.random.default_rng(0), np.arange(30) < 10, []
    for _ in range(200):
        shares = np.array([0.5, 0.3, 0.15, 0.048, 0.002]) * rng.lognormal(0, 0.3, (30, 5))
        counts = rng.multinomial(np.where(is_case, 300, 3000), shares / shares.sum(1, keepdims=True))
        result = abundance(1.0 * counts, 1.0 * is_case, between(is_case))
        found.append([result.p_value[-1], result.effect[-1]])
    p_values, effects = np.transpose(found)
    assert np.mean(p_values < 0.05) < 0.07 and abs(np.median(effects)) < 0.15


def counts_of(rng, sizes, spread=0.2, shift=0.0):
    """Donors differ along one direction, which holds the first 100 of 1,500 features."""
    places, loadings = rng.normal(0, 0.4, len(sizes)) + shift, np.arange(1500) < 100
    logs = rng.normal(size=(len(sizes), 1500)) * np.reshape(spread, (-1, 1)) + np.outer(places, loadings)
    return 1.0 * rng.poisson(np.outer(sizes, rng.lognormal(-1, 1.2, 1500)) * np.exp(logs))


def changes(counts, is_case):
    return count_slopes(counts, np.full(len(counts), 50), counts.mean(0)[:, None], 1.0 * is_case, between(is_case))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_cases", "depth", "spread"), [(12, 1, 1), (4, 1, 1), (12, 0.1, 1), (5, 1, 2), (5, 0.2, 0.5)]
)
def test_features_keep_their_level_on_unequal_sides(n_cases, depth, spread):
    rng, is_case = np.random.default_rng(0), np.arange(24) < n_cases
    sizes, spreads = 100 * np.where(is_case, depth, 1), 0.2 * np.where(is_case, spread, 1)
    p_values = np.concatenate([changes(counts_of(rng, sizes, spreads), is_case).p_values() for _ in range(15)])
    assert 0.02 < np.mean(p_values < 0.05) < 0.065 and np.mean(p_values < 0.001) < 0.0025


def test_shared_directions_help_and_a_change_along_one_is_kept():
    rng, is_case = np.random.default_rng(0), np.arange(24) < 12
    counts = counts_of(rng, np.full(24, 300), 0.1)
    counts[np.ix_(is_case, range(10))] *= 1.5
    found = changes(counts, is_case)
    assert np.median(found.p_values()[:10]) < np.median(found.plain.p_value[:10]) / 100
    for shift in 0.2, 1:
        counts = counts_of(rng, np.full(24, 300), 0.1, shift * is_case)
        observed = np.log2(counts[is_case, :100].mean(1)).mean() - np.log2(counts[~is_case, :100].mean(1)).mean()
        assert np.median((found := changes(counts, is_case)).plain.effect[:100]) == pytest.approx(observed, abs=0.1)
    assert np.median(found.p_values()[:100]) < 1e-4


@pytest.mark.slow
def test_a_profile_keeps_its_level_and_its_power_among_many_donors():
    rng, is_case = np.random.default_rng(0), np.arange(450) % 3 == 0

    def p_value(shift):
        profiles = (
            rng.normal(size=(450, 60)) + rng.normal(size=(450, 1)) / 2 + shift * is_case[:, None] * (np.arange(60) % 2)
        )
        return whole_profile(profiles, np.full(450, 20), np.arange(60.0), np.zeros((60, 0)), *between(is_case))[1]

    assert 0.015 < np.mean([p_value(0) < 0.05 for _ in range(200)]) < 0.085 and p_value(0.5) < 1e-4
