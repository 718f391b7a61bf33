import json
import math
from pathlib import Path

import numpy as np
import pytest

from basecamp_dist import TabularModel
from basecamp_dist.learners.windows.paper import Spanners
from tests.plain import exact_value, optimum
from tests.problems.dense import random_arrays

LOCK = {"horizon": 30, "method": "paper", "window": 3, "episodes": 20_000, "min_count": 10}


@pytest.mark.parametrize("seed", range(3))
def test_a_window_as_long_as_the_episode_finds_the_optimum(learn, seed):
    arrays = random_arrays(seed)
    model = TabularModel(**arrays, discount=0.9)
    result = learn(model, horizon=4, method="paper", window=3, episodes=200_000, min_count=1, iterations=2)
    assert exact_value(model, result.policy) == pytest.approx(optimum(arrays, 4, 0.9), abs=0.01)
    assert result.promised == pytest.approx(result.value, abs=0.05)


def test_tiger_reaches_its_known_optimum(learn):
    result = learn("tiger", horizon=5, method="paper", window=4, episodes=2_000_000, min_count=1, iterations=2)
    assert exact_value("tiger", result.policy) == pytest.approx(2.763096, rel=0.02)


@pytest.mark.slow
def test_the_lock_opens_through_the_spanner_alone(learn):
    assert exact_value("lock", learn("lock", iterations=25, **LOCK).policy) > 0.95
    assert exact_value("lock", learn("lock", iterations=1, **LOCK).policy) < 0.01
    assert exact_value("lock", learn("lock", iterations=10, spanner=False, **LOCK).policy) < 0.01


def test_the_inner_mixture_weighs_layers_equally_from_this_one_on():
    spanners = Spanners(None, np.array([3, 3, 4, 5, 5, 5]))
    assert spanners.weights(4) == pytest.approx([0, 0, 1 / 2, 1 / 6, 1 / 6, 1 / 6])


def test_steps_follow_the_published_schedule(learn, monkeypatch):
    """N0 episodes of h steps for each layer h, then Algorithm 3's count of episodes for the candidate."""
    monkeypatch.setattr("basecamp_dist.loop.selection.RANDOM_SHARE", 0)
    result = learn("lock", horizon=4, method="paper", episodes=1000, iterations=3, alpha=0.5, beta=0.1, min_count=1)
    first, second, _ = json.loads(Path(result.run, "metrics.json").read_text())["iterations"]
    selection = second["steps"] - first["steps"] - 1000 * (1 + 2 + 3 + 4)
    assert selection == 4 * math.ceil(100 * 5**2 * math.log(3 / 0.1) / 0.5**2)
    assert result.policy_kind == "window" and not Path(result.run, "fitted.pomdp").exists()


def test_a_limit_that_shrinks_the_published_count_says_so(learn):
    options = {"horizon": 4, "method": "paper", "episodes": 1000, "iterations": 3, "alpha": 0.5}
    assert not any("asks for" in warning for warning in learn("lock", **options).warnings)
    assert any("asks for 40,944" in warning for warning in learn("lock", max_steps=100_000, **options).warnings)


def test_the_planner_does_not_seek_the_sink_when_rewards_are_negative(learn):
    result = learn("tiger", horizon=8, method="paper", window=3, episodes=4000, min_count=20, iterations=1)
    assert result.promised < result.value + 10 and exact_value("tiger", result.policy) > -100
