"""Simulators that wait and use no processor, as a remote service does. Dozens of real workers then fit on two cores."""

from __future__ import annotations

import time
from typing import Any

import gymnasium

from basecamp_dist import make_env
from benchmarks.actuated import Crane
from benchmarks.plants import Evidence, Gauges


class Waiting(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gymnasium.Env[Any, Any], seconds: float) -> None:
        super().__init__(env)
        self._seconds = seconds

    def step(self, action: Any) -> Any:
        if self._seconds:
            time.sleep(self._seconds)
        return super().step(action)


class Interrupted(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Each step may be the episode's last, whatever is played, so episodes have very uneven lengths."""

    CHANCE = 0.03

    def step(self, action: Any) -> Any:
        seen, reward, terminated, truncated, info = super().step(action)
        return seen, reward, terminated or self.np_random.random() < self.CHANCE, truncated, info


def tiger(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(make_env("tiger", 20), seconds)


def evidence(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Evidence(), seconds)


def gauges(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Gauges(), seconds)


def crane(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Crane(), seconds)


def uneven_crane(seconds: float = 0.001) -> gymnasium.Env[Any, Any]:
    return Waiting(Interrupted(Crane()), seconds)
