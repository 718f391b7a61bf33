import math
from dataclasses import replace

import numpy as np
import pytest

from basecamp_dist import TabularModel
from basecamp_dist.analysis.exact import observed_bound
from basecamp_dist.learners.windows import backoff, pooled
from basecamp_dist.learners.windows.coverage import Coverage
from basecamp_dist.learners.windows.improvement import improve
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import START, WindowTree
from basecamp_dist.loop.sampler import Pending, Sampler
from basecamp_dist.problems.load import load_problem
from benchmarks.generated import maze
from tests.plain import random_controller, random_problem, sampling
from workers.policies.window import WindowController
from workers.reducers.counting import StepCounts, Tally
from workers.reducers.returns import ReturnCounter
from workers.shape import Shape
from workers.work import Segment

SHAPE = Shape(actions=1, observations=2, horizon=5, discount=1.0)


def steps(*counted):
    """From rows of (node, observation, uniform, count), in order."""
    keys = [(node * SHAPE.symbols + observation) * 2 + uniform for node, observation, uniform, _ in counted]
    visits = Tally(np.array(keys), np.array([[float(row[-1])] for row in counted]))
    return StepCounts(visits, Tally(np.zeros(0, np.int64), np.zeros((0, 2))))


def test_a_uniform_step_counts_once():
    """Counted twice, the start's 20 steps would pull its row further from the other windows' than one update does."""
    counts = PooledCounts.zeros(WindowTree.seed(SHAPE))
    counts.add(steps((0, 0, 1, 5000), (0, 1, 1, 5000), (START, 0, 1, 20)), 1.0)
    rows = counts.mdp(prior=20.0).rows
    before = 5020 / 10_020
    misfit = (20 - 20 * before) ** 2 * (1 / (20 * before + 0.1) + 1 / (20 * (1 - before) + 0.1))
    trust = 20 / (20 + 20) * (1 - (1 + backoff.DOUBT * math.sqrt(2)) / misfit)
    assert rows.chance[rows.offsets[START]] == pytest.approx(before + trust * (1 - before), abs=1e-4)


@pytest.mark.parametrize("freedom", [1, 10, 100])
def test_doubt_is_in_standard_deviations_of_chi_squared(freedom):
    drawn = np.random.default_rng(0).chisquare(freedom, 400_000)
    assert backoff._noise(float(freedom)) == pytest.approx(drawn.mean() + backoff.DOUBT * drawn.std(), rel=0.01)


def test_coverage_grows_when_a_rare_pair_becomes_common_and_not_by_chance_or_twice():
    coverage, tree = Coverage.empty(SHAPE), WindowTree.seed(SHAPE)
    batches = [steps((0, 0, 0, 10_000), (0, 1, 0, rare)) for rare in (0, 3, 9, 400, 0, 500)]
    assert [coverage.add(tree, batch) or coverage.quiet for batch in batches] == [0, 1, 2, 0, 1, 2]


def test_every_batch_is_collected_when_planning_overlaps_sampling(learn, monkeypatch):
    """With episodes that end early and a limit on steps, a batch comes in several instalments."""
    started, collected = [], []
    reduce, result = Sampler.reduce, Pending.result
    monkeypatch.setattr(pooled, "DEFAULTS", replace(pooled.DEFAULTS, overlap_edges=1))
    monkeypatch.setattr(Shape, "slow", False)
    monkeypatch.setattr(Sampler, "reduce", lambda *args: started.append(reduce(*args)) or started[-1])
    monkeypatch.setattr(Pending, "result", lambda self: collected.append(self) or result(self))
    learned = learn("gym:Blackjack-v1", horizon=50, episodes=2000, iterations=4, max_steps=40_000, refit=False)
    assert len(started) > learned.iterations + 1
    assert {id(each) for each in started} <= {id(each) for each in collected}


def test_returns_by_window_and_action_match_a_plain_recount():
    problem, _ = random_problem(1, 6, discount=0.8)
    shape = problem.simulator.shape
    policy = random_controller(np.random.default_rng(0), shape)
    (block,) = problem.simulator.record(Segment(policy, 0, 0, 300, 6, burst_rate=0.3), math.inf)
    rewards, expected = block.levels[block.rewards], np.zeros((len(policy.successor), shape.actions + 1, 3))
    returns = np.array([0.8 ** np.arange(6 - step) @ rewards[step:] for step in range(6)])
    for codes, gaps in zip(block.codes.T.tolist(), (returns - returns.mean(axis=1, keepdims=True)).T, strict=True):
        node = 0
        for code, gap in zip(codes, gaps, strict=True):
            expected[node, code // 2 // shape.observations if code % 2 else -1] += 1, gap, gap**2
            node = policy.successor[node, code // 2]
    np.testing.assert_allclose(ReturnCounter(shape, policy.successor, 0).reduce([block]), expected, atol=1e-9)


def test_improvement_finds_the_action_whose_cost_no_window_model_sees():
    """Action 1 pays 1 at once, and 3 is taken for it a few steps later. All states look alike."""
    moves = np.array([np.eye(8)[[2 * state % 8 + action for state in range(8)]] for action in (0, 1)])
    reward = np.arange(2)[:, None] - 3.0 * (np.arange(8) >= 4)
    problem = load_problem(TabularModel(np.eye(8)[0], moves, np.ones((2, 8, 1)), reward), horizon=40)
    tree = WindowTree.seed(problem.simulator.shape)
    greedy = WindowController.of(tree.successor, np.ones((1, 1, len(tree))), np.zeros(40), START)
    with sampling(problem) as sampler:
        better = improve(sampler, greedy, tree, 5000, 0).controller
        assert sampler.score([greedy, better], 10, "test").mean.tolist() == [40 - 3 * 37, 0]


def test_a_far_goal_is_reached_through_noise_and_mud(learn):
    model, horizon = maze(30)
    assert learn(model, horizon=horizon, refit=False, iterations=12).value > 0.8 * observed_bound(model, horizon, 1)
