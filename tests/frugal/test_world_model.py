"""The world model's mathematics, against finite differences and against the simulators that it was fitted to."""

import math
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from basecamp_dist.learners.network.units import alike_units, inputs_of, one_unit
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from storage.readings import MISSING
from tests.actions.plants import Lamps, Masked, arbitrary_trainee
from tests.actions.test_network import differences
from workers.policies.uniform import UniformController
from workers.reducers.gae import gae
from workers.reducers.steps import Steps
from workers.reducers.world.fitting import Fitting, Objective, held_out
from workers.reducers.world.focus import in_focus
from workers.reducers.world.imagining import Situations, imagine
from workers.reducers.world.targets import outcomes_of, targets_of
from workers.work import Segment


class Tank(gym.Env):
    """Its level rises by the inflow, less a random draw. The gauge fails one time in 5, and one step in 10 ends it."""

    max_episode_steps, action_space = 20, Box(0, 2, (1,))
    observation_space = Dict(
        alarm=Discrete(2), drawn=Box(-9, 9, (1,)), gauge=Box(-9, 9, (1,)), level=Box(-99, 99, (1,))
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.level = 0, 0.0
        return self.read(0.0), {}

    def step(self, action):
        self.time, drawn = self.time + 1, self.np_random.normal(1, 0.5)
        self.level += float(action[0]) - drawn
        return self.read(drawn), 3 * float(action[0]), self.np_random.random() < 0.1, self.time == 20, {}

    def read(self, drawn):
        gauge = np.nan if self.np_random.random() < 0.2 else self.np_random.normal()
        amounts = {"drawn": drawn, "gauge": gauge, "level": self.level}
        return {"alarm": int(self.np_random.random() < 0.3)} | {k: np.float32([v]) for k, v in amounts.items()}


def random_play(make, episodes, **options):
    simulator = load_problem(make, **options).simulator
    segment = Segment(UniformController(), 0, 0, episodes, simulator.shape.horizon, parts=True)
    return simulator.shape, Steps.of(list(simulator.record(segment, math.inf)), simulator.shape)


def imagined(shape, recorded, policy, updates):
    fitted = Fitting(shape, policy.inputs, 32, recorded, 0.65, updates, 0, math.inf)()
    starts = Situations.of(recorded, shape, policy.inputs)
    return imagine(shape, fitted.model, policy, starts, 1, 3, np.random.default_rng(0))


@pytest.mark.parametrize(("make", "grouping"), [(Tank, one_unit), (partial(Lamps, 6), alike_units)])
def test_the_gradient_of_the_likelihood_matches_finite_differences(make, grouping):
    (shape, recorded), rng = random_play(make, 4), np.random.default_rng(0)
    outcomes = outcomes_of(recorded, shape)
    targets = targets_of(shape, inputs_of(shape, grouping(shape), set()), outcomes)
    objective = Objective(targets, 2, rng.normal(size=(len(outcomes), targets.columns.shape[1], 2)), outcomes, rng)
    objective.numbers[:] = start = 0.1 * rng.normal(size=objective.numbers.size)
    every = np.arange(len(outcomes))
    found = objective.ascent(every, weighted=False)

    def likelihood(numbers):
        objective.numbers[:] = numbers
        return objective.evaluate(every)[1].sum() / len(every)

    wanted = differences(likelihood, start)
    wanted[objective.architecture.size :] *= objective.is_earlier.ravel()  # The others are no weights, and stay 0.
    assert found == pytest.approx(wanted, abs=1e-5) and np.count_nonzero(found[objective.architecture.size :])


def test_imagined_steps_have_the_simulators_chances_and_keep_its_balance():
    shape, recorded = random_play(Tank, 600)
    data = imagined(shape, recorded, arbitrary_trainee(shape).policy, 600)
    going = np.flatnonzero(~data.last)
    before, after = data.rows[going], data.rows[going + 1]
    alarm, drawn, gauge, level = after[:, :4].T
    assert (alarm.mean(), (gauge == MISSING).mean()) == pytest.approx((0.3, 0.2), abs=0.04)
    assert (drawn.mean(), drawn.std()) == pytest.approx((1, 0.5), abs=0.08)
    assert np.median(np.abs(level - before[:, 3] - data.played[going, 0] + drawn)) < 0.1
    assert np.median(np.abs(data.rewards - 3 * data.played[:, 0])) < 0.15
    assert 0.09 < data.last[data.steps == 0].mean() < 0.16  # A few more reach the horizon.


def test_an_imagined_action_obeys_the_imagined_mask():
    shape, recorded = random_play(Masked, 60, senses=Senses(masks=True))
    data = imagined(shape, recorded, arbitrary_trainee(shape).policy, 50)
    masks = data.rows[:, len(shape.parts) + 1 :][:, :3]
    chosen, possible = masks[np.arange(len(masks)), data.played[:, 0].astype(int)], masks.any(axis=1)
    assert chosen[possible].all() and not masks[data.steps > 0].all()


def test_a_rollout_that_is_cut_ends_in_the_critics_value():
    last = cut = np.array([False, False, True])
    found = gae(np.array([1.0, 2, 99]), np.array([0.0, 0, 8]), last, cut, 0.5, 1.0)
    assert found.tolist() == [1 + 0.5 * 2 + 0.25 * 8, 2 + 0.5 * 8, 0]


def test_episodes_with_the_same_luck_are_left_out_at_the_same_steps():
    _, once = random_play(Lamps, 50)
    twice = Steps.joined([once, once])
    held = held_out(twice, twice.acting, np.random.default_rng(0))
    assert len(held) == 36 and (held[:18] + 300 == held[18:]).all()


class Hazard(Tank):
    """A step costs 50 one time in 25 if the inflow is above 1, and is otherwise free."""

    def step(self, action):
        seen, _, *rest = super().step(action)
        return seen, -50.0 * (action[0] > 1 and self.np_random.random() < 0.04), *rest


def test_a_rare_large_cost_counts_in_full():
    shape, recorded = random_play(Hazard, 1200)
    data = imagined(shape, recorded, arbitrary_trainee(shape).policy, 400)
    assert data.rewards[data.played[:, 0] > 1.3].mean() == pytest.approx(-2, abs=0.9)


def test_steps_far_outside_the_range_of_the_best_episodes_are_out_of_focus():
    shape, recorded = random_play(Tank, 200)
    level = shape.part_names.index("level")
    worst = np.flatnonzero(np.repeat(recorded.returns(1) < np.median(recorded.returns(1)), recorded.lengths))
    recorded.rows[worst[::7], level] = 1e4
    left_out = np.delete(recorded.acting, in_focus(recorded, shape))
    assert set(left_out) == set(worst[::7]) & set(recorded.acting) and len(left_out) > 20


def test_kept_episodes_turn_back_into_the_block_that_they_came_from():
    shape, recorded = random_play(Tank, 30)
    some = recorded.only(np.array([3, 4, 17]))
    again = Steps.of([some.block(shape)], shape)
    assert some.lengths.tolist() == recorded.lengths[[3, 4, 17]].tolist()
    for name in ("rows", "rewards", "step", "ended", "symbol"):
        assert np.array_equal(getattr(again, name), getattr(some, name)), name
