"""Looks through an environment's wrappers and lanes, to find its step limit and whether we may close it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from numbers import Real
from typing import Any

# The step limit is kept under these names by TimeLimit, by vector environments and our own, and by POPGym.
_LIMIT_NAMES = ("_max_episode_steps", "max_episode_steps", "max_episode_length")


def _inside(env: Any) -> list[Any]:
    """What a wrapper wraps, or the lanes of a vector environment."""
    held = getattr(env, "__dict__", {})
    found = held["envs"] if isinstance(held.get("envs"), list) else [held.get("env", getattr(env, "unwrapped", env))]
    return [inner for inner in found if inner is not env and hasattr(inner, "step")]


def layers(env: Any) -> list[Any]:
    """Return the environment and everything inside it, outermost first."""
    return [env, *(layer for inner in _inside(env) for layer in layers(inner))]


def made(make: Callable[[], Any]) -> tuple[Any, bool]:
    """Call `make`, and return the environment and whether it is ours to close.

    It is not ours if anything else refers to it or to a layer of it, since that holder may hand it out again. Reference
    counts show this, by comparison with a new object that nothing else holds.
    """
    found = [object(), *layers(make())]
    unheld, outer, *inner = map(sys.getrefcount, found)
    # Each inner layer has one more reference, from its wrapper.
    return found[1], outer == unheld and all(count == unheld + 1 for count in inner)


def declared_limit(env: Any) -> int | None:
    """The lowest limit on steps that the environment or a wrapper declares. Among lanes, the highest."""
    found = [getattr(env, name, None) for name in _LIMIT_NAMES]
    lanes = []
    # It is an AsyncVectorEnv, which shuts down if it is asked for a missing attribute.
    if hasattr(env, "parent_pipes"):
        names = [name for name in _LIMIT_NAMES if all(env.call("has_wrapper_attr", name))]
        lanes = [_lowest(limits) for limits in zip(*map(env.get_attr, names), strict=True)]
    elif hasattr(env, "single_action_space") or getattr(env, "unwrapped", env) is not env:
        lanes = [declared_limit(inner) for inner in _inside(env)]
    return _lowest([*found, max(filter(None, lanes), default=None) if all(lanes) else None])


def enforces_limit(env: Any) -> bool:
    """Whether a `TimeLimit` wrapper ends every episode at the declared limit."""
    limits = [getattr(layer, "__dict__", {}).get("_max_episode_steps") for layer in layers(env)]
    return declared_limit(env) in filter(None, limits)


def _lowest(limits: Any) -> int | None:
    numbers = [float(limit) for limit in limits if isinstance(limit, Real)]
    return min((int(number) for number in numbers if number > 0 and number.is_integer()), default=None)
