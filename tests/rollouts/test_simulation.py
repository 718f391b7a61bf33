import itertools
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tests.plain import random_controller, random_problem, recorded
from workers.playing import Player
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.simulators.tabular import Dynamics, Rows, TabularSimulator
from workers.work import OutOfTime, Segment


def uniform(shape, episodes):
    return Segment(WindowController.constant(shape), 7, 0, episodes, shape.horizon, uniform_from=0)


def in_two_stages(shape, arrays):
    """The same tables, with the observation drawn after the move."""

    def rows(table, as_state):
        flat = table.reshape(-1, table.shape[-1])
        row, column = np.nonzero(flat)
        offsets, zero = np.searchsorted(row, np.arange(len(flat) + 1)), np.zeros(len(row))
        if as_state:
            return Rows(offsets, flat[row, column], column, zero, arrays["reward"].ravel()[row])
        return Rows(offsets, flat[row, column], zero, column, zero)

    tables = rows(arrays["transition"], True), rows(arrays["observation"], False)
    return TabularSimulator(shape, Dynamics(arrays["start"], *tables))


@pytest.mark.parametrize("steps", [(), (3,)], ids=["constant", "time-varying"])
@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_frequencies_match_the_tables(seed, stages, steps):
    problem, arrays = random_problem(seed, 3, steps=steps)
    shape, episodes = problem.simulator.shape, 100_000
    simulator = problem.simulator if stages == 1 else in_two_stages(shape, arrays)
    actions, observations, rewards, _ = recorded(simulator, uniform(shape, episodes))
    seen = Counter(map(tuple, (actions * 3 + observations).tolist()))
    for history in itertools.product(range(6), repeat=3):
        mass = arrays["start"]
        for t, (a, o) in enumerate(divmod(symbol, 3) for symbol in history):
            at = (t, a) if steps else a
            mass = mass @ arrays["transition"][at] * arrays["observation"][at][:, o] / 2
        chance = mass.sum()
        assert abs(seen[history] - episodes * chance) <= 5 * math.sqrt(episodes * chance)
    paid = arrays["reward"][0] if steps else arrays["reward"]
    assert set(rewards[:, 0]) == set(paid[:, arrays["start"] > 0].ravel())
    assert rewards[:, 0].mean() == pytest.approx(paid.mean(0) @ arrays["start"], abs=5 * rewards.std() / episodes**0.5)


@pytest.mark.parametrize(("states", "word"), [(2**10, np.uint32), (2**11 + 1, np.uint64)])
def test_outcomes_that_fill_their_word_keep_every_field(states, word):
    """A ring: each state shows and pays a number of its own. The smaller one needs exactly 32 bits."""
    shape, here = Shape(actions=1, observations=2**12, horizon=states, discount=1.0), np.arange(states)
    moves = Rows(np.arange(states + 1), np.ones(states), np.roll(here, -1), 2**12 - 1 - here, here / 2)
    simulator = TabularSimulator(shape, Dynamics(np.eye(1, states)[0], moves))
    _, observations, rewards, _ = recorded(simulator, uniform(shape, 3))
    assert simulator.tables.cells.dtype == word
    assert (observations == moves.observation).all() and (rewards == moves.reward).all()


def test_an_episode_does_not_depend_on_how_the_range_is_cut():
    problem, _ = random_problem(0, 40)
    controller = random_controller(np.random.default_rng(0), problem.simulator.shape, members=3)
    whole = Segment(controller, 3, 0, 9000, 40, np.array([0.2, 0.3, 0.5]), burst_rate=0.1, burst_length=3)
    part = replace(whole, first_episode=6543, episodes=77)
    for all_of_it, some in zip(recorded(problem.simulator, whole), recorded(problem.simulator, part), strict=True):
        assert np.array_equal(all_of_it[6543:6620], some)


def test_the_kernel_plays_as_the_player_does_outside_bursts():
    problem, _ = random_problem(1, 12, discount=0.9)
    shape = problem.simulator.shape
    controller = random_controller(np.random.default_rng(1), shape)
    segment = Segment(controller, 5, 0, 3000, 12, uniform_from=10, burst_rate=0.2, burst_length=3)
    actions, observations, rewards, drawn = recorded(problem.simulator, segment)
    player = Player(controller, shape)
    for episode in range(200):
        wanted = player.start(0, -1)
        for a, o, free in zip(actions[episode], observations[episode], drawn[episode], strict=True):
            assert free or a == wanted
            wanted = player.step(int(a), int(o))
    assert drawn[:, 10:].all()
    assert drawn[:, 0].mean() == pytest.approx(0.2, abs=5 * 0.4 / 3000**0.5)
    assert drawn[drawn[:, 0], 1].mean() == pytest.approx(2 / 3 + 0.2 / 3, abs=5 * 0.45 / 600**0.5)
    outcome = problem.simulator.returns(segment, math.inf)
    returns, steps = outcome.values, outcome.steps
    assert returns == pytest.approx(rewards @ 0.9 ** np.arange(12)) and steps == 36000


def test_members_are_drawn_by_weight_once_an_episode():
    shape = (problem := random_problem(2, 4, actions=3)[0]).simulator.shape
    table = np.arange(3).reshape(3, 1, 1)
    each_its_action = WindowController.of(np.zeros((1, shape.symbols), np.int32), table, np.zeros(4), 0)
    actions = recorded(problem.simulator, Segment(each_its_action, 1, 0, 20_000, 4, np.array([0.3, 0, 0.7])))[0]
    assert (actions == actions[:, :1]).all() and 1 not in actions
    assert (actions[:, 0] == 0).mean() == pytest.approx(0.3, abs=5 * 0.46 / 20_000**0.5)


def test_a_tail_is_the_end_of_the_whole_episode():
    problem, _ = random_problem(3, 9)
    whole = uniform(problem.simulator.shape, 50)
    tail = recorded(problem.simulator, replace(whole, record_from=4, stop=7))
    assert all(np.array_equal(a[:, 4:7], b) for a, b in zip(recorded(problem.simulator, whole), tail, strict=True))


def test_a_passed_deadline_stops_the_work():
    problem, _ = random_problem(0, 5)
    with pytest.raises(OutOfTime):
        problem.simulator.returns(uniform(problem.simulator.shape, 10), 0.0)
