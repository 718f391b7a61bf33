"""Simulators that wait and use no processor, as a remote service does. Dozens of real workers then fit on two cores."""

from __future__ import annotations

import random
import time
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import TimeLimit

from basecamp_dist import make_env
from benchmarks.actuated import Bridges, Crane
from benchmarks.plants import Evidence, Gauges


class Waiting(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gymnasium.Env[Any, Any], seconds: float) -> None:
        super().__init__(env)
        self._seconds = seconds

    def step(self, action: Any) -> Any:
        if self._seconds:
            time.sleep(self._seconds)
        return super().step(action)


class Hoist(gymnasium.Env[Any, Any]):
    """`Crane`, except that each step may be the episode's last, so that episodes have very uneven lengths.

    It computes in plain Python. A process that has slept finds the processor's caches cold, and NumPy's small
    operations then take so long that a few such simulators fill a core.
    """

    action_space, observation_space = Crane.action_space, Crane.observation_space
    CHANCE_TO_END = 0.03

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._rng = random.Random(int(self.np_random.integers(2**62)))
        self._axes = [(self._rng.gauss(0, 3), 0.0, 0.0) for _ in range(2)]  # The place, the speed and the last force.
        return self._read(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        cost = 0.0
        for axis, ((place, speed, last), force) in enumerate(zip(self._axes, action.tolist(), strict=True)):
            speed = 0.97 * speed + 0.2 * last + self._rng.gauss(0, 0.04)
            self._axes[axis] = place + speed, speed, force
            cost += abs(place + speed) + 0.1 * force**2
        return self._read(), -cost, self._rng.random() < self.CHANCE_TO_END, False, {}

    def _read(self) -> Any:
        return np.array([self._rng.gauss(place, 0.5) for place, _, _ in self._axes], np.float32)


class District(Bridges):
    """`Bridges`, except that each year may be the last in which they are ours to keep up."""

    def advance(self, action: Any) -> tuple[float, bool]:
        return super().advance(action)[0], self.np_random.random() < Hoist.CHANCE_TO_END


def tiger(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(make_env("tiger", 20), seconds)


def evidence(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Evidence(), seconds)


def gauges(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Gauges(), seconds)


def hoist(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(TimeLimit(Hoist(), 100), seconds)


def district(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(TimeLimit(District(), District.max_episode_steps), seconds)
