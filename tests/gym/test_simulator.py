"""Recorded trajectories against the environment's own log."""

import math
import pickle
import random
import time
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from basecamp_dist.problems.load import load_problem
from storage.errors import RunError
from storage.shards import read_shard, write_shard
from tests.gym.environments import Scripted, Walk, columns, echo, record, segment_of
from tests.gym.loading import untried_problem
from workers.draws import draw_members, episode_keys
from workers.simulators.gym import simulator as gym_simulator
from workers.work import OutOfTime

FORMS = [None, *AutoresetMode]


def in_form(make, form):
    return make if form is None else lambda: SyncVectorEnv([make] * 7, autoreset_mode=form)


def walk(form=None, horizon=12, **options):
    log = []
    return untried_problem(in_form(lambda: Walk(log, **options), form), horizon=horizon, discount=0.9), log


def as_logged(episode):
    """An episode from `columns` in the environment's own terms, without the observation that ended it."""
    return (episode[0][1] + 10, *((a - 1, None if o == 4 else o + 10, r) for a, o, _, r in episode[1:]))


@pytest.mark.parametrize("form", FORMS)
def test_blocks_hold_what_the_environment_did(form):
    problem, log = walk(form)
    blocks = record(problem, 100, burst_rate=0.2, burst_length=2, layer=3)
    episodes = columns(blocks, problem.simulator.shape)
    logged = [(first, *((a, None if ended else o, r) for a, o, r, ended in steps)) for first, *steps in log]
    if form is None:
        assert list(map(as_logged, episodes)) == logged
    else:  # lanes go on after their episode
        assert len(set(map(as_logged, episodes)) & set(logged)) == 100
    assert {(episode[0][0], *episode[0][2:]) for episode in episodes} == {(3, 0, 0.0)}
    endings = {(len(episode) == 13, episode[-1][1] == 4) for episode in episodes}
    assert endings >= {(True, False), (False, True), (False, False)}  # the horizon, termination, truncation
    assert sum(block.steps for block in blocks) == sum(len(episode) - 1 for episode in episodes)
    assert {(block.first_step, block.layer) for block in blocks} == {(-1, 3)}


@pytest.mark.parametrize("form", FORMS[:2])
def test_members_play_their_policy_except_where_the_tabular_kernel_would_explore(form):
    problem, _ = walk(form)
    shape, weights = problem.simulator.shape, np.array([0.3, 0.0, 0.7])
    fields = {"first_episode": 11, "stop": 10, "uniform_from": 8, "burst_rate": 0.15, "burst_length": 3}
    ours = columns(record(problem, 200, controller=echo(shape, (0, 1, 2)), weights=weights, **fields), shape)
    tiger = load_problem("tiger", horizon=12)  # it too has three actions
    kernel = columns(record(tiger, 200, **fields), tiger.simulator.shape)
    assert max(map(len, ours)) == 11
    for episode, reference, member in zip(ours, kernel, draw_members(episode_keys(5, 11, 200), weights), strict=True):
        for before, step, (drawn, _, uniform, _) in zip(episode, episode[1:], reference, strict=False):
            assert (step[0], step[2]) == (drawn if uniform else (before[1] + member) % 3, uniform)


@pytest.mark.parametrize("form", FORMS[:2])
def test_returns_are_the_discounted_rewards_of_the_same_episodes(form):
    problem, _ = walk(form)
    episodes = columns(record(problem, uniform_from=3), problem.simulator.shape)
    outcome = problem.simulator.returns(segment_of(problem, uniform_from=3), math.inf)
    returns, steps = outcome.values, outcome.steps
    assert returns == pytest.approx([sum(0.9**t * step[3] for t, step in enumerate(e[1:])) for e in episodes])
    assert steps == sum(len(episode) - 1 for episode in episodes)


@pytest.mark.parametrize("record_from", [0, 4])
def test_earlier_steps_are_left_out(record_from):
    problem, _ = walk()
    whole, tail, shape = record(problem), record(problem, record_from=record_from), problem.simulator.shape
    assert columns(tail, shape) == [episode[record_from + 1 :] for episode in columns(whole, shape)]
    assert (tail[0].first_step, tail[0].steps) == (record_from, whole[0].steps)


def test_blocks_are_trimmed_but_never_empty():
    problem, _ = walk(ending=1.0)
    assert record(problem)[0].codes.shape == (2, 40)
    (block,) = record(problem, record_from=5)
    assert block.codes.tolist() == [[problem.simulator.shape.padding] * 40] and block.steps == 40


def test_long_segments_become_bounded_blocks_that_survive_a_shard(monkeypatch, tmp_path):
    problem, _ = walk()
    whole = columns(record(problem, first_episode=7), problem.simulator.shape)
    monkeypatch.setattr(gym_simulator, "BLOCK_CELLS", 200)
    blocks = read_shard(write_shard(tmp_path / "shard", record(problem, first_episode=7)))
    assert [(block.first_episode, block.codes.shape[1]) for block in blocks] == [(7, 16), (23, 16), (39, 8)]
    assert columns(blocks, problem.simulator.shape) == whole


class Careless(Scripted):
    """Draws from every generator but its own."""

    def __init__(self):
        super().__init__()
        self.layout = np.random.random()

    def step(self, action):
        reward = self.layout + random.random() + np.random.random()
        return self.observation_space.sample(), reward, False, False, {}


@pytest.mark.parametrize("source", [Careless, "gym:Blackjack-v1", "gym:FrozenLake-v1"])
def test_a_segment_gives_the_same_episodes_anywhere_and_leaves_global_generators_alone(source):
    problem = untried_problem(source, horizon=6)
    shape, before = problem.simulator.shape, pickle.dumps((random.getstate(), np.random.get_state()))
    first, others = record(problem), [record(problem, seed=6), record(problem, first_episode=40)]
    assert pickle.dumps((random.getstate(), np.random.get_state())) == before
    random.random(), np.random.random()
    elsewhere = replace(problem, simulator=pickle.loads(pickle.dumps(problem.simulator)))
    assert columns(first, shape) == columns(record(problem), shape) == columns(record(elsewhere), shape)
    assert all(columns(other, shape) != columns(first, shape) for other in others)


def test_an_environment_is_kept_and_then_closed_unless_the_caller_holds_it(monkeypatch):
    built, closed, theirs = [], [], Walk()
    monkeypatch.setattr(Walk, "close", lambda self: closed.append(id(self)))
    for make, closes in [(lambda: built.append(0) or Walk(), 1), (lambda: built.append(0) or theirs, 0)]:
        built.clear(), closed.clear()
        problem = untried_problem(make, horizon=5)
        runs = [columns(record(problem), problem.simulator.shape) for _ in range(3)]
        assert len(built) == 1 and not closed and runs[0] == runs[2]
        del problem
        assert len(closed) == closes


@pytest.mark.parametrize("form", FORMS[:2])
def test_episodes_that_the_horizon_cuts_are_counted(form):
    problem, _ = walk(form, horizon=1, ending=0.3)
    cut = problem.simulator.returns(segment_of(problem, 1000), math.inf).cut
    assert cut == pytest.approx(1000 * 0.7**2, abs=4 * 16)


def test_the_native_vector_form_is_used_and_agrees_with_the_plain_one(monkeypatch):
    problem = untried_problem("gym:CartPole-v1", bins="1,1,2,3:-1:1")
    segment = segment_of(problem, 600, burst_rate=0.3)
    plain = replace(problem.simulator, vector_host=None).returns(segment, math.inf).values
    monkeypatch.setattr(type(gym.make("CartPole-v1").unwrapped), "step", None)
    outcome = problem.simulator.returns(segment, math.inf)
    together, steps = outcome.values, outcome.steps
    assert len(together) == 600 and together.sum() == steps
    assert abs(together.mean() - plain.mean()) < 4 * math.sqrt((together.var() + plain.var()) / 600)


@pytest.mark.parametrize("form", FORMS[:2])
def test_the_deadline_stops_an_episode_midway(form, monkeypatch):
    steps = []
    problem = untried_problem(in_form(lambda: Scripted(lambda: steps.append(0) or (0, 0, False, False, {})), form))
    monkeypatch.setattr(time, "time", lambda: len(steps))
    with pytest.raises(OutOfTime):
        problem.simulator.returns(segment_of(problem), deadline=20)
    assert len(steps) == 21


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": lambda: 1 / 0}, r"(?s)raised ZeroDivisionError at step 0.*in step\n.*1 / 0"),
        ({"outcome": lambda: exit(3)}, "raised SystemExit"),
        ({"outcome": lambda: (0, math.nan, False, False, {})}, "reward NaN at step 0"),
        ({"outcome": lambda: (0, -math.inf, True, False, {})}, "reward -inf"),
        (
            {"outcome": lambda: (7, 0, False, False, {})},
            "step 0, which is outside.*7 is not a whole number from 0 to 1",
        ),
        ({"outcome": lambda: (-1, 0, False, True, {})}, "-1 is not a whole number"),
        ({"first": 2}, "from reset, which is outside"),
    ],
)
def test_faults_are_named(form, options, message):
    problem = untried_problem(in_form(lambda: Scripted(**options), form and AutoresetMode.NEXT_STEP))
    with pytest.raises(RunError, match=message):
        record(problem)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ((0, 0.0, False, {}), "step must return"),
        (None, "step must return"),
        ((0, None, False, False, {}), "reward None"),
        ((0, np.ones(2), False, False, {}), r"reward \[1.0, 1.0\]"),
        ((0, 1e200, False, False, {}), r"reward 1e\+200"),
        ((0, 0.0, np.zeros(2), False, {}), "step must return"),
    ],
)
def test_a_step_that_breaks_the_contract_is_named(outcome, message):
    with pytest.raises(RunError, match=message):
        record(untried_problem(lambda: Scripted(lambda: outcome)))


def test_a_reset_in_the_old_style_is_named(monkeypatch):
    monkeypatch.setattr(Scripted, "reset", lambda self, seed=None: 0)
    with pytest.raises(RunError, match=r"reset must return \(observation, info\)"):
        record(untried_problem(Scripted))


@pytest.mark.parametrize("reward", [2, np.float32(2), np.array(2), np.array([2.0])])
def test_rewards_may_be_any_kind_of_number(reward):
    problem = untried_problem(lambda: Scripted(lambda: (np.array(1), reward, np.False_, 0, {})), horizon=3)
    assert problem.simulator.returns(segment_of(problem, 2), math.inf)[0].tolist() == [6, 6]
