"""What is no batch effect stays as it is."""

import numpy as np
import pandas as pd
import pytest
from simulate import agreement, counts, difference, embedding, no_warning, part, projected

import daif_sc as daif

pytestmark = pytest.mark.slow


def labelled(mdata, batch):
    mdata.obs["batch"] = pd.Categorical([f"b{code}" for code in batch])
    return mdata


def told(mdata):
    return next(line for line in mdata.uns["daif"]["decisions"] if "batches in" in line)


@pytest.mark.parametrize("n_batches", [2, 20])
def test_batches_dealt_at_random_change_nothing(n_batches):
    rng = np.random.default_rng(0)
    mdata = labelled(counts(rng.integers(6, size=1200), spread=0.3), rng.integers(n_batches, size=1200))
    plain = embedding(mdata)
    with no_warning():
        daif.tl.integrate(mdata, batch_key="batch")
    assert difference(mdata.obsm["X_daif"], plain) < 0.02
    assert "too small to correct: b0, b1" in told(mdata)
    assert "removed" not in told(mdata)


def test_the_sizes_of_effects_are_told():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1, 2], 300)
    mdata = labelled(counts(rng.integers(6, size=900), batch=batch // 2), batch)
    daif.tl.integrate(mdata, batch_key="batch")
    assert "the cells' spread: b2 " in told(mdata)


@pytest.mark.parametrize(("n_types", "seed"), [(4, 0), (8, 0), (8, 1), (8, 3)])
def test_a_batch_of_other_types_and_no_effect_is_not_matched(n_types, seed):
    batch = np.repeat([0, 1, 2], 300)
    types = np.random.default_rng(seed).integers(n_types, size=900) + n_types * (batch == 2)
    mdata = labelled(counts(types, seed), batch)
    with pytest.warns(UserWarning, match="share no cell state"):
        daif.tl.integrate(mdata, batch_key="batch")
    assert agreement(mdata.obsm["X_daif"], types) > 0.98
    assert told(mdata).endswith("too small to correct: b0, b1; without a match: b2")


@pytest.mark.filterwarnings("ignore:.*share no cell state")
@pytest.mark.parametrize("seed", range(3))
def test_a_usual_shift_does_not_merge_a_batch_of_other_types(seed):
    rng, batch = np.random.default_rng(seed), np.repeat([0, 1, 2, 3], 300)
    types = np.where(batch == 3, rng.integers(6, 9, 1200), rng.integers(6, size=1200))
    mdata = labelled(counts(types, seed, batch=np.maximum(batch - 1, 0)), batch)
    assert agreement(embedding(mdata, batch_key="batch"), types) > 0.98


@pytest.mark.parametrize("has_effect", [False, True])
def test_each_patient_keeps_a_tumour_of_their_own(has_effect):
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(4), 350)
    types = np.where(rng.random(1400) < 0.5, rng.integers(4, size=1400), 4 + patient)
    mdata = labelled(counts(types, batch=patient if has_effect else None, spread=0.4), patient)
    points = embedding(mdata, batch_key="batch")
    assert agreement(points, types, types >= 4) > 0.98
    assert agreement(points, patient, types < 4) < 0.35


@pytest.mark.parametrize("seed", range(2))
def test_two_shared_types_do_not_merge_the_others(seed):
    rng, batch = np.random.default_rng(seed), np.repeat([0, 1], 600)
    types = rng.integers(8, size=1200) + 6 * batch
    points = embedding(counts(types, seed, batch=batch), batch_key="batch")
    assert agreement(points, types) > 0.98
    assert agreement(points, batch, np.isin(types, [6, 7])) < 0.65


@pytest.fixture(scope="module")
def close_types():
    types = np.random.default_rng(0).integers(5, size=2000)
    mdata = labelled(counts(types, spread=0.25), np.arange(2000) % 2)
    return types, mdata, daif.tl.integrate(part(mdata, slice(1000)), batch_key="batch", copy=True)


@pytest.mark.parametrize("kinds", [[0], [1], [2, 3]])
def test_a_sorted_query_under_a_new_label_is_not_moved(close_types, kinds):
    types, mdata, reference = close_types
    known, new = (part(mdata, np.isin(types, kinds) & (np.arange(2000) >= 1000)) for _ in range(2))
    new.obs["batch"] = "new"
    assert difference(projected(new, reference), projected(known, reference)) < 0.05
