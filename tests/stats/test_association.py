"""Each of many unrelated factors is one test under the null."""

import numpy as np
import pytest

from daif_sc.stats.association import Grouped, survival_association

DONORS = np.repeat(np.arange(12), 30)
RNG = np.random.default_rng(0)
NULLS = {
    "number": RNG.normal(size=12)[DONORS],
    "label": 1.0 * (DONORS % 3 == 0),
    "number within": RNG.normal(size=len(DONORS)),
    "label within": 1.0 * (np.arange(len(DONORS)) % 3 == 0),
}


def association(factors, score, groups):
    return Grouped.of(factors, groups).test(score)


def test_all_labels_at_once_give_what_each_gives_alone():
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(4), [1, 3, 10, 30])
    cells = Grouped.of(rng.standard_t(3, (44, 50)) * (4 - labels[:, None]) + 2 * labels[:, None], np.arange(44))
    expected = cells.test_labels(labels, covariates=np.zeros((44, 0))).p_value
    np.testing.assert_allclose(cells.test_labels(labels).p_value, expected, rtol=1e-6)


def independent(factors, score):
    return association(factors, 1.0 * score, np.arange(len(score)))


@pytest.mark.slow
@pytest.mark.parametrize("name", NULLS)
def test_false_positives_keep_their_level_where_donors_differ(name):
    rng, score = np.random.default_rng(1), NULLS[name]
    # Donors differ in their level, and in their response to the column.
    level, slope = rng.normal(size=(2, 12, 1500))[:, DONORS]
    factors = level + rng.normal(size=level.shape) + ("within" in name) * slope * score[:, None] / score.std()
    assert np.mean(independent(factors[:, :100], score).p_value < 0.05) > 0.3
    assert 0.02 < np.mean(association(factors, score, DONORS).p_value < 0.05) < 0.065


def test_a_long_tail_does_not_pass_for_a_rare_label():
    factors = np.random.default_rng(0).standard_t(3, size=(100, 20_000))
    p_values = independent(factors, np.arange(100) < 2).p_value
    assert np.mean(p_values < 0.001) < 0.003 and np.mean(p_values < 0.05) < 0.06


@pytest.mark.parametrize("spread", [0.5, 2, 4])
def test_the_smaller_side_may_vary_more_or_less(spread):
    is_case = np.arange(25) < 5
    factors = np.random.default_rng(0).normal(size=(25, 20_000)) * np.where(is_case, spread, 1)[:, None]
    p_values = independent(factors, is_case).p_value
    assert np.mean(p_values < 0.05) < 0.07 and np.mean(p_values < 0.001) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize(("n", "censoring"), [(12, 0), (60, 0), (60, 1.5), (300, 1.5)])
def test_survival_keeps_its_level_when_censoring_follows_the_factor(n, censoring):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(800):
        factor, time = rng.standard_t(5, n), rng.exponential(size=n).round(1)
        end = rng.exponential(2 * np.exp(censoring * factor))
        p_values += list(
            survival_association(factor[:, None], np.column_stack([np.minimum(time, end), time <= end])).p_value
        )
    assert 0.02 < np.mean(np.less(p_values, 0.05)) < 0.065 and np.mean(np.less(p_values, 0.001)) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.1, 1])
def test_small_donors_count_less(spread):
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(16), [10] * 4 + [160] * 12)
    factors = rng.standard_t(4, (len(donors), 1500)) + rng.normal(0, spread, (16, 1500))[donors]
    column = 1.0 * (donors < 4)
    p_values = association(factors, column, donors).p_value
    assert np.mean(p_values < 0.05) < 0.065 and np.mean(p_values < 0.001) < 0.004
    assert np.median(association(factors[:, :50] + 3 * (donors < 4)[:, None], column, donors).p_value) < 0.01


@pytest.mark.parametrize("returning", [1, 4, 12])
def test_a_second_visit_keeps_the_evidence_between_donors(returning):
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 12)[DONORS]
    factors = age[:, None] / 10 + rng.normal(size=(len(age), 1))
    later = age + (returning > DONORS) * (np.arange(len(age)) % 2)
    once, twice = (association(factors, own, DONORS) for own in (age, later))
    assert twice.p_value < 1e-6 and twice.effect == pytest.approx(once.effect, abs=0.01)


def test_donors_who_miss_a_visit_say_nothing_about_it():
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(12), 30)
    visit = np.where(donors < 4, 0.0, np.arange(len(donors)) % 2)
    found = association(rng.normal(size=(len(donors), 300)) + 5 * (donors < 4)[:, None], visit, donors)
    assert found.n_units == 8 and np.mean(found.p_value < 0.05) < 0.08
