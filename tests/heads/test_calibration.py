import numpy as np
import pytest
from scipy.special import softmax

from daif_sc.heads.calibration import calibrate_intervals, calibrate_probabilities
from daif_sc.stats.groups import intraclass_correlation

ALL = np.ones(1, bool)


def test_nine_errors_vouch_for_ninety_percent():
    own = calibrate_intervals(ALL, np.arange(1.0, 10), np.zeros(9), np.ones(9))
    widths = [own.multiple(coverage) * np.sqrt(own.noise) for coverage in (0.45, 0.9, 0.99, 0.999)]
    assert widths[:2] == pytest.approx([5, 9])
    assert widths[1] * 1.5 < widths[2] < widths[3] / 1.3


@pytest.mark.parametrize(("factor", "expected"), [(4, 4), (0.25, 1)])
def test_temperature_softens_sharp_logits_and_sharpens_none(factor, expected):
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, (3000, 3))
    y = (rng.random((3000, 1)) > softmax(logits, axis=1).cumsum(1)).sum(1)
    own = calibrate_probabilities(ALL, factor * logits, np.zeros(3000), y, np.ones(3000))
    assert own.noise == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_intraclass_correlation_finds_the_share_between_groups(share):
    rng = np.random.default_rng(0)
    groups = rng.integers(300, size=3000)
    values = np.sqrt(share) * rng.normal(size=300)[groups] + np.sqrt(1 - share) * rng.normal(size=3000)
    assert intraclass_correlation(values[:, None] + 50, groups) == pytest.approx(share, abs=0.05)
