"""Finds an environment's action mask, which may be in the observation, in `info`, or given by a method."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from workers.failures.guard import FAULTS, fault
from workers.simulators.gym.layers import layers
from workers.spaces.sensor import MASK


def has_mask_part(env: Any) -> bool:
    """Whether the observation space is a Dict with a mask in it."""
    parts = getattr(env.observation_space, "spaces", env.observation_space)
    return isinstance(parts, Mapping) and MASK in parts


def offered_mask(env: Any, seen: Any, info: Any) -> str | None:
    """Say where the mask is, given what `reset` returned: "part" (in the observation), "method", "info" or None."""
    if has_mask_part(env) or (isinstance(seen, Mapping) and MASK in seen):
        return "part"
    if mask_owner(env) is not None:
        return "method"
    return "info" if isinstance(info, Mapping) and MASK in info else None


def mask_owner(env: Any) -> Any:
    """The outermost layer that defines `action_masks`. One that only forwards attributes counts if no other does."""
    offering = [layer for layer in layers(env) if callable(getattr(layer, "action_masks", None))]
    defining = [layer for layer in offering if inspect.getattr_static(layer, "action_masks", None) is not None]
    return next(iter(defining + offering[-1:]), None)


def carried_mask(source: str, seen: Any, info: Any) -> Any:
    """The mask in an observation or in its info, or None if there is none."""
    holder = seen if source == "part" else info
    return holder.get(MASK) if isinstance(holder, Mapping) else None


def mask_reader(env: Any, source: str) -> Callable[[Any, Any], Any]:
    """A function from an observation and its info to the mask, or to None if that is missing."""
    owner = mask_owner(env)

    def called(seen: Any, info: Any) -> Any:
        try:
            return owner.action_masks()
        except FAULTS as error:
            raise fault(error, "in action_masks") from None

    return called if source == "method" else partial(carried_mask, source)
