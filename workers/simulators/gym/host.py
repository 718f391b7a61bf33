"""Looks after a user's environment: makes it, seeds it and closes it, in this process or in one of its own."""

from __future__ import annotations

import random
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from storage.errors import RunError
from workers.failures.guard import FAULTS, ProcessFault, fault
from workers.failures.isolation import Isolated
from workers.failures.logbook import own_logbook
from workers.failures.watchdog import Overdue, watching
from workers.simulators.gym.isolated_env import IsolatedEnv, sendable
from workers.simulators.gym.layers import made
from workers.work import Unanswered

T = TypeVar("T")

CLOSE_SECONDS = 1.0  # An environment that has failed gets this long to close.
HEALTHY_CLOSE_SECONDS = 10.0  # One that has not failed gets this long.
_UNMADE = object()


def seed_globals(seed: int) -> None:
    """Seed `random` and `np.random`, since some environments draw from those."""
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed the global generators for a `with` block, and restore the caller's states afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)
    seed_globals(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def build(make: Callable[..., Any], **options: Any) -> Any:
    """Make an environment under a fixed global seed, so that a random layout is the same in every process."""
    with global_seed(0):
        try:
            return make(**options)
        except FAULTS as error:
            raise fault(error, "while it was being made") from None


def close(env: Any) -> None:
    try:
        if hasattr(env, "close"):
            env.close()
    except FAULTS as error:
        raise fault(error, "in close") from None


def reset(env: Any, seeds: tuple[int, int] | None = None) -> tuple[Any, dict[str, Any]]:
    """Return the first observation and its info. `seeds` has one for the environment, then one for the globals."""
    try:
        result = env.apply(_sendable_reset, seeds) if isinstance(env, IsolatedEnv) else _seeded_reset(env, seeds)
    except FAULTS as error:
        raise fault(error, "in reset") from None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise RunError("the environment's reset must return (observation, info), where info is a dict")
    return result


def _seeded_reset(env: Any, seeds: tuple[int, int] | None) -> Any:
    """Reset the environment. A seed also goes to its spaces, whose `sample` many environments call."""
    if seeds is None:
        return env.reset()
    seed_globals(seeds[1])
    inner = getattr(env, "unwrapped", env)
    for offset, name in enumerate(("action_space", "observation_space"), 1):
        if hasattr(getattr(inner, name, None), "seed"):
            getattr(inner, name).seed(seeds[0] + offset)
    return env.reset(seed=seeds[0])


def _sendable_reset(env: Any, seeds: tuple[int, int] | None) -> Any:
    return sendable(_seeded_reset(env, seeds))


@contextmanager
def borrowed(make: Callable[[], Any]) -> Iterator[Any]:
    """Yield the environment that `make` gives, and close it afterwards unless something else holds it."""
    env, ours = made(make)
    try:
        yield env
    finally:
        if ours:
            close(env)


class Host:
    """Keeps one environment for the life of its process, or until the environment fails.

    Reuse is safe if the environment obeys `reset(seed=...)`, since its episodes are then those of a new one. If it
    ignores seeds, reuse lets it move on through its random stream, where a new one would repeat the same episodes.
    """

    def __init__(self, make: Callable[..., Any], renews: bool = False, isolated: bool = False) -> None:
        """With `renews`, each call of `lend` gets a new environment. An `isolated` one lives in a child process."""
        self.make, self.renews, self.isolated = make, renews, isolated
        self.make_seconds = 0.0  # How long the latest environment took to make.
        self._env: Any = _UNMADE
        self._options: dict[str, Any] = {}
        self._closer: weakref.finalize[Any, Host] | None = None
        self._process: Isolated | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Host, (self.make, self.renews, self.isolated)

    @property
    def env(self) -> Any:
        """The environment, which is made now if there is none."""
        if self._env is _UNMADE:
            self.open(partial(build, self.make, **self._options))
        return self._env

    def open(self, make: Callable[[], Any]) -> None:
        """Keep what `make` gives as the environment."""
        began = time.monotonic()
        with own_logbook().making():
            if not self.isolated:
                self._env, ours = made(make)
                self._closer = weakref.finalize(self, _close_quietly, self._env) if ours else None
            else:
                self._process = self._process if self._process and self._process.alive else Isolated()
                try:
                    self._process.hold(make)
                except ProcessFault as error:
                    raise fault(error, "while it was being made") from None
                self._env = IsolatedEnv(self._process)
        self.make_seconds = time.monotonic() - began

    def apply(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(environment, *arguments)`, computed in the process where the environment lives."""
        env = self.env
        value: T = env.apply(function, *arguments) if self.isolated else function(env, *arguments)
        return value

    def wrap(self, wrapper: Callable[[Any], Any], make: Callable[..., Any]) -> None:
        """From now on environments come from `make`, which applies `wrapper`. The present one is kept if it can be."""
        if self.isolated:
            self.discard()
        self.make, self._env = make, _UNMADE if self._env is _UNMADE else wrapper(self._env)

    @contextmanager
    def lend(self, **options: Any) -> Iterator[None]:
        """Within the block, `env` is made with these keyword arguments. It is discarded if the block fails."""
        if options != self._options or self.renews:
            self.discard(HEALTHY_CLOSE_SECONDS)
        self._options = options
        try:
            yield
        except (RunError, Unanswered):
            self.discard()
            raise

    def discard(self, seconds: float = CLOSE_SECONDS) -> None:
        """Close the environment, or give up on that after so many seconds. The next use makes another."""
        env, closer, self._env, self._closer = self._env, self._closer, _UNMADE, None
        if closer or (self._process and self._process.alive and env is not _UNMADE):
            logbook = own_logbook()
            with suppress(Overdue, *FAULTS), watching(logbook, time.time() + seconds, patient=False), logbook.making():
                if closer:
                    closer()
                else:
                    env.apply(close)

    def close(self) -> None:
        self.discard(HEALTHY_CLOSE_SECONDS)
        if self._process:
            self._process.kill()


def _close_quietly(env: Any) -> None:
    """Close it and ignore any fault. Its episodes have been played, so a fault must not cost the run its result."""
    with suppress(RunError):
        close(env)
