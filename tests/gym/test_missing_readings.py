"""Readings that are missing, infinite or out of the expected pattern, from the simulator to the exported policy."""

import math
import runpy
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pyarrow.dataset
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import SyncVectorEnv

import basecamp_dist as bc
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from basecamp_dist.problems.symbols.alphabet import with_alphabet
from storage.readings import INFINITE, LARGEST, MISSING, unmarked
from tests.export.test_export import CONTROLLERS, assert_plays_alike
from tests.gym.environments import record
from tests.plain import sampling
from workers.policies.features import Kind, Memory
from workers.policies.parts import Encoding
from workers.reducers.em.emissions import Emissions, jittered
from workers.reducers.trees.boosting import _replay
from workers.reducers.trees.critic import Critic
from workers.reducers.trees.growing import Binned
from workers.spaces.marking import mark

NAN, INF, ROUNDS = math.nan, math.inf, 4
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Door(gym.Env):
    """Each round shows whether a door is open, through `show(is_open, rng)`. Saying which earns 1."""

    max_episode_steps, action_space = ROUNDS, Discrete(2)

    def __init__(self, space, show):
        self.observation_space, self.show = space, show

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.round = 0
        return self.look(), {}

    def step(self, action):
        reward, self.round = float(action == self.open), self.round + 1
        return self.look(), reward, False, self.round == ROUNDS, {}

    def look(self):
        self.open = int(self.np_random.integers(2))
        return self.show(self.open, self.np_random)


REALS = Box(-INF, INF, (1,), np.float64)
CLUES = {
    "None for a Discrete": (Discrete(2), lambda clue, rng: None if clue else rng.integers(2)),
    "None for a nested tuple": (Dict(a=Tuple([Discrete(2, start=3)])), lambda clue, rng: {"a": None if clue else (3,)}),
    "None in a list": (MultiDiscrete([2, 2]), lambda clue, rng: [rng.integers(2), None if clue else 0]),
    "NaN among bits": (MultiBinary(2), lambda clue, rng: np.array([NAN if clue else 0, 1])),
    "None for a one-hot Box": (Box(0, 1, (6,)), lambda clue, rng: None if clue else np.eye(6)[rng.integers(6)]),
    "NaN or minus infinity": (REALS, lambda clue, rng: np.array([NAN if clue else -INF])),
    "beyond single precision": (REALS, lambda clue, rng: np.array([1e200 if clue else rng.lognormal(0, 9)])),
}


def earned(agent, env, episodes=30):
    total = 0.0
    for seed in range(episodes):
        action = agent.reset(env.reset(seed=seed)[0])
        for _ in range(ROUNDS):
            seen, reward, *_ = env.step(action)
            total, action = total + reward, agent.step(seen)
    return total / episodes


@pytest.mark.parametrize("clue", CLUES)
def test_a_missing_or_infinite_reading_is_a_clue(clue, learn, tmp_path):
    make = partial(Door, *CLUES[clue])
    result = learn(make, max_steps=12_000, method="pooled", refit=False)
    assert result.value == ROUNDS and not result.warnings
    policy = bc.load_policy(result.run)
    policy.export(tmp_path / "policy.py")
    for agent in (policy.agent(), runpy.run_path(str(tmp_path / "policy.py"))["Agent"]()):
        assert earned(agent, make()) == ROUNDS
    assert bc.evaluate(policy, make, episodes=50).value == ROUNDS


def gauge(clue, rng):
    return np.array([NAN if clue else rng.random(), INF if rng.random() < 0.5 else rng.random()], np.float32)


@pytest.mark.parametrize("lanes", [0, 4])
def test_bins_have_a_symbol_for_no_reading(lanes, learn):
    one = partial(Door, Box(0, 1, (2,)), gauge)
    assert learn(partial(SyncVectorEnv, [one] * lanes) if lanes else one, bins=2, max_steps=12_000).value == ROUNDS


def test_all_learners_take_part_and_kept_shards_hold_the_readings_as_given(learn):
    result = learn(partial(Door, Box(0, INF, (2,)), gauge), max_steps=40_000, keep_shards=True)
    assert result.value == ROUNDS and not result.warnings
    steps = pyarrow.dataset.dataset(f"{result.run}/shards").to_table().drop_null()
    assert np.isnan(steps["observation[0]"].to_numpy()).mean() == pytest.approx(0.5, abs=0.05)
    assert np.isposinf(steps["observation[1]"].to_numpy()).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("space", "usual", "odd"),
    [
        (Box(0, 9, (1,)), lambda clue: [9.0 * clue], lambda clue: [11.0 * clue - 1]),
        (Box(0, 9, (1,)), lambda clue: [9.0 * clue], lambda clue: [8.6 * clue + 0.2]),
        (Box(0, 9, (1,), int), lambda clue: [9 * clue], lambda clue: [11 * clue - 1]),
        (Box(0, 1, (6,)), lambda clue: np.eye(6)[clue], lambda clue: 0.8 * np.eye(6)[clue] + 0.1),
        (Discrete(2), lambda clue: clue, lambda clue: 8 * clue - 1),
    ],
)
def test_a_pattern_that_breaks_after_the_trial_is_noted_and_played_on(space, usual, odd, learn, tmp_path, caplog):
    policy = learn(partial(Door, space, lambda clue, rng: usual(clue)), max_steps=8000).policy
    policy.export(tmp_path / "policy.py")
    broken, exported = partial(Door, space, lambda clue, rng: odd(clue)), runpy.run_path(str(tmp_path / "policy.py"))
    assert earned(policy.agent(), broken()) == earned(exported["Agent"](), broken()) == ROUNDS
    assert bc.evaluate(policy, broken, episodes=50).value == ROUNDS
    assert caplog.text.count("goes beyond the bounds") == 1
    for seen in (None, NAN, np.full(space.shape, INF), np.full(space.shape, -INF)):
        assert policy.agent().reset(seen) == exported["Agent"]().reset(seen)


def test_a_discrete_that_is_wrong_from_the_start_is_refused(learn):
    with pytest.raises(bc.RunError, match="2 is not a whole number from 0 to 1"):
        learn(partial(Door, Discrete(2), lambda clue, rng: clue + 1), max_steps=8000)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_the_export_plays_as_the_agent_does_on_any_readings(kind, tmp_path):
    space, rng = Dict(a=Box(-2, 2, (2,)), b=Discrete(3, start=5), c=MultiBinary(2)), np.random.default_rng(1)

    def observe(*_):
        def spoiled(value):
            return rng.choice([None, NAN, INF, -INF, 1e300, 3e38, -3e38]) if rng.random() < 0.3 else value

        seen = {"a": [spoiled(rng.normal()) for _ in "ab"], "b": spoiled(6), "c": [spoiled(1), 0]}
        return None if rng.random() < 0.1 else seen | ({"c": None} if rng.random() < 0.1 else {})

    problem = load_problem(partial(Door, space, observe), horizon=12, senses=Senses(see_rewards=True))
    alphabet = {"part": [0, -1, 2, -1, -1], "cut": [MISSING, 0, LARGEST, 0, 0], "left": [1, 0, 3, 1, 2]}
    shape = replace(problem.simulator.shape, observations=4)
    controller = CONTROLLERS[kind](np.random.default_rng(0), shape)
    if kind == "belief in parts":
        encoding = replace(controller.encoding, gaps=np.array([0, 2]))
        weights = rng.normal(size=(3, encoding.edges[-1], len(controller.start))).astype(np.float32)
        controller = replace(controller, encoding=encoding, weights=weights)
    vocabulary = problem.vocabulary | {"alphabet": alphabet, "lenient": True}
    bc.Policy(kind.split()[0], controller, shape, vocabulary).save(tmp_path / "policy.zip")
    assert_plays_alike(bc.load_policy(tmp_path / "policy.zip"), tmp_path, observe)


def test_markers_keep_the_order_and_can_be_undone():
    row = np.zeros(7, np.float32)
    mark(np.array([NAN, -1e39, -np.finfo("f").max, 1.5, np.finfo("f").max, 1e39, INF]), row)
    assert row.tolist() == [MISSING, -INFINITE, -LARGEST, 1.5, LARGEST, INFINITE, INFINITE]
    assert (np.diff(row[:-1].astype(float)) > 0).all()
    assert np.array_equal(unmarked(row), [NAN, -INF, -LARGEST, 1.5, LARGEST, INF, INF], equal_nan=True)


def test_sums_and_means_pass_over_markers():
    features = np.array([(Kind.SUM, 0, 0), (Kind.FADING, 0, 2), (Kind.CHANGE, 0, 1), (Kind.LAG, 0, 0)], np.int32)
    rows = np.array([[MISSING, -1], [2, 0], [INFINITE, 0], [4, 0]], np.float32)
    x, _ = _replay(features, 0, 0.0, 1.0, rows, np.arange(4), *Memory.of(4, 1, 2))
    assert x[:, :3].T.tolist() == [[0, 2, 2, 6], [MISSING, 2, 2, 3], [MISSING, MISSING, INFINITE, -INFINITE]]
    assert Critic.start(4, 2).adapted(x).inputs(x)[:, 3].tolist() == [-4, -1, 6, 1]


def test_each_marker_has_a_bin_of_its_own():
    readings = np.concatenate([[MISSING, -INFINITE, INFINITE], np.arange(1000)]).astype(np.float32)
    data = Binned.of(readings[:, None])
    assert np.bincount(data.bins[:, 0])[data.bins[:3, 0]].tolist() == [1, 1, 1] and LARGEST in data.cuts


def test_a_state_emits_a_gaussian_only_when_the_reading_is_there():
    encoding, rng = Encoding(np.array([0]), np.zeros(1), np.ones(1), np.array([0])), np.random.default_rng(0)
    states = [(1.0, 0.8), (-1.0, 0.2)]  # the mean, and the chance that the reading is missing
    drawn = [np.where(rng.random(50_000) < gap, MISSING, rng.normal(mean, 0.5, 50_000)) for mean, gap in states]
    moments = np.column_stack([encoding(each[:, None]).sum(axis=0, dtype=float) for each in drawn])[None]
    emissions = Emissions.of(moments, encoding)
    chances = np.exp(encoding(np.array([[MISSING], [1.0], [-1.0]])) @ emissions.weights()[0])
    peak = 1 / math.sqrt(2 * math.pi * 0.25)
    assert chances == pytest.approx(np.array([[0.8, 0.2], [0.2 * peak, 0], [0, 0.8 * peak]]), abs=0.01)
    # A missing reading fits the first state best, so the second is recognised only when its reading is there.
    assert emissions.symbols(rng)[0].diagonal() == pytest.approx([1, 0.8], abs=0.03)
    assert jittered(moments, encoding, np.zeros((7, 2))) == pytest.approx(moments, rel=1e-4)


class Beacon(Door):
    """The door stays as it is. A noisy gauge hints at it, and is missing more often while it is open."""

    def look(self):
        rng = self.np_random
        self.open = self.open if self.round else int(rng.integers(2))
        return np.array([NAN if rng.random() < 0.2 + 0.6 * self.open else rng.normal(), rng.normal()])


def test_hidden_states_add_up_the_evidence_of_missing_readings():
    problem = with_alphabet(load_problem(partial(Beacon, Box(-INF, INF, (2,)), None)), 2000, INF)
    refit = HmmLearner(reads_parts=True)
    with sampling(problem) as sampler:
        sampler.spent.steps, cover = 10_000, Cover()
        for iteration in range(1, 4):
            cover.renew(refit.name, refit.explorers(sampler))
            list(refit.update(sampler, cover, Turn(refit, iteration, 1.0, None)))
        scores = sampler.score([refit.candidates()[0].controller], 2000, "test")
    assert refit.encoding.gaps.tolist() == [0]
    # A majority of one or two hints is right with the chance 0.8, and of three or four with 0.896.
    assert scores.mean[0] == pytest.approx(2 * 0.8 + 2 * 0.896, abs=3 * scores.stderr(0))


def show_door(state, seen, rng):
    state[0] = rng.integers(0, 2)
    seen[0], seen[1] = np.nan if state[0] else 0.0, np.inf if rng.random() < 0.5 else 0.0


def open_door(state, action, seen, rng):
    reward = 1.0 if action == state[0] else 0.0
    show_door(state, seen, rng)
    return reward, False


@pytest.mark.parametrize("size", [2, None])
def test_a_compiled_simulator_may_show_nan(size, learn):
    door = bc.Simulator(show_door, open_door, 1, 2, {"door": size, "other": 2}, ROUNDS)
    result = learn(door, max_steps=12_000, method="pooled", refit=False)
    assert result.value == earned(bc.load_policy(result.run).agent(), bc.make_env(door)) == ROUNDS
    assert bc.evaluate(result.run, door, episodes=50).value == ROUNDS


def test_the_alphabet_of_a_wide_observation_asks_only_about_the_part_that_matters():
    def show(clue, rng):
        return np.insert(rng.random(599), 417, clue)

    problem = with_alphabet(load_problem(partial(Door, Box(0, 1, (600,)), show)), 3000, INF)
    assert problem.vocabulary["alphabet"]["part"] == [417, -1, -1] and record(problem, 2)
