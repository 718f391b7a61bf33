import itertools

import numpy as np
import pytest

from basecamp_dist.analysis.exact import observed_bound, random_value
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.builtin import lock, secret_code, tiger
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from tests.policy_value import BATCH, policy_value
from tests.problems.dense import random_arrays
from workers.policies.window import WindowController
from workers.work import Segment

HORIZON, DISCOUNT = 3, 0.9


def by_enumeration(arrays, choose, successor=None):
    """The value over every trajectory. `choose(step, state, node)` gives the action."""

    def value(step, state, node):
        if step == HORIZON:
            return 0.0
        action = choose(step, state, node)
        transition, sensor, reward = (
            arrays[key][step] if arrays["reward"].ndim == 3 else arrays[key]
            for key in ("transition", "observation", "reward")
        )
        total = reward[action, state]
        for (arrival, seen), chance in np.ndenumerate(transition[action, state][:, None] * sensor[action]):
            if chance:
                following = 0 if successor is None else successor[node, action * sensor.shape[-1] + seen]
                total += DISCOUNT * chance * value(step + 1, arrival, following)
        return total

    return sum(chance * value(0, state, 1) for state, chance in enumerate(arrays["start"]))


def random_controller(seed, nodes, horizon):
    rng = np.random.default_rng(seed)
    successor, actions = rng.integers(nodes, size=(nodes, 6), dtype=np.int32), rng.integers(2, size=(2, horizon, nodes))
    return WindowController.of(successor, actions, np.arange(horizon), 1), successor, actions[0]


@pytest.mark.parametrize("steps", [(), (HORIZON,)])
def test_random_value_and_bound_match_brute_force(steps):
    arrays = random_arrays(3, 2, 2, 1, steps)
    plans = [np.reshape(plan, (HORIZON, 2)) for plan in itertools.product(range(2), repeat=2 * HORIZON)]
    values = [by_enumeration(arrays, lambda step, state, _, plan=plan: plan[step, state]) for plan in plans]
    assert random_value(TabularModel(**arrays), HORIZON, DISCOUNT) == pytest.approx(np.mean(values))
    assert observed_bound(TabularModel(**arrays), HORIZON, DISCOUNT) == pytest.approx(max(values))


@pytest.mark.parametrize("batch", [1, BATCH])
@pytest.mark.parametrize("nodes", [3, 5000])
@pytest.mark.parametrize("steps", [(), (HORIZON,)])
def test_policy_value_matches_brute_force(monkeypatch, batch, nodes, steps):
    monkeypatch.setattr("tests.policy_value.BATCH", batch)
    arrays = random_arrays(nodes, steps=steps)
    controller, successor, actions = random_controller(0, nodes, HORIZON)
    expected = by_enumeration(arrays, lambda step, _, node: actions[step, node], successor)
    assert policy_value(TabularModel(**arrays), controller, HORIZON, DISCOUNT) == pytest.approx(expected)


def test_policy_value_matches_the_simulator():
    model = TabularModel(**random_arrays(7), outcome_reward=np.arange(9).reshape(1, 1, 3, 3))
    controller = random_controller(1, 20, 12)[0]
    simulator = load_problem(model, horizon=12, discount=DISCOUNT).simulator
    returns = simulator.returns(Segment(controller, 0, 0, 100_000, 12), np.inf).values
    assert abs(returns.mean() - policy_value(model, controller, 12, DISCOUNT)) < 4 * returns.std() / len(returns) ** 0.5


def test_the_long_lock_needs_every_step_right():
    model, code, successor = lock(1000), secret_code(0, 2, 1000), np.zeros((1, 4), np.int32)
    for slip, value in ((-1, 1), (700, 0)):
        actions = (code ^ (np.arange(1000) == slip)).reshape(1, -1, 1)
        controller = WindowController.of(successor, actions, np.arange(1000), 0)
        assert policy_value(model, controller, 1000, 1) == pytest.approx(value)


def test_extreme_discounts_and_horizons():
    each_step = (-1 - 45 - 45) / 3
    assert random_value(tiger(), 10**7, 0.95) == pytest.approx(each_step / 0.05, rel=1e-12)
    assert random_value(tiger(), 50, 0) == pytest.approx(each_step)


def test_mismatches_are_refused():
    with pytest.raises(InputError, match="tables for 5 steps"):
        random_value(lock(5), 6, 1)
    with pytest.raises(InputError, match="other actions"):
        policy_value(lock(3), random_controller(0, 2, 3)[0], 3, 1)
