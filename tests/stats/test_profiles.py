import numpy as np
import pytest

from daif_sc.stats.profiles import _tail


@pytest.mark.parametrize("size", [3, 8, 40])
def test_the_tail_is_that_of_random_directions(size):
    rng = np.random.default_rng(size)
    values, squares = rng.lognormal(size=size), rng.normal(size=(100_000, size)) ** 2
    means = squares @ values / squares.sum(1)
    for chance in 0.8, 0.3, 0.05, 0.005:
        assert _tail(values, np.quantile(means, 1 - chance)) == pytest.approx(chance, rel=0.25)
    assert _tail(np.ones(size), 1.0) == 1 and _tail(values, values.max()) < 1e-6
