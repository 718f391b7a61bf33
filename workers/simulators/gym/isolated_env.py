"""A proxy for an environment that lives in a child process, and the functions that it runs there."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from workers.failures.isolation import Isolated
from workers.simulators.gym.masks import mask_reader
from workers.simulators.gym.tracking import as_number

_READ_INFO = ("action_mask", "final_obs")  # These keys of `info` are sent whole. Others may not be picklable.


class IsolatedEnv:
    """Forwards the calls that the rollout loops make to an environment in another process."""

    def __init__(self, process: Isolated) -> None:
        self.apply = process.apply

    def __getattr__(self, name: str) -> Any:
        if name not in ("num_envs", "metadata", "single_action_space"):
            raise AttributeError(name)
        vars(self)[name] = self.apply(getattr, name)
        return vars(self)[name]

    def step(self, action: Any) -> Any:
        return self.apply(_sendable_step, action)

    def reset(self, options: dict[str, Any]) -> None:
        self.apply(_reset_lanes, options)

    def action_masks(self) -> Any:
        return self.apply(_mask)


def sendable(result: Any) -> Any:
    """Reduce the info in a result of `reset` or `step` to what a run can read, so that it can be pickled."""
    if isinstance(result, tuple | list) and result and isinstance(info := result[-1], Mapping):
        return *result[:-1], {key: _readable(key, value) for key, value in info.items() if isinstance(key, str)}
    return result


def _readable(key: str, value: Any) -> Any:
    """Any key may be tracked. One that holds no number keeps its type's name, for the error message."""
    if key in _READ_INFO:
        return value
    return f"a {type(value).__name__}" if (number := as_number(value)) is None else number


def _sendable_step(env: Any, action: Any) -> Any:
    return sendable(env.step(action))


def _reset_lanes(env: Any, options: dict[str, Any]) -> None:
    env.reset(options=options)


def _mask(env: Any) -> Any:
    return mask_reader(env, "method")(None, None)
