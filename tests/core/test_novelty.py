from pathlib import Path

import mudata
import numpy as np
import pytest
from simulate import counts, no_warning, part

import daif_sc as daif

TYPES = np.random.default_rng(0).integers(6, size=2400)
IS_QUERY, IS_NEW = np.arange(2400) >= 1200, TYPES == 5


@pytest.fixture(scope="module")
def data():
    mdata = counts(TYPES, batch=IS_QUERY * (np.arange(2400) % 2), spread=0.5)
    reference = daif.tl.integrate(part(mdata, ~IS_QUERY & ~IS_NEW), copy=True)
    daif.tl.fit_predictor(reference, "type")
    return mdata, reference, IS_QUERY & (mdata.obs["batch"] == "b0").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("modalities", [["rna", "adt"], ["adt"]])
def test_a_new_type_is_flagged_and_loses_its_confidence(data, modalities, round_trip):
    mdata, reference, rows = data
    with no_warning():
        obs = round_trip(daif.tl.predict(part(mdata, rows, modalities), round_trip(reference), copy=True)).obs
    assert obs["daif_is_novel"][IS_NEW[rows]].mean() > 0.9
    assert obs["daif_is_novel"][~IS_NEW[rows]].mean() <= 0.08
    assert obs["daif_prediction_confidence"][IS_NEW[rows]].mean() < 0.7
    assert obs["daif_prediction_confidence"][~IS_NEW[rows]].mean() > 0.9


@pytest.mark.parametrize("kind", range(5))
def test_a_sorted_known_type_is_not_flagged(data, kind):
    mdata, reference, rows = data
    with no_warning():
        obs = daif.tl.project(part(mdata, rows & (kind == TYPES)), reference, copy=True).obs
    assert obs["daif_is_novel"].mean() <= 0.08


def test_a_single_cell(data):
    mdata, reference, rows = data
    new, known = (
        [
            daif.tl.project(part(mdata, [i]), reference, copy=True).obs["daif_novelty"].iloc[0]
            for i in np.flatnonzero(own)[:5]
        ]
        for own in (rows & IS_NEW, rows & ~IS_NEW)
    )
    assert np.median(new) > 1 > max(known)


@pytest.mark.slow
def test_another_batch_fits_badly_until_it_is_corrected_and_its_new_type_still_shows(data):
    """Within the factors this batch's shift is no larger than the noise, so all of the antibodies' axes are kept."""
    mdata, _, rows = data
    reference = daif.tl.integrate(part(mdata, ~IS_QUERY & ~IS_NEW), low_dim={"adt": True}, copy=True)
    other = IS_QUERY & ~rows
    with pytest.warns(UserWarning, match="as a whole fits the reference badly"):
        daif.tl.project(query := part(mdata, other), reference)
    with no_warning():
        daif.tl.project(query, reference, batch_key="batch")
    assert query.obs["daif_is_novel"][IS_NEW[other]].mean() > 0.9
    assert query.obs["daif_is_novel"][~IS_NEW[other]].mean() <= 0.1


def test_integrating_again_drops_the_columns(data):
    query = daif.tl.project(part(data[0], slice(100)), data[1], copy=True)
    daif.tl.integrate(query)
    assert not query.obs.columns.str.startswith("daif").any()


@pytest.mark.slow
def test_a_reference_of_format_1_scores_by_its_own_cells():
    reference = mudata.read_h5mu(Path(__file__).parent.parent / "fixtures" / "format_1_reference.h5mu")
    query = part(reference)
    query["adt"].X[:30] = query["adt"].X[:30, ::-1]
    scores = daif.tl.project(query, reference, copy=True).obs["daif_novelty"][query["adt"].obs_names]
    assert scores[:30].median() > 1 > scores[30:].median()


@pytest.mark.slow
@pytest.mark.parametrize("batch_key", [None, "run"])
def test_a_shallower_run_is_not_novel_and_its_new_type_is(data, batch_key):
    mdata, reference, rows = data
    query, rng = part(mdata, rows), np.random.default_rng(0)
    query["rna"].X = rng.binomial(query["rna"].X.toarray().astype(int), 1 / 3)
    query["adt"].X = rng.binomial(query["adt"].X.astype(int), 1 / 3)
    query.obs["run"] = "shallow"
    daif.tl.project(query, reference, batch_key=batch_key)
    assert query.obs["daif_is_novel"][~IS_NEW[rows]].mean() < 0.1
    assert query.obs["daif_is_novel"][IS_NEW[rows]].mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_known_types_of_a_new_batch_are_not_novel_in_one_modality(seed):
    mdata = counts(np.random.default_rng(seed).integers(5, size=900), seed, batch=np.repeat([0, 1, 2], 300))
    reference = daif.tl.integrate(part(mdata, slice(600)), batch_key="batch", copy=True)
    assert (
        daif.tl.project(part(mdata, slice(600, None), ["rna"]), reference, copy=True).obs["daif_is_novel"].mean() < 0.05
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_small_reference_flags_a_type_that_lies_outside_its_factors(seed, is_sorted):
    """As reticulocytes do, these cells spend most of their counts on a few genes that hardly vary in the reference."""
    rng = np.random.default_rng(seed)
    mdata = part(counts(np.r_[rng.integers(4, size=520), np.zeros(30, int)], seed), modalities=["rna"])
    x = mdata["rna"].X.toarray()
    x[520:] = rng.binomial(x[520:].astype(int), 0.3)
    x[520:, rng.choice(x.shape[1], 8, replace=False)] += rng.poisson(50, (30, 8))
    mdata["rna"].X = x
    reference, query = (
        daif.tl.integrate(part(mdata, slice(250)), copy=True),
        part(mdata, slice(250 + 270 * is_sorted, None)),
    )
    is_novel = daif.tl.project(query, reference, copy=True).obs["daif_is_novel"].to_numpy()
    assert is_novel[-30:].mean() > 0.9
    assert is_novel[:-30].sum() < 0.15 * 270
