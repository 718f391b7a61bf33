"""Simulators with habits that can make a measured value wrong, each with a way to tell a policy's true value."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count, islice, product
from statistics import fmean, variance
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from basecamp_dist import Policy

Step = tuple[int, float, bool, bool, dict[str, Any]]


class Truth(NamedTuple):
    value: float
    stderr: float = 0.0  # above 0 only where the value had to be sampled


class Habit(gym.Env[Any, Any], ABC):
    action_space, observation_space = Discrete(2), Discrete(1)

    @classmethod
    @abstractmethod
    def truth(cls, policy: Policy) -> Truth:
        """The mean return of whole episodes, from the rules of the game and the policy's agent alone."""


class PrivateDice(Habit):
    """Bet on odd or even, to win or lose 1. Each copy throws the same dice, whatever seed `reset` is given."""

    observation_space, max_episode_steps = Discrete(2), 30

    def __init__(self) -> None:
        self._dice = np.random.default_rng(2024)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        return 0, {}

    def step(self, action: int) -> Step:
        parity = int(self._dice.random() * 6) % 2
        return parity, 1.0 - 2 * abs(parity - int(action)), False, False, {}

    @classmethod
    def truth(cls, policy: Policy) -> Truth:
        return Truth(0.0)


class WeatherLog(Habit):
    """Each reset turns to the log's next day. It opens with a wet season, when action 0 pays. Later, action 1 does."""

    max_episode_steps = 5
    DAYS, WET = 8000, 2000

    def __init__(self) -> None:
        self._resets = count()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._dry, self._hours = next(self._resets) % self.DAYS >= self.WET, 0
        return 0, {}

    def step(self, action: int) -> Step:
        self._hours += 1
        return 0, float(action == self._dry), False, self._hours == self.max_episode_steps, {}

    @classmethod
    def truth(cls, policy: Policy) -> Truth:
        wet = cls.WET / cls.DAYS
        return _blind_truth(policy, cls.max_episode_steps, wet, 1 - wet)


class Quarry(Habit):
    """Digging (1) pays more than resting (0), until the lease ends and the holes are filled. It declares no limit."""

    LEASE, REST, DIG, FILL = 130, 0.1, 1.0, 4.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._days = self._holes = 0
        return 0, {}

    def step(self, action: int) -> Step:
        self._days += 1
        self._holes += int(action)
        over = self._days == self.LEASE
        return 0, (self.DIG if action else self.REST) - over * self.FILL * self._holes, over, False, {}

    @classmethod
    def truth(cls, policy: Policy) -> Truth:
        return _blind_truth(policy, cls.LEASE, cls.REST, cls.DIG - cls.FILL)


def _blind_truth(policy: Policy, steps: int, *worths: float) -> Truth:
    """Where the observation is always 0, and each action adds its own worth to the mean return."""
    agent = policy.agent(seed=0)

    def episodes() -> Iterator[float]:
        while True:
            yield worths[agent.reset(0)] + sum(worths[agent.step(0)] for _ in range(steps - 1))

    returns = list(islice(episodes(), 50))
    if len(set(returns)) == 1:  # the policy draws nothing
        return Truth(returns[0])
    returns += islice(episodes(), 1_000_000 // steps)
    return Truth(fmean(returns), math.sqrt(variance(returns) / len(returns)))


class Signals(Habit):
    """For five steps, act on a signal that is right three times in four. Subclasses add one habit each."""

    observation_space, max_episode_steps = Discrete(2), 5
    ACCURACY, MEAN_COST = 0.75, 0.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._bill = self.cost()
        return self._signal(), {}

    def step(self, action: int) -> Step:
        reward, self._bill = float(action == self._state) - self._bill, 0.0
        return self._signal(), reward, False, False, {}

    def _signal(self) -> int:
        self._state = int(self.np_random.random() < 0.5)
        return self._state if self.np_random.random() < self.ACCURACY else 1 - self._state

    def cost(self) -> float:
        """What an episode costs, whatever is played."""
        return 0.0

    @classmethod
    def truth(cls, policy: Policy) -> Truth:
        """All sequences of signals are equally likely, and an action is right if it follows a true one."""

        def mean_return(seed: int) -> float:
            agent, follows = policy.agent(seed=seed), 0
            for first, *later in product((0, 1), repeat=cls.max_episode_steps):
                follows += (agent.reset(first) == first) + sum(agent.step(each) == each for each in later)
            share = follows / 2**cls.max_episode_steps / cls.max_episode_steps
            return cls.max_episode_steps * (share * cls.ACCURACY + (1 - share) * (1 - cls.ACCURACY)) - cls.MEAN_COST

        if mean_return(0) == mean_return(1) == mean_return(2):
            return Truth(mean_return(0))
        values = [mean_return(seed) for seed in range(100)]
        return Truth(fmean(values), math.sqrt(variance(values) / len(values)))


class Replay(Signals):
    """Without a seed, `reset` rewinds its generator to where the last seed put it."""

    _last = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._last = self._last if seed is None else seed
        return super().reset(seed=self._last)


class Repairs(Signals):
    """The bill for repairs is lognormal, and half of its mean comes from one episode in 160."""

    MEAN_COST, SIGMA = 5.0, 2.5

    def cost(self) -> float:
        return self.MEAN_COST * math.exp(self.SIGMA * self.np_random.normal() - self.SIGMA**2 / 2)


class Fires(Signals):
    """One episode in 2,000 has a fire, which costs 10,000."""

    MEAN_COST = 5.0

    def cost(self) -> float:
        return 10_000.0 * (self.np_random.random() < self.MEAN_COST / 10_000)


class Outages(Signals):
    """The signal is always right, and one episode in 25 loses its whole return. A few episodes often all agree."""

    ACCURACY, MEAN_COST = 1.0, 0.2

    def cost(self) -> float:
        return 5.0 * (self.np_random.random() < self.MEAN_COST / 5)


class SlowOutages(Outages):
    """Each episode takes 5 ms, so that a short time limit leaves few for the evaluation."""

    def cost(self) -> float:
        time.sleep(0.005)
        return super().cost()


def normalised_signals() -> gym.Env[Any, Any]:
    """Its rewards are divided by statistics that outlive `reset`."""
    return gym.wrappers.NormalizeReward(Signals())
