"""Where an environment says which actions it allows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from workers.simulators.gym.host import fault
from workers.simulators.gym.layers import layers
from workers.simulators.gym.sensor import MASK


def offered_mask(env: Any, seen: Any, info: Any) -> str | None:
    """ "part", "method" or "info", given what `reset` returned."""
    if isinstance(seen, Mapping) and MASK in seen:
        return "part"
    if _owner(env) is not None:
        return "method"
    return "info" if isinstance(info, Mapping) and MASK in info else None


def _owner(env: Any) -> Any:
    return next((layer for layer in layers(env) if callable(getattr(layer, "action_masks", None))), None)


def mask_reader(env: Any, source: str) -> Callable[[Any, Any], Any]:
    """A function from an observation and its info to the mask, or to None if that is missing."""
    owner = _owner(env)

    def called(seen: Any, info: Any) -> Any:
        try:
            return owner.action_masks()
        except (Exception, SystemExit) as error:
            raise fault(error, "in action_masks") from None

    def looked_up(seen: Any, info: Any) -> Any:
        holder = seen if source == "part" else info
        return holder.get(MASK) if isinstance(holder, Mapping) else None

    return called if source == "method" else looked_up
