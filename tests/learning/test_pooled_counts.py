import math

import numpy as np
import pytest

from basecamp_dist.learners.windows import backoff, pooled
from basecamp_dist.learners.windows.coverage import Coverage
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import START, WindowTree
from basecamp_dist.loop.sampler import Pending, Sampler
from workers.reducers.counting import StepCounts, Tally
from workers.shape import Shape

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
    monkeypatch.setattr(pooled, "OVERLAP_EDGES", 1)
    monkeypatch.setattr(Shape, "slow", False)
    monkeypatch.setattr(Sampler, "reduce", lambda *args: started.append(reduce(*args)) or started[-1])
    monkeypatch.setattr(Pending, "result", lambda self: collected.append(self) or result(self))
    learned = learn("gym:Blackjack-v1", horizon=50, episodes=2000, iterations=4, max_steps=40_000, refit=False)
    assert len(started) > learned.iterations + 1
    assert {id(each) for each in started} <= {id(each) for each in collected}
