"""The annealed policy gradient over reactive policies."""

import math

import numpy as np
import pytest
from scipy.special import softmax

from basecamp_dist.learners import reactive
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.problems.load import load_problem
from benchmarks.compiled_problems import rocksample
from storage.shards import Block
from tests.plain import sampling
from tests.refit.plain import recorded
from workers.playing import Player
from workers.policies.reactive import ReactiveController
from workers.reducers.advantages import AdvantageCounter
from workers.shape import Shape


def test_advantages_are_summed_by_the_symbol_before_the_action():
    shape = Shape(2, 2, 2, 0.25, first_observation=True, terminates=True)
    codes = 2 * np.array([[4, 4], [0, 3], [2, shape.symbols]], np.uint8)
    block = Block(codes, np.array([[0, 0], [1, 0], [2, 0]], np.uint8), np.array([0.0, 1.0, 8.0]), -1, 0, 0, 3)
    sums, returns = AdvantageCounter(shape, 0.25).reduce([block])
    expected = np.zeros((7, 2, 2))
    expected[4], expected[0, 1] = [[1, 1.5], [1, -1.5]], [0.5, 0]  # the returns are 3 and 0
    np.testing.assert_allclose(sums, expected)
    assert (returns.episodes, returns.mean[0]) == (2, 1.5)


@pytest.mark.parametrize("source", ["tiger", rocksample], ids=["tables", "compiled"])
def test_actions_are_drawn_with_their_chances(source):
    simulator = load_problem(source, horizon=4).simulator
    shape = simulator.shape
    chances = np.random.default_rng(0).dirichlet(np.ones(shape.actions), shape.symbols + 1)
    policy = ReactiveController.of(chances)
    counts = AdvantageCounter(shape, 1.0).reduce(recorded(simulator, 20_000, policy)).sums[..., 0]
    common = np.flatnonzero(counts.sum(axis=1) > 1000)
    assert len(common) > 4
    np.testing.assert_allclose(counts[common] / counts[common].sum(axis=1, keepdims=True), chances[common], atol=0.05)
    player = Player(policy, shape)
    drawn = [player.step(*divmod(1, shape.observations)) for _ in range(3000)]
    np.testing.assert_allclose(np.bincount(drawn, minlength=shape.actions) / 3000, chances[1], atol=0.04)


def test_steps_lead_to_the_softmax_of_the_advantages():
    worth, scores = np.array([[1.0, 3.0, 2.0]]), np.zeros((1, 3))
    for _ in range(100):
        weights = 1e6 * softmax(scores, axis=1)
        scores = reactive.gradient_step(scores, np.stack([weights, weights * worth], axis=2), 0.5)
    np.testing.assert_allclose(softmax(scores), softmax(worth / 0.5), rtol=1e-3)


@pytest.mark.parametrize(
    ("hot", "least", "most"),
    [(reactive.DEFAULTS.first_temperature, 18, math.inf), (reactive.DEFAULTS.last_temperature, 0, 17)],
)
def test_annealing_finds_a_tour_of_the_rocks_where_a_cold_start_does_not(monkeypatch, hot, least, most):
    """Driving straight to the exit earns 7.35."""
    monkeypatch.setattr(reactive, "DEFAULTS", reactive.Defaults(first_temperature=hot))
    learner = reactive.Reactive()
    with sampling(load_problem(rocksample)) as sampler:
        list(learner.update(sampler, Cover(), Turn(learner, 1, 0.5, None)))
        assert least < sampler.score([learner.candidates()[0].controller], 2000, "test").mean[0] < most


def test_under_a_limit_on_steps_a_turn_leaves_most_of_them():
    learner = reactive.Reactive()
    with sampling(load_problem("tiger", horizon=20)) as sampler:
        sampler.max_steps = 1_000_000
        list(learner.update(sampler, Cover(), Turn(learner, 1, 1, None)))
    assert learner.candidates() and 100_000 < sampler.spent.steps <= 250_000
