import numpy as np
import pytest
from mudata import MuData
from simulate import agreement, build, counts, difference, embedding, explained, no_warning, observe, part, projected

import daif_sc as daif


def design(ranges, per_batch=1000, seed=0):
    rng = np.random.default_rng(seed)
    types = np.concatenate([rng.integers(*bounds, per_batch) for bounds in ranges])
    return types, np.repeat(np.arange(len(ranges)), per_batch)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "depth"), [(0.5, 600), (0.9, 2000)])
def test_batches_that_share_some_types_mix_and_types_stay_apart(spread, depth):
    types, batch = design([(0, 14), (6, 20)])
    mdata, shared = counts(types, batch=batch, spread=spread, depth=depth, genes=600), (types >= 6) & (types < 14)
    points = embedding(mdata, batch_key="batch")
    assert agreement(points, types) >= 0.98
    assert agreement(points, batch, shared) <= 0.65
    assert agreement(embedding(mdata), batch, shared) > 0.95


def chain(seed):
    types, batch = design([(0, 6), (3, 9), (6, 12), (4, 5)], 500, seed)
    return types, batch, embedding(counts(types, seed, batch=batch), batch_key="batch")


@pytest.mark.slow
def test_a_chain_of_batches():
    types, batch, points = chain(0)
    assert agreement(points, types) >= 0.98
    assert agreement(points, batch, (types >= 6) & (types < 9)) <= 0.65


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sorted_batch_joins_a_chain(seed):
    types, batch, points = chain(seed)
    centres = np.array([points[(types == 4) & (batch == code)].mean(0) for code in (0, 1, 3)])
    assert np.linalg.norm(centres - centres[2], axis=1).max() < 0.3 * np.linalg.norm(points[types == 4].std(0))


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.2])
def test_shifts_of_normalised_data_are_recovered(missing):
    rng, (types, batch) = np.random.default_rng(0), design([(0, 5), (2, 8)], 500)
    clean = observe(rng, np.eye(8)[types], 200, strength=1)
    shifted = np.where(rng.random(clean.shape) < missing, np.nan, clean + rng.normal(size=(2, 200))[batch])
    mdata = build(a=shifted)
    mdata.obs["batch"] = batch
    daif.tl.integrate(mdata, batch_key="batch")
    denoised = daif.tl.impute(mdata, modality="a").X
    means = np.array([clean[types == t].mean(0) for t in range(8)])[types]
    assert difference(denoised - denoised.mean(0), means - means.mean(0)) < 0.15


@pytest.mark.slow
def test_a_continuum_is_aligned():
    """A round cloud has no landmarks, so about one alignment in twenty leaves a part of the shift."""
    batch, found = np.repeat([0, 1], 500), []
    for rng in map(np.random.default_rng, range(10)):
        mdata = build(a=observe(rng, rng.normal(size=(1000, 3)), 200) + rng.normal(size=(2, 200))[batch])
        mdata.obs["batch"] = batch
        found.append(agreement(embedding(mdata, batch_key="batch"), batch))
    assert np.mean(found) < 0.54


def test_batches_without_a_shared_state_keep_their_types_apart():
    types, batch = design([(0, 5), (5, 10)], 400)
    with pytest.warns(UserWarning, match="share no cell state"):
        assert agreement(embedding(counts(types, batch=batch), batch_key="batch"), types) >= 0.98


@pytest.fixture(scope="module")
def mapped():
    types, batch = design([(0, 8), (3, 10), (2, 6)], 600)
    mdata = counts(types, batch=batch)
    return mdata, daif.tl.integrate(part(mdata, slice(1200)), batch_key="batch", copy=True)


@pytest.mark.slow
@pytest.mark.parametrize("has_column", [True, False])
def test_a_query_may_bring_a_new_batch(mapped, round_trip, has_column):
    mdata, reference = mapped
    query = part(mdata, slice(1200, None))
    if not has_column:
        del query.obs["batch"]
    daif.tl.project(query, round_trip(reference))
    points, is_query = np.vstack([reference.obsm["X_daif"], query.obsm["X_daif"]]), np.arange(1800) >= 1200
    assert agreement(points, mdata.obs["type"], is_query) >= 0.98
    by_chance = mdata.obs.assign(query=is_query).groupby("type", observed=True)["query"].transform("mean")
    assert agreement(points, is_query, is_query) <= by_chance[is_query].mean() + 0.15


def test_a_known_batch_is_corrected_cell_by_cell(mapped):
    mdata, reference = mapped
    alone = daif.tl.project(part(mdata, [700]), reference, copy=True).obsm["X_daif"]
    assert difference(alone, reference.obsm["X_daif"][[700]]) < 0.05
    with pytest.warns(UserWarning, match="without batch correction"):
        daif.tl.project(part(mdata, [1300]), reference)


def test_a_missing_batch_label_is_refused(mapped):
    mdata = part(mapped[0], slice(100))
    mdata.obs["batch"] = mdata.obs["batch"].where(np.arange(100) > 2)
    with pytest.raises(ValueError, match="3 cells have no value"):
        daif.tl.integrate(mdata, batch_key="batch")


@pytest.mark.slow
def test_a_known_batch_is_new_to_a_modality_that_it_lacked(mapped):
    mdata = mapped[0]
    reference = MuData({"rna": mdata["rna"].copy(), "adt": mdata["adt"][:1200].copy()})
    reference.obs["batch"] = mdata.obs["batch"]
    daif.tl.integrate(reference, batch_key="batch")
    known, renamed = (part(mdata, slice(1200, None), ["adt"]) for _ in range(2))
    renamed.obs["batch"] = "new"
    first, second = (daif.tl.project(query, reference, copy=True).obsm["X_daif"] for query in (known, renamed))
    np.testing.assert_array_equal(first, second)


def test_batches_of_one_sorted_type_each_stay_apart():
    types, batch = design([(0, 1), (1, 2)], 300)
    with pytest.warns(UserWarning, match="share no cell state"):
        assert agreement(embedding(counts(types, batch=batch), batch_key="batch"), types) >= 0.99


def test_very_unequal_shares_of_types_are_not_taken_for_an_effect():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1], 600)
    types = np.r_[rng.choice(4, 600, p=[0.7, 0.1, 0.1, 0.1]), rng.choice(4, 600, p=[0.05, 0.05, 0.2, 0.7])]
    points = embedding(counts(types, batch=batch, spread=0.4), batch_key="batch")
    assert agreement(points, types) >= 0.98
    assert agreement(points, batch, types == 2) < 0.65


def shifted(rng, n, *columns, n_types=5):
    """Gaussian data, in which each column of labels or numbers has an effect as large as the types'."""
    types = rng.integers(n_types, size=n)
    effects = [np.eye(own.max() + 1)[own] if own.dtype.kind == "i" else own[:, None] for own in columns]
    return build(a=observe(rng, np.hstack([np.eye(n_types)[types], *effects]), 200, strength=0.7)), types


@pytest.mark.slow
def test_several_keys_and_a_query_with_a_new_combination(round_trip):
    rng = np.random.default_rng(0)
    donor, chemistry = rng.integers(4, size=1200), rng.integers(2, size=1200)
    mdata, types = shifted(rng, 1200, donor, chemistry)
    mdata.obs["donor"], mdata.obs["chemistry"], is_query = donor, chemistry, (donor == 3) & (chemistry == 1)
    reference = daif.tl.integrate(part(mdata, ~is_query), batch_key=["donor", "chemistry"], copy=True)
    points = np.zeros((1200, reference.obsm["X_daif"].shape[1]))
    with no_warning():
        points[~is_query], points[is_query] = (
            reference.obsm["X_daif"],
            projected(part(mdata, is_query), round_trip(reference)),
        )
    assert agreement(points, types) >= 0.99
    assert agreement(points, donor) < 0.3
    assert agreement(points, chemistry) < 0.56
    assert agreement(points, is_query, is_query) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("confounding", [0, 2])
def test_a_covariate_is_removed_and_types_that_differ_in_it_stay_apart(confounding, round_trip):
    rng = np.random.default_rng(0)
    types, own = rng.integers(4, size=900), rng.normal(size=900)
    covariate = own + confounding * types
    mdata = build(a=observe(rng, np.column_stack([2 * np.eye(4)[types], covariate / 2]), 200))
    mdata.obs["mito"] = covariate
    assert explained(embedding(mdata), own) > 0.5
    reference = daif.tl.integrate(part(mdata, slice(700)), covariates="mito", copy=True)
    for points, rows in (
        (reference.obsm["X_daif"], slice(700)),
        (projected(part(mdata, slice(700, None)), round_trip(reference)), slice(700, None)),
    ):
        assert explained(points, own[rows]) < 0.1
        assert agreement(points, types[rows], count=5) > 0.98
    with pytest.warns(UserWarning, match="no column 'mito'"):
        projected(build(a=mdata["a"].X), reference)


def test_effects_that_differ_between_types_are_removed():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1], 500)
    types = rng.integers(5, size=1000)
    mdata = build(a=observe(rng, np.hstack([np.eye(5)[types], 0.4 * np.eye(10)[types + 5 * batch]]), 300, 1))
    mdata.obs["batch"] = batch
    points = embedding(mdata, batch_key="batch")
    assert agreement(points, types) >= 0.99
    assert agreement(points, batch) < 0.6


@pytest.mark.slow
def test_a_noisy_batch_gets_a_wider_posterior():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1, 2], 300)
    x = observe(rng, rng.normal(size=(900, 3)), 200)
    mdata = build(a=x + np.sqrt(3) * rng.normal(size=x.shape) * (batch == 2)[:, None])
    mdata.obs["batch"] = batch
    daif.tl.integrate(mdata, batch_key="batch")
    for own in mdata, daif.tl.project(part(mdata), mdata, copy=True):
        sd = own["a"].obsm["X_daif_sd"]
        assert sd[batch == 2].mean() / sd[batch == 0].mean() == pytest.approx(2, rel=0.25)


@pytest.mark.slow
def test_a_failed_staining_counts_as_not_measured():
    types, batch = design([(0, 6)] * 3, 300)
    mdata = counts(types, batch=batch)
    mdata["adt"].X[batch == 1] = np.random.default_rng(0).poisson(mdata["adt"].X.mean(0), (300, 12))
    with pytest.warns(UserWarning, match="'adt' tells nothing .* 'b1'"):
        daif.tl.integrate(mdata, batch_key="batch")
    assert agreement(mdata.obsm["X_daif"], types, batch == 1) > 0.98
    assert (mdata["adt"].obsm["daif_evidence"][batch == 1, -2] == -1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": ["batch", "batch"]}, "twice"),
        ({"batch_key": 3}, "list of names"),
        ({"covariates": ["type"]}, "does not hold numbers"),
        ({"covariates": "age"}, "no obs column 'age'"),
        ({"covariates": "one"}, "does not vary"),
    ],
)
def test_bad_terms(mapped, options, message):
    mdata = part(mapped[0], slice(100))
    mdata.obs["one"] = 1.0
    with pytest.raises(daif.InputError, match=message):
        daif.tl.integrate(mdata, **options)


def test_a_new_batch_of_unknown_types_is_left_alone():
    types, batch = design([(0, 5), (5, 9)], 400)
    mdata = counts(types, batch=batch)
    reference, query = daif.tl.integrate(part(mdata, slice(400)), copy=True), part(mdata, slice(400, None))
    with pytest.warns(UserWarning, match="share no cell state with the reference|fits the reference badly"):
        np.testing.assert_allclose(
            projected(query, reference, batch_key="batch"), projected(query, reference), atol=1e-3
        )
