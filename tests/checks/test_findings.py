"""`repair=False` reaches every repair and every interface, and findings are stored."""

import numpy as np
import pandas as pd
import pytest
from simulate import build, cite, difference, embedding, no_warning, part, projected, with_matrices

import daif_sc as daif

DATA = cite(500, batch=np.arange(500) % 2)
KEPT = np.arange(12) >= 4
PADDED = with_matrices(DATA, adt=DATA["adt"].X * KEPT)
NOT_REPAIRED = "not repaired, since you passed `repair=False`"


@pytest.fixture(scope="module")
def reference():
    mdata = daif.tl.integrate(DATA, copy=True)
    daif.tl.fit_predictor(mdata, "type")
    return mdata


@pytest.mark.slow
def test_findings_are_stored(reference, round_trip):
    assert pd.DataFrame(round_trip(reference).uns["daif"]["findings"]).empty
    with pytest.warns(UserWarning, match="count as absent") as caught:
        query = daif.tl.project(PADDED, reference, copy=True)
    ((_, found),) = pd.DataFrame(round_trip(query).uns["daif"]["projection"]["findings"]).iterrows()
    assert (found["modality"], found["what"]) == ("adt", "padding")
    assert any(f"{found['evidence']} {found['repair']} {found['remedy']}" in str(own.message) for own in caught)


@pytest.mark.slow
def test_a_query_is_left_as_it_is_and_that_is_remembered(reference, round_trip):
    query = part(PADDED)
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        daif.tl.project(query, reference, repair=False)
    for options, overlap in ({}, 1), ({"repair": True}, KEPT.mean()), ({"repair": False}, 1):
        with pytest.warns(UserWarning, match="zero in every cell"):
            daif.tl.predict(query := round_trip(query), reference, **options)
        record = query.uns["daif"]["projection"]
        assert record["overlap"]["adt"] == overlap
        assert bool(record["findings"]["repair"][0]) == (overlap < 1)


@pytest.mark.slow
def test_a_padded_batch_is_left_as_it_is():
    mdata = with_matrices(DATA, adt=DATA["adt"].X * (KEPT | (np.arange(500) % 2 > 0)[:, None]))
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        left = daif.tl.integrate(mdata, batch_key="batch", repair=False, copy=True)
    assert len(left.uns["daif"]["precisions"]["adt"]) == 1  # No cell lacks a feature.
    with no_warning():
        daif.tl.fit_predictor(left, "type")
        daif.tl.predict(left)


def test_estimators_take_it():
    model = daif.DAIF(repair=False).fit(DATA)
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        left = model.transform(PADDED)
    with pytest.warns(UserWarning, match="count as absent"):
        assert difference(model.set_params(repair=True).transform(PADDED), left) > 0.1
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        daif.DAIFClassifier(repair=False).fit(DATA, "type").predict(PADDED)


def test_tags_keep_their_weight():
    tags = np.random.default_rng(0).poisson(5 + 200 * np.eye(4)[np.arange(500) % 4])
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        assert embedding(build(rna=DATA["rna"].X, hto=tags), repair=False).any(0).all()


def test_a_scale_and_names_are_not_reconciled():
    def logged(total):
        counts = DATA["rna"].X.toarray()
        return build(rna=np.log1p(counts / counts.sum(1, keepdims=True) * total))

    reference, query = daif.tl.integrate(logged(1e4), copy=True), logged(1e4)
    with pytest.warns(UserWarning, match=NOT_REPAIRED):
        assert difference(projected(logged(1e3), reference, repair=False), projected(query, reference)) > 0.1
    query["rna"].var_names = query["rna"].var_names.str.upper()
    with pytest.warns(UserWarning, match=NOT_REPAIRED), pytest.raises(daif.InputError, match="has only 0"):
        daif.tl.project(query, reference, repair=False)


@pytest.mark.slow
def test_a_failed_staining_stays():
    mdata = cite(900, batch=np.arange(900) % 3)
    mdata["adt"].X[1::3] = np.random.default_rng(0).poisson(5, (300, 12))
    with pytest.warns(UserWarning, match=f"tells nothing .*{NOT_REPAIRED}"):
        daif.tl.integrate(mdata, batch_key="batch", repair=False)
    assert (mdata["adt"].obsm["daif_evidence"][:, -2] >= 0).all()


def test_it_must_be_a_boolean(reference):
    for call in daif.tl.integrate, lambda own, **options: daif.tl.project(own, reference, **options):
        with pytest.raises(TypeError, match="True or False"):
            call(part(DATA), repair="no")
