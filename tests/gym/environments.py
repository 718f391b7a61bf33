"""Small environments, and helpers that read what a simulator makes of them."""

import math

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from workers.policies.window import WindowController
from workers.work import Segment


class Walk(gym.Env):
    """Logs all that it does. Episodes terminate, or are truncated, at random."""

    action_space, observation_space = spaces.Discrete(3, start=-1), spaces.Discrete(4, start=10)

    def __init__(self, log=None, ending=0.08):
        self.log, self.ending = [] if log is None else log, ending

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episode = [10 + int(self.np_random.integers(4))]
        self.log.append(self.episode)
        return self.episode[0], {}

    def step(self, action):
        assert self.action_space.contains(action)
        seen, reward = 10 + self.np_random.integers(4), action + self.np_random.normal()
        terminated, truncated = self.np_random.random(2) < self.ending
        self.episode.append((int(action), int(seen), reward, terminated))
        return seen, reward, terminated, truncated, {}


class Scripted(gym.Env):
    """Steps as `outcome` says."""

    def __init__(self, outcome=lambda: (0, 0.0, False, False, {}), first=0, observations=None, actions=None):
        self.outcome, self.first = outcome, first
        self.observation_space = spaces.Discrete(2) if observations is None else observations
        self.action_space = spaces.Discrete(2) if actions is None else actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.first, {}

    def step(self, action):
        return self.outcome()


def echo(shape, shifts=(0,)):
    """Member m plays (last observation + shifts[m]) modulo the number of actions."""
    successor = np.tile(np.arange(shape.symbols) % shape.observations, (shape.observations, 1)).astype(np.int32)
    actions = np.array([[(np.arange(shape.observations) + shift) % shape.actions] for shift in shifts])
    return WindowController.of(successor, actions, np.zeros(shape.horizon), 0)


def segment_of(problem, episodes=40, **fields):
    shape = problem.simulator.shape
    defaults = {"controller": echo(shape), "seed": 5, "first_episode": 0, "episodes": episodes, "stop": shape.horizon}
    return Segment(**defaults | fields)


def record(problem, episodes=40, **fields):
    return list(problem.simulator.record(segment_of(problem, episodes, **fields), math.inf))


def columns(blocks, shape):
    """Each episode as a list of (action, observation, drawn uniformly, reward)."""
    episodes = []
    for block in blocks:
        for codes, rewards in zip(block.codes.T.tolist(), block.levels[block.rewards].T.tolist(), strict=True):
            length = [*codes, shape.padding].index(shape.padding)
            assert set(codes[length:]) <= {shape.padding} and not any(rewards[length:])
            steps = zip(codes[:length], rewards[:length], strict=True)
            episodes.append([(*divmod(code // 2, shape.observations), code % 2, reward) for code, reward in steps])
    return episodes
