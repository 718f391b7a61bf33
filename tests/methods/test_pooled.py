import json
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist import TabularModel
from basecamp_dist.learners.windows import pooled
from benchmarks.generated import affine, costly_chain, observable
from tests.plain import exact_value


def iterations(result):
    return json.loads(Path(result.run, "metrics.json").read_text())["iterations"]


@pytest.mark.slow
def test_tiger_stops_by_itself_near_the_optimum(learn):
    result = learn("tiger", horizon=20, refit=False)
    assert result.method == "pooled" and "no longer helps" in result.stop_reason and not result.warnings
    assert exact_value("tiger", result.policy) > 0.97 * tiger_optimum(20)


def tiger_optimum(horizon):
    """The belief depends only on the lead of one door's sounds over the other's."""
    lead = np.arange(-horizon - 1, horizon + 2)
    left = 1 / (1 + (0.15 / 0.85) ** lead)
    heard_left, values = 0.15 + 0.7 * left, np.zeros(len(lead))
    for _ in range(horizon):
        listen = -1 + 0.95 * (heard_left * np.roll(values, -1) + (1 - heard_left) * np.roll(values, 1))
        values = np.maximum(listen, 110 * np.maximum(left, 1 - left) - 100 + 0.95 * values[horizon + 1])
    return values[horizon + 1]


def test_the_spanner_finds_the_end_of_a_chain_and_uniform_play_does_not(learn):
    options = {"horizon": 40, "refit": False, "max_steps": 10_000_000}  # Uniform play needs 3 ** 18 for one reward.
    assert learn("chain:length=18", **options).value > 1.6
    assert learn("chain:length=18", spanner=False, **options).value == 0


@pytest.mark.parametrize("cost", [{"step_cost": 0.01}, {"fine": 1}])
@pytest.mark.slow
def test_costs_on_the_way_do_not_end_exploration(learn, cost):
    model, horizon = costly_chain(length=14, **cost)
    assert learn(model, horizon=horizon, refit=False, iterations=12).value > 1.5  # two laps of three, less any costs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("method", "refit"), [("layered", False), ("pooled", False), ("pooled", True)])
def test_rewards_in_other_units_give_as_good_a_policy(learn, method, refit, seed):
    rng, model = np.random.default_rng(seed), observable(4, seed).model
    scale = 10 ** rng.uniform(-3, 3)
    options = {"horizon": 6, "method": method, "refit": refit, "iterations": 4, "max_steps": 2_000_000}
    plain, other = (learn(each, **options) for each in (model, affine(model, scale, scale * rng.uniform(-300, 300))))
    values = [bc.evaluate(each.policy, model, episodes=100_000).value for each in (plain, other)]
    assert values[1] == pytest.approx(values[0], abs=0.03 * (values[0] - plain.random_value))


@pytest.mark.parametrize("shift", [-50, 50])
def test_a_shift_changes_nothing_where_a_simulator_ends_its_episodes_at_a_fixed_step(learn, shift):
    def shifted():
        return gymnasium.wrappers.TransformReward(Parity(), lambda reward: reward + shift)

    assert learn(shifted, max_steps=60_000, refit=False).value == pytest.approx(8 * (shift + 1))


class Parity(gymnasium.Env):
    """Repeat the bit that is shown, for eight steps."""

    action_space = observation_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.bit = 0, 0
        return 0, {}

    def step(self, action):
        self.steps, reward = self.steps + 1, float(action == self.bit)
        self.bit = int(self.steps == 7 or self.np_random.random() < 0.3)
        return self.bit, reward, self.steps == 8, False, {}


@pytest.mark.slow
def test_cost_does_not_grow_with_the_horizon(learn):
    short, long = (learn("tiger", horizon=h, discount=1, refit=False, iterations=8) for h in (300, 3000))
    assert iterations(long)[-1]["steps"] < 1.5 * iterations(short)[-1]["steps"]
    assert long.value / 3000 > 0.8 and long.window <= short.window + 1


def test_windows_stop_growing_at_the_budget_or_the_given_length(learn, monkeypatch):
    assert iterations(learn("tiger", horizon=20, refit=False, iterations=6, window=2))[-1]["window"] == 2
    monkeypatch.setattr(pooled, "DEFAULTS", replace(pooled.DEFAULTS, max_table_entries=600))
    rows = iterations(learn("tiger", horizon=20, refit=False, iterations=6))
    assert 90 < max(sum(row["coverage"]["windows"]) for row in rows) <= 100


def test_a_window_that_is_too_short_gets_a_warning(learn):
    """Only the last of six steps along a dark corridor pays, and only once: a short window thinks it can repeat."""
    forward = np.eye(7, k=1)
    forward[6, 6] = 1
    reward = np.zeros((2, 7))
    reward[0, 5] = 1
    model = TabularModel(np.eye(7)[0], [forward, np.eye(7)], np.ones((2, 7, 1)), reward)
    result = learn(model, horizon=30, window=1, refit=False, iterations=1)
    assert result.promised > 1.5 * result.value
    assert any("window is too short" in warning for warning in result.warnings)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 3, 1), (2, 1, 2)])
@pytest.mark.parametrize("method", ["paper", "layered", "pooled"])
@pytest.mark.parametrize("horizon", [1, 3])
def test_the_smallest_problems(learn, sizes, method, horizon):
    states, actions, observations = sizes
    reward = np.arange(actions)[:, None] - np.ones(states)
    moves, sensor = np.full((actions, states, states), 1 / states), np.ones((actions, states, observations))
    model = TabularModel(moves[0, 0], moves, sensor / observations, reward)
    result = learn(model, horizon=horizon, method=method, iterations=3, max_steps=300_000)
    assert result.value == pytest.approx(horizon * (actions - 2))
