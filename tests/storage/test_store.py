"""A model stored by any release gives the answers that it gave then."""

import copy
import dataclasses
import re
from pathlib import Path

import mudata
import numpy as np
import pandas as pd
import pytest
from fixtures.answers import SCENARIOS, answers, tied_answers
from simulate import difference, part

import daif_sc as daif
from daif_sc.storage import schema
from daif_sc.storage.entry import load_reference
from daif_sc.storage.migrations import FORMAT_VERSION
from daif_sc.storage.slots import training_sample


def fixture(name):
    return mudata.read_h5mu(Path(__file__).parent.parent / "fixtures" / f"{name}.h5mu")


def test_the_first_fixture_opens_whole():
    reference = fixture("format_1")
    assert reference.uns["daif"]["format_version"] == 1
    query, expected = part(reference), reference.obsm["expected"]
    for name in "level", "type", "risk":
        daif.tl.predict(query, reference, name=name)
    pd.testing.assert_frame_equal(
        query.obs[expected.columns],
        expected,
        atol=1e-3,
        check_dtype=False,
        check_categorical=False,
        check_index_type=False,
    )
    np.testing.assert_allclose(query.obsm["X_daif"], reference.obsm["expected_embedding"], atol=1e-3)
    np.testing.assert_allclose(
        daif.tl.impute(query, reference, modality="adt").X, reference.obsm["expected_adt"], atol=1e-3
    )
    daif.tl.fit_predictor(reference, "type", name="again")
    daif.tl.predict(reference, name="again")
    assert np.mean(reference.obs["daif_again"].astype(str) == reference.obs["type"].astype(str)) > 0.9


def test_a_newer_format_gets_a_clear_message():
    reference = fixture(f"format_{FORMAT_VERSION}_reference")
    reference.uns["daif"]["format_version"] = FORMAT_VERSION + 1
    for call in daif.tl.integrate, daif.tl.predict, lambda mdata: daif.tl.project(part(mdata), mdata):
        with pytest.raises(ValueError, match="newer release: upgrade"):
            call(reference)


def test_a_damaged_model_gets_a_clear_message():
    reference = fixture(f"format_{FORMAT_VERSION}_reference")
    del reference.uns["daif"]["model"]["model"]["priors"]
    with pytest.raises(ValueError, match="incomplete"):
        daif.tl.predict(reference)


@pytest.fixture(
    scope="module", params=[(1, False), (1, True), (2, False), (2, True), (3, False), (3, True), (4, False)], ids=str
)
def stored(request, tmp_path_factory):
    """A format's reference, as it was released or after this release has added to it and written it again."""
    version, rewritten = request.param
    reference, queries = (fixture(f"format_{version}_{name}") for name in ("reference", "queries"))
    assert reference.uns["daif"]["format_version"] == version
    if rewritten:
        daif.tl.fit_predictor(reference, "type", name="later")
        reference.write(path := tmp_path_factory.mktemp("stored") / "reference.h5mu")
        reference = mudata.read_h5mu(path)
        assert reference.uns["daif"]["format_version"] == FORMAT_VERSION
    return version, reference, queries


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_every_format_gives_the_answers_of_its_release(stored, scenario):
    version, reference, queries = stored
    reference = reference.copy()
    reference.uns = copy.deepcopy(dict(reference.uns))
    found, then = answers(reference, queries, scenario), dict(queries.uns["answers"][scenario])
    # A later release may score novelty better, and match a new batch better.
    if version < FORMAT_VERSION and "novelty" in then:
        assert np.mean((found["novelty"] > 1) == (then.pop("novelty") > 1)) > 0.9
    if version < FORMAT_VERSION and scenario == "new batch":
        assert difference(found["X_daif"], then["X_daif"]) < 0.2
        np.testing.assert_array_equal(found["multiclass_linear"][:, 0], then["multiclass_linear"][:, 0])
        return
    for name, expected in then.items():
        np.testing.assert_allclose(found[name], expected, atol=2e-3, err_msg=name)


@pytest.mark.parametrize("holder", ["tied_reference", "tied_model"])
def test_tied_modalities_and_a_model_without_cells_keep_their_answers(holder):
    queries = fixture("format_4_tied_queries")
    found = tied_answers(fixture(f"format_4_{holder}"), queries)
    for name, expected in queries.uns["answers"][holder].items():
        np.testing.assert_allclose(found[name], expected, atol=2e-3, err_msg=name)
    assert np.mean(found["label"] == queries.obs["type"].cat.codes) > 0.9


def test_reading_an_old_format_changes_nothing_of_the_users():
    reference = fixture("format_1_reference")
    before = copy.deepcopy(dict(reference.uns))
    daif.tl.predict(part(reference), reference, name="multiclass_linear")
    np.testing.assert_equal(dict(reference.uns), before)


def test_the_stored_id_is_trusted():
    reference = fixture("format_1_reference")
    fitted = reference.uns["daif"]["model"]["model"]["views"]["values"]["0"]
    fitted["loadings"] = fitted["loadings"].astype(np.float32)
    loaded = load_reference(reference, "daif")
    assert loaded.model_id == reference.uns["daif"]["model_id"]
    assert training_sample(reference, loaded, "daif") is not None


def test_every_field_has_a_stored_key():
    for kind, keys in schema.KEYS.items():
        assert sorted(keys.values()) == sorted(field.name for field in dataclasses.fields(kind))


def test_only_the_door_opens_uns():
    source = Path(daif.__file__).parent
    use = re.compile(r"\w\.uns(\[|\.get\()(args\.)?key\b")
    assert [path.name for path in source.rglob("*.py") if use.search(path.read_text(encoding="utf-8"))] == ["entry.py"]
