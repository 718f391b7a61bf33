"""Looks after a user's environment: builds it, seeds it and reports its faults."""

from __future__ import annotations

import random
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from storage.errors import RunError
from workers.simulators.gym.layers import made


def fault(error: BaseException, doing: str) -> RunError:
    """The error for an exception in the user's code. The traceback is in the message, so it survives any hop."""
    theirs = error.__traceback__ and error.__traceback__.tb_next  # the first frame is the caller's own
    text = "".join(traceback.format_exception(type(error), error, theirs)).rstrip()
    return RunError(f"the environment raised {type(error).__name__} {doing}:\n{text}")


def seed_globals(seed: int) -> None:
    """For environments that draw from `random` or `np.random`."""
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """The same for the length of a block, after which the caller's states are put back."""
    python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)
    seed_globals(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def build(make: Callable[..., Any], **options: Any) -> Any:
    """Always under the same seed: a constructor that draws a layout must draw the same one everywhere."""
    with global_seed(0):
        try:
            return make(**options)
        except (Exception, SystemExit) as error:
            raise fault(error, "while it was being made") from None


def close(env: Any) -> None:
    try:
        if hasattr(env, "close"):
            env.close()
    except (Exception, SystemExit) as error:
        raise fault(error, "in close") from None


def reset(env: Any, seed: int | None) -> Any:
    """The first observation."""
    return reset_with_info(env, seed)[0]


def reset_with_info(env: Any, seed: int | None) -> tuple[Any, dict[str, Any]]:
    """A seed also goes to the spaces, whose `sample` many environments call."""
    try:
        if seed is None:
            result = env.reset()
        else:
            inner = getattr(env, "unwrapped", env)
            for offset, name in enumerate(("action_space", "observation_space"), 1):
                if hasattr(getattr(inner, name, None), "seed"):
                    getattr(inner, name).seed(seed + offset)
            result = env.reset(seed=seed)
    except (Exception, SystemExit) as error:
        raise fault(error, "in reset") from None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise RunError("the environment's reset must return (observation, info), where info is a dict")
    return result


@contextmanager
def borrowed(make: Callable[[], Any]) -> Iterator[Any]:
    """What `make` gives. It is closed afterwards if it is ours."""
    env, ours = made(make)
    try:
        yield env
    finally:
        if ours:
            close(env)


class Host:
    """Keeps one environment for the life of its process.

    If that obeys `reset(seed=...)`, its episodes are those of a new one. If not, it moves on through its stream,
    where a new one would play the same episodes again.
    """

    def __init__(self, make: Callable[..., Any], renews: bool = False) -> None:
        self.make, self._renews = make, renews  # `renews`: each loan is of a new environment
        self._env: Any = None
        self._options: dict[str, Any] = {}
        self._closer: Callable[[], Any] = _nothing

    def __reduce__(self) -> tuple[Any, ...]:
        return Host, (self.make, self._renews)

    @contextmanager
    def lend(self, **options: Any) -> Iterator[Any]:
        """An environment made with these keyword arguments."""
        if self._env is None or options != self._options or self._renews:
            self.close()
            self._env, ours = made(partial(build, self.make, **options))
            self._options, self._closer = (
                options,
                weakref.finalize(self, _close_quietly, self._env) if ours else _nothing,
            )
        try:
            yield self._env
        except RunError:
            self.close()
            raise

    def close(self) -> None:
        self._closer()
        self._env, self._closer = None, _nothing


def _nothing() -> None:
    pass


def _close_quietly(env: Any) -> None:
    """Its episodes have been played, so a fault now must not cost the run its result."""
    with suppress(RunError):
        close(env)
