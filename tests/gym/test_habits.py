"""Environments as people write them. Each is a variant of one game, which must be learned and then played in full."""

import copy
import enum
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Text, Tuple
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import FlattenObservation, TimeLimit

import basecamp_dist as bc
from basecamp_dist.policy import Policy
from basecamp_dist.problems.load import load_problem
from tests.gym.environments import columns, record, segment_of
from tests.product.test_stored import STORED
from workers.policies.uniform import UniformController
from workers.simulators.gym.adapter import Adapter, adapted

ROUNDS = 4
QUICK = {"iterations": 2, "episodes": 150, "window": 1, "min_count": 1, "refit": False, "max_steps": 4000}


class Dial(gym.Env):
    """Each round shows one of three marks, and pays 1 for answering with the next."""

    max_episode_steps = ROUNDS

    def __init__(self, observations=None, show=int, actions=None, read=int):
        self.observation_space, self.action_space = observations or Discrete(3), actions or Discrete(3)
        self.show, self.read = show, read

    def turn(self):
        self.mark = int(self.np_random.integers(3))
        return self.show(self.mark)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = ROUNDS
        return self.turn(), {}

    def step(self, action):
        reward, self.left = float(self.read(action) == (self.mark + 1) % 3), self.left - 1
        return self.turn(), reward, not self.left, False, {}


class NoSeed(Dial):
    def reset(self):
        return super().reset()


class NoDefaults(Dial):
    def reset(self, seed, options):
        return super().reset(seed=seed)


class NoOptions(Dial):
    def reset(self, seed=None):
        return super().reset(seed=seed)


class InfoFirst(Dial):
    def step(self, action):
        return *super().step(action)[:3], {"left": self.left}, False


class Demanding(Dial):
    def reset(self, seed, info):
        return super().reset(seed=seed)


class NoReturn(Dial):
    def reset(self, seed=None, options=None):
        super().reset(seed=seed)


class Boxed(Dial):
    """Its reward and flags each come inside a container."""

    def __init__(self, box):
        super().__init__()
        self.box = box

    def step(self, action):
        seen, *outcome, info = super().step(action)
        return seen, *(self.box([part]) for part in outcome), info


class NoInfo(Dial):
    def reset(self, seed=None, options=None):
        return super().reset(seed=seed)[0]


class NoneInfo(Dial):
    def reset(self, seed=None, options=None):
        return super().reset(seed=seed)[0], None


class FourValues(Dial):
    def step(self, action):
        return *super().step(action)[:3], None


class Old(FourValues):
    def seed(self, seed):
        self.np_random = np.random.default_rng(seed)

    def reset(self):
        return super().reset()[0]


class Configured(Dial):
    def __init__(self, env_config):
        super().__init__(Discrete(env_config.get("marks", 3) + env_config.worker_index))


def old_space(kind, **fields):
    """As the old gym package has it: with the same fields, and unrelated to Gymnasium's classes."""
    return type(kind, (), {"__module__": "gym.spaces", **fields})()


def python_only(action):
    assert type(action) is int
    return action


HABITS = {
    "array of one": lambda: Dial(show=lambda mark: np.array([mark])),
    "list of one float": lambda: Dial(show=lambda mark: [float(mark)]),
    "one-hot": lambda: Dial(Box(0, 1, (40,)), lambda mark: np.eye(40, dtype="f")[mark]),
    "flattened": lambda: FlattenObservation(Dial(Tuple([Discrete(3), Discrete(9)]), lambda mark: (mark, 8))),
    "integer boxes": lambda: Dial(Box(5, 7, (1,), int), lambda mark: [mark + 5], Box(0, 2, (1,), int), lambda a: a[0]),
    "scalar for a float box": lambda: Dial(Box(0, 2, (1,))),
    "extra axis": lambda: Dial(MultiDiscrete([3, 2]), lambda mark: np.array([[mark, 1]])),
    "numpy action": lambda: Dial(read=lambda action: action.item()),
    "nested numpy action": lambda: Dial(actions=Dict(go=Discrete(3)), read=lambda action: action["go"].astype(int)),
    "python action": lambda: Dial(read=python_only),
    "text": lambda: Dial(Dict(mark=Discrete(3), task=Text(9)), lambda mark: {"mark": mark, "task": "go on"}),
    "plain dict": lambda: Dial({"mark": Discrete(3)}, lambda mark: {"mark": mark}),
    "no seed": NoSeed,
    "no defaults": NoDefaults,
    "no options beneath a wrapper": lambda: TimeLimit(NoOptions(), ROUNDS),
    "enum": lambda: Dial(show=enum.Enum("Mark", "LOW MIDDLE HIGH", start=0)),
    "outcome in lists": lambda: Boxed(list),
    "outcome in arrays": lambda: Boxed(np.array),
    "no info": NoInfo,
    "info of None": NoneInfo,
    "four values": FourValues,
    "old spaces and calls": lambda: Old(old_space("Discrete", n=3), actions=old_space("Discrete", n=3)),
    "old beneath a wrapper": lambda: TimeLimit(Old(read=lambda action: action.item()), ROUNDS),
    "old pair": lambda: Old(Tuple([Discrete(3), Dict(a=Discrete(2))]), lambda mark: (mark, {"a": 1})),
}


@pytest.mark.parametrize("habit", HABITS)
def test_the_game_is_learned_and_played(habit, learn):
    result = learn(HABITS[habit], **QUICK)
    env, agent, total = adapted(HABITS[habit]()), bc.load_policy(result.run).agent(), 0
    action = agent.reset(env.reset(seed=1)[0])
    for _ in range(ROUNDS):
        observation, reward, *_ = env.step(action)
        total, action = total + reward, agent.step(observation)
    assert result.value == total == ROUNDS


def test_a_vector_form_may_be_one_hot(learn):
    assert learn(lambda: SyncVectorEnv([HABITS["one-hot"]] * 8), **QUICK).value == ROUNDS


@pytest.mark.parametrize("make", [Old, NoSeed, NoDefaults])
def test_an_old_environment_is_seeded(make):
    expected, problem = load_problem(Dial), load_problem(make)
    assert columns(record(problem), problem.simulator.shape) == columns(record(expected), expected.simulator.shape)


def test_an_old_time_limit_truncates():
    env = Old()
    env.step = lambda action: (0, 1.0, True, {"TimeLimit.truncated": bool(action)})
    assert [Adapter(env).step(action)[2:4] for action in (0, 1)] == [(True, False), (False, True)]


def test_an_environment_that_keeps_the_rules_gets_no_adapter(monkeypatch):
    env = TimeLimit(Dial(), ROUNDS)
    problem = load_problem(lambda: env)
    monkeypatch.setattr(Adapter, "step", None)
    assert problem.simulator.returns(segment_of(problem, 2), math.inf).steps == 2 * ROUNDS


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: TimeLimit(env, ROUNDS)])
@pytest.mark.parametrize("kind", [Dial, Old])
def test_an_environment_that_is_handed_out_again_stays_open(kind, wrap, learn):
    env, closed = kind(), []
    env.close = lambda: closed.append(1)
    assert learn(lambda: wrap(env), **QUICK).value == ROUNDS
    assert not closed


def test_a_text_part_is_named_once(caplog):
    load_problem(HABITS["text"])
    assert ["'task'" in message and "left out" in message for message in caplog.messages] == [True]


def test_keywords_go_into_a_lone_config():
    assert load_problem(Configured).vocabulary["observations"]["size"] == 3
    assert load_problem(Configured, env_kwargs={"marks": 5}).vocabulary["observations"]["size"] == 5


def with_fields(**fields):
    return lambda: type("Mine", (Dial,), {"__init__": lambda self: None, **fields})()


@pytest.mark.parametrize(
    ("source", "kwargs", "message"),
    [
        ("gym:FrozenLake-v1", {"is_slippery": "no"}, "write is_slippery=False"),
        (lambda hard=True: Dial(), {"hard": "Off"}, "write hard=False"),
        (lambda: Dial, {}, "returned a class.*return what calling it gives"),
        (lambda: lambda: Dial(), {}, "returned a function.*return what calling it gives"),
        (lambda: Dial(actions=3), {}, r"3 is not a space; .*Discrete\(4\)"),
        (lambda: Dial(actions=Text(3)), {}, "Text.*not supported.*Discrete, MultiDiscrete"),
        (InfoFirst, {}, r"a dict for terminated or truncated; return .*truncated, info\), in that order"),
        (Demanding, {}, "reset demands 'info'; give that argument a default"),
        (NoReturn, {}, "reset gave no observation; end it with: return observation"),
        (with_fields(), {}, "set both in its __init__"),
        (with_fields(action_space=lambda self, agent: Discrete(2)), {}, "several agents"),
        (with_fields(step_wait=None), {}, "return one plain environment"),
    ],
)
def test_a_refusal_names_the_cure(source, kwargs, message):
    with pytest.raises(bc.InputError, match=message):
        load_problem(source, env_kwargs=kwargs)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
@pytest.mark.parametrize("run", ["gym", "layered", "belief", "random"])
def test_a_copy_of_an_agent_carries_on_alone(run, clone):
    policy = bc.load_policy(STORED / "1" / run.replace("random", "gym"))
    if run == "random":
        policy = Policy(run, UniformController(), policy.shape, policy.vocabulary)
    draws = np.random.default_rng(0).integers(policy.shape.observations - policy.shape.terminates, size=(30, 8))
    for first, second, *rest in draws.tolist():
        agent = policy.agent(seed=first)
        assert type(agent.reset(first)) is type(agent.step(second)) is int
        twin = clone(agent)
        assert list(map(agent.step, rest)) == list(map(twin.step, rest))
