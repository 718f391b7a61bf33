import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist import TabularModel
from basecamp_dist.learners.windows import layered
from tests.plain import exact_value


@pytest.mark.parametrize("problem", ["lock", "lock:actions=4", "lock:accuracy=0.8,seed=3"])
def test_one_sweep_opens_a_long_lock(learn, problem):
    result = learn(problem, horizon=80, iterations=1)
    assert result.method == "layered" and exact_value(problem, result.policy) > 0.95


def test_uniform_exploration_does_not_and_says_that_it_saw_no_reward(learn):
    result = learn("lock", horizon=80, iterations=1, spanner=False)
    assert result.value == 0 and "No reward was ever seen" in result.warnings[0]


def test_the_window_grows_until_it_holds_the_clue_and_then_the_run_stops(learn):
    """The first step shows a coin, the next two show nothing, and the last pays for naming it."""
    shown = np.full((4, 2, 2, 2), 0.5)
    shown[0] = np.eye(2)
    reward = np.zeros((4, 2, 2))
    reward[3] = np.eye(2)
    model = TabularModel([0.5, 0.5], [np.eye(2)] * 2, shown, reward)
    result = learn(model)
    assert exact_value(model, result.policy) == pytest.approx(1) and result.window == 3
    assert "no longer helps" in result.stop_reason and "changes with time" in result.method_reason
    assert exact_value(model, learn(model, window=2, iterations=3).policy) == pytest.approx(0.5)


def test_a_long_sweep_branches_at_a_cost_in_proportion_to_the_horizon(learn):
    short, long = (learn("lock", horizon=horizon, episodes=3000, iterations=1) for horizon in (110, 330))
    sampled = [
        json.loads(Path(each.run, "metrics.json").read_text())["iterations"][0]["steps"] for each in (short, long)
    ]
    assert min(short.value, long.value) > 0.97 and sampled[1] < 3.5 * sampled[0]


def test_a_simulator_with_a_first_observation_and_an_end_branches_too(learn, monkeypatch):
    def reset(state, seen, rng):
        seen[0] = rng.integers(0, 2)

    def step(state, action, seen, rng):
        """The right action is the last observation, or at every third step the other."""
        wrong, state[0] = action != (seen[0] + (state[0] % 3 == 0)) % 2, state[0] + 1
        seen[0] = rng.integers(0, 2)
        return float(state[0] == 40 and not wrong), wrong

    monkeypatch.setattr(layered, "DEFAULTS", replace(layered.DEFAULTS, branching_horizon=10, stretches=2))
    simulator = bc.Simulator(reset, step, 1, 2, [2], horizon=40)
    assert learn(simulator, time_varying=True, method="layered", episodes=1000, iterations=1).value == 1
