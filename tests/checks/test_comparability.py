import numpy as np
import pytest
import scipy.sparse as sp
from mudata import MuData
from simulate import agreement, build, cite, difference, embedding, gaussian, no_warning, projected, with_matrices

import daif_sc as daif

DATA = cite(600, genes=800, depth=700)
COUNTS = DATA["rna"].X.toarray()


def normalised(counts, total=1e4, log=np.log1p):
    return build(rna=sp.csr_matrix(log(counts / counts.sum(1, keepdims=True) * total)))


@pytest.fixture(scope="module")
def reference():
    return daif.tl.integrate(normalised(COUNTS[:400]), copy=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("total", "log"), [(700, np.log1p), (1e6, np.log1p), (1e4, lambda x: np.log2(1 + x)), (1e6, np.asarray)]
)
def test_another_total_or_base_is_converted(reference, round_trip, total, log):
    with pytest.warns(UserWarning, match="read on the reference's scale"):
        found = projected(normalised(COUNTS[400:], total, log), round_trip(reference))
    assert difference(found, projected(normalised(COUNTS[400:]), reference)) < 1e-3


def test_another_total_is_noticed_after_a_choice_of_genes():
    def chosen(counts, total):
        return MuData({"rna": normalised(counts, total)["rna"][:, :300].copy()})

    reference = daif.tl.integrate(chosen(COUNTS[:400], 1e4), copy=True)
    with no_warning():
        projected(chosen(COUNTS[400:], 1e4), reference)
    with pytest.warns(UserWarning, match="times the reference"):
        projected(chosen(COUNTS[400:], 3000), reference)


def test_a_shallow_or_sorted_query_on_the_same_scale_passes(reference):
    thinned = np.random.default_rng(0).binomial(COUNTS[400:].astype(int), 0.5)
    with no_warning():
        for counts in thinned, COUNTS[DATA.obs["type"] == "t0"], COUNTS[:1]:
            assert np.isfinite(projected(normalised(counts), reference)).all()


def test_centred_data_in_other_units_is_noticed():
    mdata = gaussian()
    reference = daif.tl.integrate(mdata, copy=True)
    with pytest.warns(UserWarning, match="times as much as the reference"):
        projected(with_matrices(mdata, a=mdata["a"].X / 10), reference)


@pytest.mark.slow
@pytest.mark.parametrize("depth", [300, 5000])
def test_corrected_counts_are_counts(depth, caplog):
    mdata = cite(400, genes=400, depth=depth)
    corrected = with_matrices(mdata, rna=mdata["rna"].X.copy(), adt=mdata["adt"].X * 0.93)
    corrected["rna"].X.data *= np.random.default_rng(0).uniform(0.8, 1, corrected["rna"].X.nnz)
    reference = daif.tl.integrate(mdata, copy=True)
    with no_warning():
        assert difference(projected(corrected, reference), projected(mdata, reference)) < 0.2
        daif.tl.integrate(corrected)
    assert "rna: fractional values are taken for counts" in caplog.text
    assert [line.split()[1] for line in corrected.uns["daif"]["decisions"][:2]] == ["rna", "adt"]
    assert agreement(projected(mdata, corrected), mdata.obs["type"]) > 0.98
    with pytest.raises(ValueError, match="the query is normalised"):
        projected(with_matrices(mdata, rna=mdata["rna"].X.log1p()), corrected)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, 0.5, np.inf, -1])
def test_a_feature_that_the_model_does_not_use_has_no_effect(value):
    reference = daif.tl.integrate(build(rna=sp.csr_matrix(COUNTS)), copy=True)
    wider = build(rna=sp.csr_matrix(np.column_stack([COUNTS, np.resize([value, 1], 600)])))
    assert difference(projected(wider, reference), projected(build(rna=COUNTS), reference)) < 1e-4


def test_nan_in_a_masked_feature_of_a_reference():
    mdata = build(rna=sp.csr_matrix(np.column_stack([COUNTS, np.resize([np.nan, 0], 600)])))
    mdata["rna"].var["highly_variable"] = np.arange(801) < 800
    assert difference(embedding(mdata), embedding(build(rna=COUNTS), mask_var=None)) < 1e-3


def test_values_that_would_overflow_are_refused():
    mdata = gaussian()
    query = with_matrices(mdata, a=mdata["a"].X.astype(float) * 1e40)
    with pytest.raises(ValueError, match="beyond 1e18"):
        daif.tl.project(query, daif.tl.integrate(mdata, copy=True))
    assert "X_daif" not in query.obsm
