"""Masks are read rightly or refused."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import TimeLimit, TransformAction

import basecamp_dist as bc
from basecamp_dist.problems.gym.description import describe_listed
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from workers.spaces.mask_forms import BadMask, MaskForm

PAIR = Tuple([Discrete(2), Discrete(2)])


def flags(*values):
    return np.array(values, np.int8)


@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (PAIR, [1, 0, 0, 1], [0, 3]),
        (PAIR, (True, False, False, True), [0, 3]),
        (PAIR, (flags(1, 0), flags(0, 1)), [1]),
        (PAIR, (None, flags(0, 1)), [1, 3]),
        (MultiDiscrete([2, 2]), [1, 0, 0, 1], [1]),
        (MultiDiscrete([2, 3]), [[1, 0], [0, 1, 1]], [1, 2]),
        (MultiDiscrete([3, 2]), np.array([[0, 1, 1], [1, 0, 0]]), [2, 4]),
        (MultiDiscrete([3, 2]), np.array([[0, 1], [1, 0], [0, 0]]), [1, 2]),
        (MultiDiscrete([[2], [2]]), ((flags(0, 1),), (flags(1, 1),)), [2, 3]),
        (MultiBinary(3), flags(0, 2, 1), [1, 3]),
        (Dict(a=Discrete(2), b=PAIR), {"b": (flags(0, 1), None), "a": flags(1, 0)}, [2, 3]),
        (Discrete(4), np.eye(2), [0, 3]),
    ],
)
def test_a_mask_is_read(space, mask, allowed):
    assert np.flatnonzero(MaskForm(describe_listed(space)).allowed(mask)).tolist() == allowed


@pytest.mark.parametrize(
    ("space", "mask", "message"),
    [
        (MultiDiscrete([2, 3]), np.ones((2, 3)), "a row for each part; to choose, give a tuple"),
        (MultiDiscrete([2, 3]), (flags(1, 1, 0), flags(1, 1)), "one flag for each"),
        (Discrete(3), [0, 1, 2], "other than 0 and 1"),
        (Discrete(2), [0, -np.inf], "other than 0 and 1"),
        (Discrete(2), [1, np.nan], "other than 0 and 1"),
        (Discrete(2), "no", "one flag for each"),
        (Dict(a=Discrete(2)), {"b": [1, 1]}, "keys of the actions"),
    ],
)
def test_a_doubtful_mask_is_refused(space, mask, message):
    with pytest.raises(BadMask, match=message):
        MaskForm(describe_listed(space)).allowed(mask)


class Shelf(gym.Env):
    """Action 1 pays, and action 2 is forbidden. The last step comes without a mask in its info."""

    max_episode_steps, action_space = 3, Discrete(3)

    def __init__(self, source):
        self.source = source
        self.observation_space = Dict(action_mask=MultiBinary(3)) if source == "part" else Discrete(1)
        if source == "method":
            self.action_masks = lambda: flags(1, 1, 0)

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.show()

    def show(self):
        mask = {"action_mask": flags(1, 1, 0)}
        return mask if self.source == "part" else 0, mask if self.source == "info" and self.steps < 3 else {}

    def step(self, action):
        if action == 2:
            pytest.fail("a forbidden action was played")
        self.steps += 1
        seen, info = self.show()
        return seen, float(action), False, self.steps == 3, info


class Mirrored(gym.Wrapper):
    def step(self, action):
        return self.env.step(2 - action)


class MirroredWithItsMask(Mirrored):
    def __init__(self, env):
        super().__init__(env)
        if env.source == "method":
            self.action_masks = lambda: env.action_masks()[::-1]

    def mirrored(self, result):
        def flipped(each):
            return {key: mask[::-1] for key, mask in each.items()} if isinstance(each, dict) else each

        return tuple(map(flipped, result))

    def reset(self, *, seed=None, options=None):
        return self.mirrored(self.env.reset(seed=seed))

    def step(self, action):
        return self.mirrored(super().step(action))


@pytest.mark.parametrize("source", ["method", "info", "part"])
@pytest.mark.parametrize("wrap", [Mirrored, lambda env: TransformAction(env, lambda a: 2 - a, Discrete(3))])
def test_a_mask_from_beneath_a_wrapper_that_changes_actions_is_refused(source, wrap):
    with pytest.raises(bc.InputError, match="beneath the wrapper (Mirrored|TransformAction), which changes actions"):
        load_problem(lambda: TimeLimit(wrap(Shelf(source)), 3), senses=Senses(masks=source != "part"))


@pytest.mark.parametrize("source", ["method", "info", "part"])
@pytest.mark.parametrize("wrap", [MirroredWithItsMask, lambda env: TransformAction(env, np.int32, Discrete(3))])
def test_a_wrapper_may_keep_the_actions_or_rewrite_the_mask(source, wrap, learn):
    env = wrap(Shelf(source))
    assert learn(lambda: env, masks=True, max_steps=3000).value == 3
    assert "step" not in vars(env) and "step" not in vars(env.env)


class Twins(gym.Env):
    """Both parts of an action must be equal."""

    max_episode_steps, observation_space = 3, Discrete(1)

    def __init__(self, actions):
        self.action_space = actions

    def action_masks(self):
        return [1, 0, 0, 1]

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert action[0] == action[1]
        return 0, float(action[0]), False, False, {}


def test_a_flat_mask_of_a_tuple_has_a_flag_for_each_combination(learn, tmp_path):
    result = learn(lambda: Twins(PAIR), masks=True, max_steps=3000)
    result.policy.export(tmp_path / "policy.py")
    assert result.value == 3
    for agent in (result.policy.agent(), runpy.run_path(str(tmp_path / "policy.py"))["Agent"]()):
        assert agent.reset(0, mask=[0, 0, 1, 0]) == agent.reset(0, mask=(flags(0, 1), flags(1, 0))) == (1, 0)
        with pytest.raises((bc.InputError, ValueError), match="to choose"):
            agent.reset(0, mask=np.eye(2))


def test_a_table_with_two_readings_is_refused_before_any_step():
    env = Twins(MultiDiscrete([2, 3]))
    env.action_masks, env.step = lambda: np.ones((2, 3), bool), pytest.fail
    with pytest.raises(bc.InputError, match="a table of combinations or a row for each part; to choose"):
        load_problem(lambda: env, senses=Senses(masks=True))


def test_two_readings_of_a_flat_mask_are_named(caplog):
    with pytest.raises(bc.InputError, match="play failed with the first reading; to choose"):
        load_problem(lambda: Twins(MultiDiscrete([2, 2])), senses=Senses(masks=True))
    env = Twins(MultiDiscrete([2, 2]))
    env.action_masks = lambda: [0, 1, 0, 1]
    load_problem(lambda: env, senses=Senses(masks=True))
    assert "It is read in the first way; to choose" in caplog.text
