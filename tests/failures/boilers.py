"""Simulators that fail, start slowly or hold on to things, as real engines do."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

import basecamp_dist as bc


def fail(how: str) -> None:
    if how == "raise":
        raise ArithmeticError("the boiler model diverged")
    if how == "exit":
        os._exit(0)
    if how == "segfault":
        ctypes.string_at(0)
    if how == "spin":  # Native code that keeps the interpreter's lock, and that no signal interrupts.
        mutex = ctypes.create_string_buffer(64)
        for _ in range(2):
            ctypes.PyDLL(None).pthread_mutex_lock(mutex)
    time.sleep(3600)


class Boiler(gym.Env[Any, Any]):
    """Four times, copy the lamp to earn 1. With the given chance a call fails, whatever is played."""

    action_space, observation_space, max_episode_steps = Discrete(2), Discrete(2), 4

    def __init__(
        self, how: str = "raise", chance: float = 0.0, where: str = "step", start: float = 0.0, pace: float = 0.0
    ) -> None:
        """`start` and `pace` are the seconds that it takes to be made, and for a step."""
        time.sleep(start)
        self._how, self._chance, self._where, self._pace, self._broken = how, chance, where, pace, False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return self._next("reset"), {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._pace:
            time.sleep(self._pace)
        reward = float(action == self._lamp)
        return self._next("step"), reward, False, False, {}

    def _next(self, call: str) -> Any:
        assert not self._broken, "a simulator that has failed was used again"
        if self.np_random.random() < self._chance and call == self._where:
            self._broken = True
            fail(self._how)
        self._lamp = int(self.np_random.random() < 0.5)
        return self._lamp


class GaugedBoiler(Boiler):
    """Its lamp is a real number, so an alphabet is learned for it before the run."""

    observation_space = Box(-np.inf, np.inf, (1,))

    def _next(self, call: str) -> Any:
        return np.array([20.5 + 7 * super()._next(call)], np.float32)


class EngineBoiler(Boiler):
    """It forks an engine, and ends that in `close`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._engine = multiprocessing.get_context("fork").Process(target=time.sleep, args=(3600,))
        self._engine.start()

    def close(self) -> None:
        self._engine.terminate()
        self._engine.join()


def compiled_boiler(chance: float, how: str = "raise", where: str = "step", compiled: bool = True) -> bc.Simulator:
    """The same problem as two functions. It can raise, or spin for ever."""
    spins, in_reset, in_step = how == "spin", chance * (where == "reset"), chance * (where == "step")

    def light(state: Any, seen: Any, rng: Any, chance: float) -> None:
        if rng.random() < chance:
            while spins and rng.random() < 2:
                pass
            raise ArithmeticError("the boiler model diverged")
        state[0] = seen[0] = rng.random() < 0.5

    def reset(state: Any, seen: Any, rng: Any) -> None:
        light(state, seen, rng, in_reset)

    def step(state: Any, action: int, seen: Any, rng: Any) -> tuple[float, bool]:
        reward = float(action == state[0])
        light(state, seen, rng, in_step)
        return reward, False

    return bc.Simulator(reset, step, 1, 2, [2], horizon=4, compiled=compiled)


def boiler_value(chance: float, failure_reward: float, where: str = "step") -> float:
    """What the best policy earns."""
    if where == "reset":
        return (1 - chance) * 4 + chance * failure_reward
    return sum((1 - chance) ** step * (1 - chance + chance * failure_reward) for step in range(4))
