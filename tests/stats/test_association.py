"""Each of many unrelated factors is one test under the null."""

import numpy as np
import pytest

from daif_sc.stats.association import Column, association

DONORS = np.repeat(np.arange(12), 30)
RNG = np.random.default_rng(0)
NULLS = {
    "number": Column("numeric", RNG.normal(size=12)[DONORS]),
    "label": Column("categorical", DONORS % 3),
    "survival": Column("survival", np.column_stack([RNG.exponential(size=12), np.arange(12) % 4 > 0])[DONORS]),
    "number within": Column("numeric", RNG.normal(size=len(DONORS))),
    "label within": Column("categorical", np.arange(len(DONORS)) % 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("column", NULLS.values(), ids=NULLS)
def test_false_positives_keep_their_level_where_donors_differ(column):
    rng = np.random.default_rng(1)
    # Donors differ in their level, and in their response to the column.
    level, slope = rng.normal(size=(2, 12, 1500))[:, DONORS]
    factors = level + rng.normal(size=level.shape)
    if column.varies_within(DONORS):
        factors += slope * column.values[:, None]
    assert np.mean(association(factors[:, :100], column, None).p_value < 0.05) > 0.3
    assert 0.02 < np.mean(association(factors, column, DONORS).p_value < 0.05) < 0.065


def test_a_long_tail_does_not_pass_for_a_rare_label():
    factors = np.random.default_rng(0).standard_t(3, size=(100, 20_000))
    p_values = association(factors, Column("categorical", np.arange(100) < 2), None).p_value
    assert np.mean(p_values < 0.001) < 0.003 and np.mean(p_values < 0.05) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.1, 1])
def test_small_donors_count_less(spread):
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(16), [10] * 4 + [160] * 12)
    factors = rng.standard_t(4, (len(donors), 1500)) + rng.normal(0, spread, (16, 1500))[donors]
    column = Column("categorical", donors < 4)
    p_values = association(factors, column, donors).p_value
    assert np.mean(p_values < 0.05) < 0.065 and np.mean(p_values < 0.001) < 0.004
    assert np.median(association(factors[:, :50] + 3 * (donors < 4)[:, None], column, donors).p_value) < 0.01


@pytest.mark.parametrize("returning", [1, 4, 12])
def test_a_second_visit_keeps_the_evidence_between_donors(returning):
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 12)[DONORS]
    factors = age[:, None] / 10 + rng.normal(size=(len(age), 1))
    later = age + (returning > DONORS) * (np.arange(len(age)) % 2)
    once, twice = (association(factors, Column("numeric", own), DONORS) for own in (age, later))
    assert twice.p_value < 1e-6 and twice.effect == pytest.approx(once.effect, abs=0.01)
