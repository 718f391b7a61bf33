"""A problem given as two functions, which are compiled into the rollout loop."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.models.tabular import checked_discount
from basecamp_dist.problems.names import checked_names
from basecamp_dist.problems.symbols.menus import MAX_ACTION_PARTS, amounts
from basecamp_dist.problems.symbols.vocabulary import discrete
from storage.errors import InputError

MAX_PARTS = 2**12  # An observation may have as many parts as one from Gymnasium.
MAX_VALUES = 2**24  # Parts are stored as float32, which holds whole numbers exactly up to here.
LARGEST_STATE = 2**20  # This bounds memory, since every episode under way has its own state array.

ActionPart = int | tuple[float, float]


@dataclass(frozen=True)
class Simulator:
    """A problem as plain functions that Numba can compile. They fill the float arrays `state` and `seen` in place.

    Args:
        reset: `reset(state, seen, rng)` begins an episode. Both arrays hold zeros. `rng` is a NumPy Generator.
        step: `step(state, action, seen, rng)` returns the reward, and whether the episode is over.
        state_size: the length of `state`, which the learner never sees.
        actions: their number, or their names. For an action with parts, each part's number of values or its real
            range (low, high): a list, or a dict by the parts' names. `step` then gets a float array.
        observation: each part's number of values, or None for a real number: a list, or a dict by the parts' names.
        mask: `mask(state, allowed)` sets the entries of forbidden actions to 0. It is obeyed with `--masks`. If
            the action has parts, `allowed` has an entry for each value of each discrete part in turn.
        compiled: False runs the functions as Python, for a debugger. True compares the two ways at the start.
    """

    reset: Callable[..., Any]
    step: Callable[..., Any]
    state_size: int
    actions: int | Sequence[str] | Sequence[ActionPart] | Mapping[str, ActionPart]
    observation: Sequence[int | None] | Mapping[str, int | None]
    horizon: int = 100
    discount: float = 1.0
    _: KW_ONLY
    mask: Callable[..., Any] | None = None
    compiled: bool = True

    def __post_init__(self) -> None:
        _check_function("reset", self.reset, "state, seen, rng")
        _check_function("step", self.step, "state, action, seen, rng")
        if self.mask is not None:
            _check_function("mask", self.mask, "state, allowed")
        _check_whole("state_size", self.state_size, 0, LARGEST_STATE)
        _check_whole("horizon", self.horizon, 1, LIMITS["steps"])
        checked_discount(self.discount)
        actions: Any = self.actions
        count = len(actions) if _is_list(actions) or isinstance(actions, Mapping) else actions
        _check_whole(
            "the number of actions", count, 1, MAX_ACTION_PARTS if self.action_has_parts else LIMITS["actions"]
        )
        self.action_space()
        if not (_is_list(self.observation) or isinstance(self.observation, Mapping)):
            raise InputError(f"observation must list each part's number of values, as in [3], not {self.observation!r}")
        _check_whole("the number of parts in observation", len(self.observation), 1, MAX_PARTS)
        for key, size in self._parts().items():
            if size is not None:
                _check_whole(f"observation[{key!r}], unless it is None,", size, 1, MAX_VALUES)

    @property
    def action_has_parts(self) -> bool:
        actions: Any = self.actions
        return isinstance(actions, Mapping) or (
            _is_list(actions) and len(actions) > 0 and not any(isinstance(each, str) for each in actions)
        )

    def action_space(self) -> dict[str, Any]:
        """Describe the action space as JSON, in the form that a vocabulary stores."""
        actions: Any = self.actions
        if isinstance(actions, Integral | int):
            return discrete(actions)
        if not self.action_has_parts:
            return discrete(len(actions)) | {"names": list(checked_names(actions, len(actions), "action") or ())}
        given = actions if isinstance(actions, Mapping) else dict(enumerate(actions))
        space = {
            "type": "tuple",
            "flat": True,
            "parts": [_action_part(f"actions[{key!r}]", given[key]) for key in given],
        }
        return space | {"type": "dict", "keys": list(map(str, given))} if given is actions else space

    def observation_space(self) -> dict[str, Any]:
        """Describe the observation space as JSON, in the form that a vocabulary stores."""
        parts = [{"type": "reals", "shape": []} if size is None else discrete(size) for size in self._parts().values()]
        if isinstance(self.observation, Mapping):
            return {"type": "dict", "keys": list(map(str, self.observation)), "parts": parts}
        return parts[0] if len(parts) == 1 else {"type": "tuple", "parts": parts}

    def _parts(self) -> Mapping[Any, int | None]:
        return self.observation if isinstance(self.observation, Mapping) else dict(enumerate(self.observation))


def _action_part(name: str, given: Any) -> dict[str, Any]:
    if _is_list(given) and len(given) == 2 and all(isinstance(bound, Real) for bound in given):
        return amounts(name, given[0], given[1], np.dtype(float))
    _check_whole(f"{name}, unless it is a range (low, high),", given, 1, LIMITS["actions"])
    return discrete(given)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def _check_whole(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def _check_function(name: str, function: object, parameters: str) -> None:
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain):
        raise InputError(f"{name} must be a plain function {name}({parameters}), not a {type(function).__name__}")
    if plain.__code__.co_argcount != len(parameters.split()):
        raise InputError(f"{name} must take ({parameters}), but takes {inspect.signature(plain)}")
