import tracemalloc

import numpy as np
import pytest
from simulate import gaussian

import daif_sc as daif
from daif_sc.interpretation import links


@pytest.fixture(scope="module")
def fitted():
    return daif.tl.integrate(gaussian(600), copy=True)


def test_scores_are_correlations(fitted):
    table = daif.tl.links(fitted, "a", "b", n_top=10**6)
    assert list(table.columns) == ["a", "b", "score"] and len(table) == 80 * 120
    assert table["score"].abs().is_monotonic_decreasing
    scores = table.pivot(index="a", columns="b", values="score").loc[fitted["a"].var_names, fitted["b"].var_names]
    plain = np.corrcoef(fitted["a"].X.T, fitted["b"].X.T)[:80, 80:]
    assert np.sqrt(np.mean((scores.to_numpy() - plain) ** 2)) < 1.2 / np.sqrt(600)
    own = daif.tl.links(fitted, "b", "a", n_top=3, features={"b": "b7"})
    assert list(own["a"]) == list(scores["b7"].abs().nlargest(3).index) and set(own["b"]) == {"b7"}


@pytest.mark.parametrize("count", [1, 50, 10_000])
def test_blocks_find_what_the_whole_matrix_holds(monkeypatch, count):
    monkeypatch.setattr("daif_sc.core.data.tall.BLOCK_ENTRIES", 200)
    left, right = np.split(np.random.default_rng(0).normal(size=(70, 3)), [40])
    rows, columns, values = links.strongest(left, right, count)
    np.testing.assert_allclose(values, (left @ right.T)[rows, columns])
    np.testing.assert_allclose(np.abs(values), np.sort(np.abs(left @ right.T), axis=None)[::-1][:count])


def test_memory_is_bounded():
    left, right = np.split(np.random.default_rng(0).normal(size=(54_000, 5)), [4000])
    tracemalloc.start()
    links.strongest(left, right, 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # All pairs would take 1.6 GB.


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("a", {}, "both are 'a'"),
        ("c", {}, "Choose from"),
        ("b", {"n_top": 0}, "`n_top`"),
        ("b", {"features": ["b1"]}, "must be a dict"),
        ("b", {"features": {"b": "a1"}}, "does not use 'a1'"),
        ("b", {"features": {"b": []}}, "names no feature"),
    ],
)
def test_refuses(fitted, second, options, message):
    with pytest.raises(daif.InputError, match=message):
        daif.tl.links(fitted, "a", second, **options)
