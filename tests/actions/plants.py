"""Small simulators whose actions have parts, and policies for them."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

import basecamp_dist as bc
from basecamp_dist.learners.network.designs import new_trainee
from basecamp_dist.learners.network.units import alike_units, one_unit

NESTED = Dict(
    valve=Tuple([Discrete(3, start=-1), Box(-0.1, 0.3, (2,), np.float64)]),
    crews=MultiDiscrete([2, 4], start=[0, -2]),
    order=Box(0, 7, (2, 1), np.int16),
    free=Box(-np.inf, np.inf, (1,)),
)


class Strict(gym.Env):
    """Takes any space of actions, refuses whatever is outside it, and sometimes has no reading."""

    max_episode_steps, observation_space = 6, Box(-np.inf, np.inf, (3,))

    def __init__(self, actions=NESTED, most=None):
        self.action_space, self.most = actions, most

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.read(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        assert self.most is None or np.count_nonzero(action) <= self.most
        return self.read(), 0.0, False, False, {}

    def read(self):
        return np.where(self.np_random.random(3) < 0.1, np.nan, self.np_random.normal(size=3))


class Masked(Strict):
    """Its action is two choices and an amount. The mask forbids one value of each choice."""

    def __init__(self):
        super().__init__(Tuple([Discrete(3), Box(0, 1, (1,)), Discrete(4)]))

    def read(self):
        self.forbidden = self.np_random.integers(3), self.np_random.integers(4)
        return super().read()

    def action_masks(self):
        return np.arange(3) != self.forbidden[0], None, np.arange(4) != self.forbidden[1]

    def step(self, action):
        assert action[0] != self.forbidden[0] and action[2] != self.forbidden[1]
        return super().step(action)


class CrewedAndMasked(Strict):
    """Two of its five parts may be other than 0. The mask forbids one value of each, and 0 only for the last."""

    def __init__(self):
        super().__init__(MultiDiscrete([3] * 5), most=2)

    def read(self):
        self.forbidden = self.np_random.integers([1, 1, 1, 1, 0], 3)
        return super().read()

    def action_masks(self):
        return tuple(np.arange(3) != value for value in self.forbidden)

    def step(self, action):
        assert (action != self.forbidden).all()
        return super().step(action)


class MaskedList(Strict):
    """Its actions are few enough to be listed, and the mask forbids three of them."""

    def __init__(self):
        super().__init__(MultiDiscrete([3, 4]))

    def read(self):
        self.allowed = self.np_random.permutation(12) > 2
        return super().read()

    def action_masks(self):
        return self.allowed

    def step(self, action):
        assert self.allowed[4 * action[0] + action[1]]
        return super().step(action)


class Lamps(gym.Env):
    """Each lamp should be switched as it was asked to be one step earlier, which needs memory. The best return is 5."""

    max_episode_steps = 6

    def __init__(self, lamps=12):
        self.action_space, self.observation_space = MultiBinary(lamps), Dict({"<i>asked": MultiBinary(lamps)})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.asked = [self.np_random.integers(2, size=self.action_space.n, dtype=np.int8)]
        return {"<i>asked": self.asked[-1]}, {}

    def step(self, action):
        reward = float((action == self.asked[-2]).mean()) if len(self.asked) > 1 else 0.0
        self.asked.append(self.np_random.integers(2, size=self.action_space.n, dtype=np.int8))
        return {"<i>asked": self.asked[-1]}, reward, False, len(self.asked) == 7, {}


def _reset(state, seen, rng):
    state[0] = seen[0] = 20 * rng.random()


def _step(state, action, seen, rng):
    """The dose should equal the reading, and the gear be 2 exactly when the reading is above 10."""
    reward = float((action[0] == 2) == (state[0] > 10)) - abs(action[1] - state[0]) / 10
    state[0] = seen[0] = 20 * rng.random()
    return reward, False


def dosing(**changes):
    return replace(bc.Simulator(_reset, _step, 1, [3, (0.0, 20.0)], [None], horizon=5), **changes)


class Drip(gym.Env):
    """The right dose is the reading, which is about 10. The action's bound is 3,000."""

    max_episode_steps = 10
    action_space, observation_space = Box(0, 3000, (1,)), Box(0, 20, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.need = 0, self.np_random.uniform(5, 15, 1).astype(np.float32)
        return self.need, {}

    def step(self, action):
        self.time += 1
        return self.need, -abs(float(action[0] - self.need[0])), False, self.time == self.max_episode_steps, {}


def arbitrary_trainee(shape, shared=False, seed=0, cubic=False):
    """A network whose weights are large enough for its actions to depend on all that it sees."""
    rng = np.random.default_rng(seed)
    trainee = new_trainee(shape, alike_units(shape) if shared else one_unit(shape), {0}, 30, rng, cubic)
    policy = trainee.policy
    weights = (0.2 * rng.normal(size=policy.weights.size)).astype(np.float32)
    scales = {"centre": np.zeros_like(policy.centre), "spread": np.full_like(policy.spread, 0.25)}
    return replace(trainee, policy=replace(policy, weights=weights, **scales), mean_weights=weights / 2)
