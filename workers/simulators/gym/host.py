"""Looks after a user's environment: builds it, seeds it and reports its faults."""

from __future__ import annotations

import random
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from storage.errors import RunError

# An environment that takes longer than this to build is kept, once building it again has cost the second figure.
_QUICK_SECONDS, _PATIENCE_SECONDS = 0.005, 0.25


def fault(error: BaseException, doing: str) -> RunError:
    """The error for an exception in the user's code. The traceback is in the message, so it survives any hop."""
    theirs = error.__traceback__ and error.__traceback__.tb_next  # the first frame is the caller's own
    text = "".join(traceback.format_exception(type(error), error, theirs)).rstrip()
    return RunError(f"the environment raised {type(error).__name__} {doing}:\n{text}")


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed `random` and `np.random` for environments that draw from them, then put the caller's states back."""
    python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)
    random.seed(seed)
    np.random.seed(seed % 2**32)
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
    """The first observation. A seed also goes to the spaces, whose `sample` many environments call."""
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
    return result[0]


class Host:
    """Gives each segment a new environment, so that nothing left by earlier episodes can change it.

    One that is slow to build is kept instead. That gives the same episodes if it follows Gymnasium's
    contract, by which `reset(seed=...)` fixes all that follows.
    """

    def __init__(self, make: Callable[..., Any]) -> None:
        self._make = make
        self._kept: tuple[Any, dict[str, Any]] | None = None
        self._builds, self._fastest = 0, float("inf")

    def __reduce__(self) -> tuple[Any, ...]:
        return Host, (self._make,)

    @contextmanager
    def lend(self, **options: Any) -> Iterator[Any]:
        """An environment made with these keyword arguments."""
        env = self._take(options)
        try:
            yield env
        except BaseException:
            with suppress(RunError):  # the first failure is the one to show
                close(env)
            raise
        if self._fastest > _QUICK_SECONDS and (self._builds - 1) * self._fastest > _PATIENCE_SECONDS:
            self._kept = env, options
        else:
            close(env)

    def _take(self, options: dict[str, Any]) -> Any:
        kept, self._kept = self._kept, None
        if kept and kept[1] == options:
            return kept[0]
        if kept:
            close(kept[0])
        began = time.perf_counter()
        env = build(self._make, **options)
        self._builds, self._fastest = self._builds + 1, min(self._fastest, time.perf_counter() - began)
        return env
