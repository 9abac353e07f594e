"""The steps of batch correction, each on points that are drawn for it."""

import numpy as np
import pytest

from daif_sc.core.batch.departures import fit_shifts
from daif_sc.core.batch.matching import Judge, mutual_pairs
from daif_sc.core.batch.shrinkage import prior_variances, proven_shares, shrunk
from daif_sc.core.batch.states import States
from daif_sc.core.batch.transport import carried, plan

DIM = 20


def states(centres):
    return States(centres, np.full(len(centres), 50.0), DIM)


def test_the_priors_variances_are_learnt_by_batch_and_column():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1, 2], 2000)
    truth, information = np.outer([0, 1, 4], [0.5, 2]), rng.uniform(1, 10, len(batch))
    scores = rng.normal(size=(len(batch), 2)) * np.sqrt(1 + information[:, None] * truth[batch])
    np.testing.assert_allclose(prior_variances(scores, information, batch), truth, rtol=0.15, atol=0.02)


def test_noise_shrinks_away_and_an_effect_stays():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(6, 1, DIM)) * (np.arange(6) < 3)[:, None, None]
    found = effects + rng.normal(size=(6, 10, DIM)) / 3
    kept = shrunk(found, np.full((6, 10), 9.0), np.ones((10, 1)))
    assert np.linalg.norm(kept[3:]) < 0.5 * np.linalg.norm(found[3:].mean(1)) * np.sqrt(10)
    assert np.linalg.norm(kept[:3] - effects[:3]) < 0.15 * np.linalg.norm(effects) * np.sqrt(10)


def test_only_shifts_longer_than_chance_are_proven():
    rng, sampling = np.random.default_rng(0), np.full(1000, 1 / 50)
    noise = rng.normal(size=(1000, 400)) / np.sqrt(50)
    assert np.mean(proven_shares(noise, sampling, np.ones(5), 400) > 0) < 0.01
    shares = proven_shares(noise + rng.normal(size=noise.shape) / np.sqrt(50), sampling, np.ones(5), 400)
    assert shares.mean() == pytest.approx(0.5, abs=0.02)


def test_mutual_pairs_come_closest_first():
    costs = np.array([[2, 5, 9], [3, 6, 9], [9, 9, 1]])
    assert mutual_pairs(costs).tolist() == [[2, 0], [2, 0]]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shared", [0, 3, 8])
def test_a_long_shift_is_believed_only_with_shared_types(shared, seed):
    rng = np.random.default_rng(seed)
    centres, shift = 5 * rng.normal(size=(16, DIM)), 5 * rng.normal(size=DIM)
    own, pool = states(centres[8 - shared : 16 - shared] + shift), states(centres[:8])
    match = Judge(own, pool, chance=0.5, outside=shift @ shift, usual=DIM).best_match()
    assert (match.score > 0) == (shared > 0)
    if shared:
        np.testing.assert_allclose(match.shift, shift, atol=1e-6)


def test_a_match_finds_the_gain_of_a_shallower_batch():
    centres = 5 * np.random.default_rng(0).normal(size=(8, DIM))
    match = Judge(states(0.8 * centres + 3), states(centres), chance=0.02, outside=0, usual=DIM).best_match()
    assert match.gain == pytest.approx(1 / 0.8, abs=0.04)


def test_transport_drops_what_has_no_partner():
    sent = plan(np.array([[0.1, 9], [9, 0.1], [9, 9]]), np.full(3, 1 / 3), np.full(2, 1 / 2))
    assert sent[2].sum() < 0.05 * min(sent[0, 0], sent[1, 1])


@pytest.mark.parametrize("gain", [1, 0.4])
def test_states_are_carried_only_if_the_common_shift_leaves_them_far(gain):
    centres = 10 * np.random.default_rng(0).normal(size=(6, DIM))
    centres -= centres.mean(0)
    shifts = carried(states(gain * centres + 3), states(centres), np.full((6, DIM), 3.0), np.ones(6, bool))
    assert np.linalg.norm(gain * centres + 3 - shifts - centres) < 0.1 * np.linalg.norm(centres)


@pytest.mark.slow
@pytest.mark.parametrize("has_anchors", [False, True])
@pytest.mark.parametrize("size", [0, 0.5])
def test_em_finds_a_shift_and_gives_it_to_a_state_without_a_partner(size, has_anchors):
    rng = np.random.default_rng(0)
    centres, shift = 3 * rng.normal(size=(6, DIM)), size * rng.normal(size=DIM)
    types = rng.choice(6, 900, p=[0.4, 0.2, 0.1, 0.1, 0.1, 0.1]), rng.choice(5, 900)
    first, second = (centres[own] + rng.normal(size=(900, DIM)) for own in types)
    first += shift
    free, anchors = ([first], second) if has_anchors else ([first, second], second[:0])
    found = fit_shifts(free, free, anchors, rng.random(1800))
    between = found[0].at(first) - (0 if has_anchors else found[1].at(second).mean(0))
    for own in range(6):
        assert np.sqrt(np.mean((between[types[0] == own] - shift) ** 2)) < 0.07 + size / 4
