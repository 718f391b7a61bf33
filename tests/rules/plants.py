"""Small simulators with a rule of their owner's."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete


class Sorter(gym.Env):
    """Accept (1) an item if its weight is positive. The colour is as lively as the weight, and tells nothing."""

    action_space, observation_space = Discrete(2), Dict({"<b>weight": Box(-9, 9, (1,)), "colour": Box(-9, 9, (1,))})

    def __init__(self, steps=5, key="=wrong"):
        self.max_episode_steps, self.key = steps, key

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.read(), {self.key: 1000}

    def step(self, action):
        right, self.time = bool(action) == (self.weight > 0), self.time + 1
        info = {"return": np.float32(0.5), "label": "text"} | ({} if right else {self.key: True})
        return self.read(), float(right), False, self.time == self.max_episode_steps, info

    def read(self):
        self.weight, colour = self.np_random.normal(size=2).astype(np.float32)
        return {"<b>weight": np.array([self.weight]), "colour": np.array([colour])}


def cautious(seen):
    """It is right 84 times in 100."""
    return int(seen["<b>weight"][0] > 1)


def perfect(seen):
    return int(seen["<b>weight"][0] > 0)


class Alternating:
    def reset(self, seen):
        self.last = 0
        return 0

    def step(self, seen):
        self.last = 1 - self.last
        return self.last


class Safe(gym.Env):
    """It opens only if each of twelve dials is set to what the display shows, so random play is never rewarded."""

    max_episode_steps, action_space, observation_space = 12, Discrete(4), Box(-1, 5, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.right = 0, True
        return self.read(), {}

    def step(self, action):
        self.time, self.right = self.time + 1, self.right and action == self.shown
        return self.read(), float(self.right and self.time == 12), False, self.time == 12, {}

    def read(self):
        self.shown = self.np_random.integers(4)
        return np.array([self.shown, 0], np.float32) + self.np_random.uniform(-0.1, 0.1, 2).astype(np.float32)


def locksmith(seen):
    return round(float(seen[0]))


class Field(gym.Env):
    """Grazing (1) pays 3, and spoils the field for five steps. Resting (0) on a sound field pays 1.

    So only a policy that counts on the end grazes.
    """

    action_space, observation_space = Discrete(2), Box(-9, 9, (2,))

    def __init__(self, steps=12):
        self.max_episode_steps = steps

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = self.spoilt = 0
        return self.read(), {}

    def step(self, action):
        reward = 0.0 if self.spoilt else 3.0 if action else 1.0
        self.time, self.spoilt = self.time + 1, 5 if action else max(self.spoilt - 1, 0)
        return self.read(), reward, False, self.time == self.max_episode_steps, {}

    def read(self):
        return np.array([self.spoilt, 0], np.float32) + self.np_random.uniform(-0.1, 0.1, 2).astype(np.float32)


def returns_of(rule, env, seeds):
    """Play a function of the observation as its owner would."""
    totals = np.zeros(len(seeds))
    for episode, seed in enumerate(seeds):
        seen, over = env.reset(seed=seed)[0], False
        while not over:
            seen, reward, _, over, _ = env.step(rule(seen))
            totals[episode] += reward
    return totals
