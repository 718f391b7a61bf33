"""Wrappers for environments whose episodes do not follow from `reset(seed=...)`."""

from __future__ import annotations

import random
import sys
import time
from collections import deque
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from workers.failures.guard import EXHAUSTED
from workers.simulators.gym.layers import made

GENERATORS = np.random.Generator, np.random.RandomState, random.Random
MAX_SEARCHED_OBJECTS = 2000  # The search for an environment's generators stops after this many objects.
MAX_SKIP_SECONDS = 0.05  # `Spread` spends at most about this long on skipping episodes before one that is played.


def attributes(env: Any) -> list[Any]:
    """Return the objects that can be reached from the environment, its class and its module, breadth first."""
    inner = type(getattr(env, "unwrapped", env))
    queue = deque([env, *vars(inner).values(), *getattr(sys.modules.get(inner.__module__), "__dict__", {}).values()])
    found: dict[int, Any] = {}
    while queue and len(found) < MAX_SEARCHED_OBJECTS:
        if id(each := queue.popleft()) in found or isinstance(each, type | ModuleType | FunctionType):
            continue
        found[id(each)] = each
        if isinstance(each, list | tuple | dict):
            queue.extend((each.values() if isinstance(each, dict) else each) if len(each) <= 64 else ())
        elif isinstance(owner := getattr(each, "__self__", None) if callable(each) else None, GENERATORS):
            queue.append(owner)  # It is a generator's bound method, as after `self.draw = rng.random`.
        elif not isinstance(each, GENERATORS) and isinstance(held := getattr(each, "__dict__", None), dict):
            queue.extend(held.values())
    return list(found.values())


def generators(env: Any) -> list[Any]:
    found = [each for each in attributes(env) if isinstance(each, GENERATORS)]
    return [each for each in found if not isinstance(each, random.SystemRandom)]


class _Wrapper:
    """Forwards every attribute that a subclass does not define to the environment."""

    env: Any

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # During copying or unpickling, `env` is not set yet, and the look-up would recurse.
            raise AttributeError(name)
        return getattr(self.env, name)


class Reseeded(_Wrapper):
    """Passes a seed on to the generators that the environment keeps for itself."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.env = make()

    def reset(self, *, seed: int | None = None, **options: Any) -> Any:
        if seed is None:
            return self.env.reset(**options)
        # Gymnasium makes this generator on first use.
        getattr(getattr(self.env, "unwrapped", self.env), "np_random", None)
        for i, generator in enumerate(generators(self.env)):
            bits = int(np.random.SeedSequence([seed, i]).generate_state(1)[0])
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(bits).state
            else:
                generator.seed(bits)
        return self.env.reset(seed=seed, **options)


class Spread(_Wrapper):
    """Skips a random number of episodes before each one that is played.

    A few episodes then sample the whole of a long fixed sequence, such as recorded days, and not just its start. A skip
    takes up to about as long as the episode before it did, and longer at the start of a batch.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self._rng = make, random.Random()
        self._open()
        self._began, self._reset_seconds = 0.0, MAX_SKIP_SECONDS

    def _open(self) -> None:
        (self.env, self._ours), self._used = made(self._make), False

    def close(self) -> None:
        if self._ours and hasattr(self.env, "close"):
            self.env.close()

    def step(self, action: Any) -> Any:
        return self.env.step(action)

    def reset(self, *, seed: int | None = None, **options: Any) -> Any:
        if options:  # Only some lanes of a vector environment are being reset.
            return self.env.reset(**options)
        began = time.perf_counter()
        allowed = MAX_SKIP_SECONDS if seed is not None else min(began - self._began, MAX_SKIP_SECONDS)
        skips = int(self._rng.random() * allowed / self._reset_seconds)
        for _ in range(skips):
            self._reset(None)
        result = self._reset(seed)
        self._began = time.perf_counter()
        self._reset_seconds = max((self._began - began) / (skips + 1), 1e-7)
        return result

    def _reset(self, seed: int | None) -> Any:
        try:
            result = self.env.reset() if seed is None else self.env.reset(seed=seed)
        except EXHAUSTED:
            if not self._used:
                raise
            self.close()  # Its data has run out, and a new environment starts from the beginning.
            self._open()
            return self._reset(seed)
        self._used = True
        return result
