from dataclasses import replace

import numpy as np
import pytest

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.problems.load import load_problem
from storage.shards import Block
from tests.refit.plain import enumerated, random_counts, random_episodes, recorded
from workers.reducers.em import starts as em_starts
from workers.reducers.em.counts import Estimator
from workers.reducers.em.episodes import Reading
from workers.reducers.em.merge import Merges, messages, pooled
from workers.reducers.em.reducers import Expectation, Likelihoods, Survey
from workers.reducers.em.search import Search
from workers.shape import Shape
from workers.work import OutOfTime


def assert_same(ours, theirs, **tolerance):
    for name, array in vars(ours).items():
        np.testing.assert_allclose(array, getattr(theirs, name), err_msg=name, **tolerance)


@pytest.mark.parametrize(("states", "lengths"), [(1, [3]), (3, [1, 6, 4]), (17, [3, 2]), (83, [2, 1, 2])])
def test_the_e_step_matches_a_sum_over_all_paths(states, lengths):
    rng = np.random.default_rng(states)
    counts, data, every = random_counts(rng, states), random_episodes(rng, lengths), np.arange(len(lengths))
    likelihoods, sums = enumerated(counts, data)
    estimator = Estimator(counts)
    np.testing.assert_allclose(estimator.likelihoods(data, every), likelihoods, atol=1e-4)
    assert_same(estimator.expected(data, every), sums, rtol=1e-3, atol=1e-6)


def test_skipping_the_states_that_cannot_show_an_observation_changes_nothing():
    rng = np.random.default_rng(0)
    counts, data = random_counts(rng, 48), random_episodes(rng, [2, 2, 2])
    counts.observation_counts[:] *= np.arange(3)[:, None] == np.arange(48) // 16
    assert_same(Estimator(counts).expected(data, np.arange(3)), enumerated(counts, data)[1], rtol=1e-3, atol=1e-5)


def test_a_step_without_inertia_is_an_e_step_and_an_m_step():
    rng = np.random.default_rng(1)
    counts, data, every = random_counts(rng, 5), random_episodes(rng, [20] * 30), np.arange(30)
    estimator = Estimator(counts)
    expected = counts.updated(estimator.expected(data, every))
    estimator.step(data, every, 0.0)
    assert_same(estimator.counts, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(estimator.likelihoods(data, every), Estimator(expected).likelihoods(data, every), 1e-4)


def test_a_long_episode_of_impossible_steps_keeps_its_counts():
    rng = np.random.default_rng(2)
    counts, data = random_counts(rng, 40), random_episodes(rng, [400])
    counts.transition_counts[:] = 1e7 * np.eye(40)
    counts.observation_counts[:] = 1e7 * (np.arange(3)[:, None] == np.arange(40) // 20)
    counts.reward_counts[:] = 1e7 * np.array([[1], [0]])
    estimator = Estimator(counts)
    assert np.isfinite(estimator.likelihoods(data, np.arange(1))).all()
    assert estimator.expected(data, np.arange(1)).transition_counts.sum() == pytest.approx(400, rel=0.01)


def test_episodes_are_read_with_their_first_observation_and_without_padding():
    shape = Shape(2, 3, 3, 1.0, first_observation=True, terminates=True)
    codes = np.array([[12, 14], [3, 10], [8, shape.padding], [0, shape.padding]], np.uint8)
    rewards = np.array([[0, 0], [1, 2], [2, 0], [3, 0]], np.uint8)
    block = Block(codes, rewards, np.array([0.0, -1.0, 2.5, 9.0]), -1, 0, 0, 4)
    data = Reading(shape, 2, np.array([1.0])).episodes([block])
    assert [array.tolist() for array in data[:4]] == [[0, 3, 5], [6, 1, 4, 7, 5], [0, 0, 1, 0, 1], [0, -1, 2.5, 0, 2.5]]
    findings = Survey(shape, 2).reduce([block])
    assert findings.rewards.tolist() == [-1, 2.5]
    assert findings.seen.tolist() == [1, 3, 1]


def test_continuous_rewards_get_a_few_bins_that_then_stay():
    shape, rng = Shape(2, 3, 10, 1.0), np.random.default_rng(0)
    levels = budget.levels(shape, np.zeros(0), np.sort(rng.normal(size=200)))
    assert 2 < len(levels) <= budget.BINS
    assert budget.levels(shape, levels, np.sort(rng.normal(size=200))) is levels
    assert budget.levels(shape, levels, np.append(np.sort(rng.normal(size=200)), 50))[-1] == 50


@pytest.fixture(scope="module")
def tiger():
    simulator = load_problem("tiger", horizon=50).simulator
    return Reading(simulator.shape, 50, np.array([-50.0, 5.0])), recorded(simulator, 12_000)


def test_sums_over_shards_equal_one_pass(tiger):
    reading, blocks = tiger
    counts = random_counts(np.random.default_rng(0), 4, moves=3, observations=2, bins=3)
    assert len(blocks) > 1
    expectation, likelihoods = Expectation(reading, counts), Likelihoods(reading, [counts])
    assert_same(expectation.merge([expectation.reduce([b]) for b in blocks]), expectation.reduce(blocks), rtol=5e-3)
    assert likelihoods.merge([likelihoods.reduce([b]) for b in blocks]).mean == pytest.approx(
        likelihoods.reduce(blocks).mean
    )


def searched(tiger, states, seed=0):
    (reading, blocks), rng = tiger, np.random.default_rng(seed)
    start = em_starts.fresh(3, 3, rng.random((2, states)) ** 4 + 1e-3, rng)
    return Search(reading, start, "fresh", 100, 1.0, 1e9, seed).reduce(blocks)[0]


def test_the_search_grows_the_tigers_two_states_from_one(tiger):
    counts = searched(tiger, 1)
    assert counts.states == 2
    np.testing.assert_allclose(counts.emission()[0].max(axis=0), 0.85, atol=0.02)
    assert counts.transition()[0].diagonal().min() > 0.97  # listening never moves it


@pytest.mark.slow
def test_the_search_sheds_states_that_the_tiger_does_not_need(tiger):
    left = [searched(tiger, 12, seed).states for seed in range(6)]
    assert min(left) >= 2 and np.median(left) <= 6 and max(left) <= 8


def test_the_search_stops_at_its_deadline(tiger):
    start = random_counts(np.random.default_rng(0), 4, moves=3, observations=2, bins=3)
    with pytest.raises(OutOfTime):
        Search(tiger[0], start, "split", 100, 1.0, 1e9, 0, deadline=0.0).reduce(tiger[1])


def test_dense_messages_give_the_posterior():
    rng = np.random.default_rng(3)
    counts, data = random_counts(rng, 4), random_episodes(rng, [3, 5, 1])
    forward, backward = messages(counts, data, np.arange(3))
    np.testing.assert_allclose((forward * backward).sum(axis=1), enumerated(counts, data)[1].visits.sum(axis=0), 1e-4)


@pytest.mark.parametrize("most", [7, 10])
def test_merging_undoes_a_split_that_learned_nothing(most, monkeypatch):
    monkeypatch.setattr(em_starts, "COUNT_NOISE", 0.0)
    monkeypatch.setattr(em_starts, "INITIAL_COUNTS", 1e9)
    rng = np.random.default_rng(4)
    counts, data, every = random_counts(rng, 5), random_episodes(rng, [20] * 20), np.arange(20)
    counts = replace(counts, observation_counts=np.tile(counts.observation_counts[:1] ** 2, (2, 1, 1)))
    larger = em_starts.split(counts, most, rng)
    assert larger.states == most
    smaller = Merges.of(larger, data, every).apply(larger, 5)
    for model in (larger, smaller):
        np.testing.assert_allclose(
            Estimator(model).likelihoods(data, every), Estimator(counts).likelihoods(data, every), atol=0.02
        )
    np.testing.assert_allclose(smaller.transition(), counts.transition(), atol=1e-4)


def test_pooling_keeps_every_count():
    counts = random_counts(np.random.default_rng(5), 4)
    merged = pooled(counts, np.array([0, 1, 0, 1]))
    assert merged.transition_counts[1, 0, 1] == pytest.approx(counts.transition_counts[1, ::2, 1::2].sum())
    assert [a.sum() for a in vars(merged).values()] == pytest.approx([a.sum() for a in vars(counts).values()], 1e-5)


def test_momentum_carries_each_transitions_change_on():
    rng = np.random.default_rng(5)
    counts, data, every = random_counts(rng, 5), random_episodes(rng, [20] * 30), np.arange(30)
    estimator = Estimator(counts)
    estimator.step(data, every, 0.0, momentum=0.5)
    plain = estimator.counts.transition()
    ahead = replace(estimator.counts, transition_counts=1e6 * plain * (1 + 0.5 * (plain / counts.transition() - 1)))
    found = estimator.expected(data, every).transition_counts
    np.testing.assert_allclose(found, Estimator(ahead).expected(data, every).transition_counts, rtol=2e-4)
    assert not np.allclose(found, Estimator(estimator.counts).expected(data, every).transition_counts, rtol=2e-3)
