"""A proxy for an environment that lives in a child process, and the functions that it runs there."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from workers.failures.isolation import Isolated
from workers.simulators.gym.masks import mask_reader

_READ_INFO = ("action_mask", "final_obs")  # The keys of `info` that a run reads. The others may not be picklable.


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
    """Strip a result of `reset` or `step` of the info that a run does not read, so that it can be pickled."""
    if isinstance(result, tuple | list) and result and isinstance(result[-1], Mapping):
        return *result[:-1], {key: result[-1][key] for key in _READ_INFO if key in result[-1]}
    return result


def _sendable_step(env: Any, action: Any) -> Any:
    return sendable(env.step(action))


def _reset_lanes(env: Any, options: dict[str, Any]) -> None:
    env.reset(options=options)


def _mask(env: Any) -> Any:
    return mask_reader(env, "method")(None, None)
