"""What is said of batches was measured, and rows that are patients lose their batches too."""

import numpy as np
import pytest
from mudata import MuData
from simulate import agreement, build, counts, difference, embedding, no_warning, observe, part, projected

import daif_sc as daif


def cohort(sizes, seed=0):
    """Patients of two conditions, in batches that shift every feature by far more than the condition does."""
    rng, batch = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    condition = np.arange(len(batch)) % 2
    factors = np.column_stack([3 * condition, rng.normal(size=(len(batch), 2))])
    mdata = build(**{name: observe(rng, factors, 300) + 2 * rng.normal(size=(len(sizes), 300))[batch] for name in "ab"})
    mdata.obs["batch"] = [f"b{code}" for code in batch]
    return mdata, batch, condition


@pytest.mark.parametrize("sizes", [[14] * 3, [8, 40], [12] * 30])
def test_patients_lose_their_batch_and_keep_their_condition(sizes):
    mdata, batch, condition = cohort(sizes)
    with no_warning():
        daif.tl.integrate(mdata, batch_key="batch")
    assert agreement(mdata.obsm["X_daif"], condition, count=5) > 0.85
    assert agreement(mdata.obsm["X_daif"], batch, count=5) < np.sum(np.square(sizes)) / len(batch) ** 2 + 0.1
    assert any("taken for samples" in line for line in mdata.uns["daif"]["decisions"])


def test_a_new_batch_of_patients_is_corrected(round_trip):
    mdata, _, condition = cohort([30] * 3)
    reference = round_trip(daif.tl.integrate(part(mdata, slice(60)), batch_key="batch", copy=True))
    points, known = projected(part(mdata, slice(60, None)), reference), reference.obsm["X_daif"]
    assert np.mean(condition[np.sum((points[:, None] - known) ** 2, axis=2).argmin(1)] == condition[60:]) > 0.85
    assert np.sum((points.mean(0) - known.mean(0)) ** 2) < 0.1 * known.var(0).sum()


@pytest.mark.filterwarnings("ignore:.*share no cell state")
def test_small_plates_of_sorted_cells_are_no_cohort():
    types = np.repeat(np.arange(3), 40)
    mdata = counts(types, batch=types, genes=2000)
    assert agreement(embedding(mdata, batch_key="batch"), types) > 0.98


@pytest.mark.filterwarnings("ignore:.*share no cell state")
def test_what_is_left_of_each_batch_is_logged_and_stored(caplog, round_trip):
    batch = np.repeat([0, 1, 2], 250)
    mdata = counts(np.where(batch == 2, 4, np.random.default_rng(0).integers(4, size=750)), batch=batch)
    daif.tl.integrate(mdata, batch_key="batch")
    table = round_trip(mdata).uns["daif"]["batch_mixing"].set_index("batch")
    for code, label in enumerate(["b0", "b1", "b2"]):
        assert table.loc[label, "own"] == pytest.approx(agreement(mdata.obsm["X_daif"], batch, batch == code), abs=0.01)
    assert table["expected"].to_numpy() == pytest.approx(1 / 3, abs=0.01)
    assert table.loc["b0", "own"] < 0.6 and "'b2' lie mostly apart" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_cells_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    mdata = counts(rng.integers(6, size=1200), seed, batch=rng.integers(3, size=1200))
    other = MuData({name: adata[::-1].copy() for name, adata in mdata.mod.items()})
    other.obs["batch"] = mdata.obs["batch"]
    assert difference(embedding(other, batch_key="batch")[::-1], embedding(mdata, batch_key="batch")) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("has_third", [False, True])
def test_mispaired_antibodies_are_discarded_only_if_they_are_shown_to_be_at_fault(has_third):
    rng = np.random.default_rng(0)
    types, batch = rng.integers(6, size=1200), np.arange(1200) % 4
    factors = 2 * np.eye(6)[types]
    blocks = {name: observe(rng, factors, 100) for name in ["rna", "adt", "atac"][: 2 + has_third]}
    for code in 0, 1:
        blocks["adt"][batch == code] = rng.permutation(blocks["adt"][batch == code])
    mdata = build(**blocks)
    mdata.obs["batch"] = batch.astype(str)
    with pytest.warns(UserWarning, match="'adt' tells nothing" if has_third else "Nothing was discarded"):
        daif.tl.integrate(mdata, batch_key="batch")
    discarded = {name: np.mean(own.obsm["daif_evidence"][:, -2] < 0) for name, own in mdata.mod.items()}
    assert discarded == dict.fromkeys(blocks, 0) | {"adt": 0.5 * has_third}
