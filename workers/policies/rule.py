"""A user's own rule, written in Python, as a policy. It can be played like any other, but never saved."""

from __future__ import annotations

import copy
import inspect
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np

from storage.errors import InputError
from workers.arrays import LaneNumbers
from workers.failures.crashes import is_ours
from workers.playing import BatchPolicy, Lanes, ReadsNatives
from workers.shape import Shape
from workers.spaces.actions import OFF_MENU
from workers.spaces.natives import observation_maker, strict_actions
from workers.spaces.values import show

SHOWN_CHARACTERS = 400  # An error message shows this much of an observation.


@dataclass(frozen=True)
class RuleController(ReadsNatives):
    """The rule is a function of the observation, a class with an agent's `reset` and `step`, or such an object."""

    reads_parts: ClassVar[bool] = True
    step_cost: ClassVar[float] = 2000.0  # As for a step of a Python environment.

    name: str
    find: Callable[[], Any]  # It returns the rule, in any process.
    vocabulary: dict[str, Any]
    defaults: Mapping[str, Any] | None = None  # The values of the keys that an action may leave out, as in RDDL.

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        return _Following(self, shape, lanes)


class _NoCopy(Exception):
    """The rule is an object that cannot be copied."""


class _Callable:
    """Calls the user's function with only those keywords that it takes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        try:
            self._names = set(inspect.signature(function).parameters)
        except (TypeError, ValueError):  # A compiled function may have no signature.
            self._names = set()

    def __call__(self, *arguments: Any, **offered: Any) -> Any:
        return self._function(*arguments, **{name: value for name, value in offered.items() if name in self._names})

    def takes(self, name: str) -> bool:
        return name in self._names

    @property
    def takes_nothing(self) -> bool:
        return not self._names


class _Following:
    """The batch policy. Each lane has a copy of the rule, which it keeps from one episode to the next."""

    def __init__(self, rule: RuleController, shape: Shape, lanes: Lanes) -> None:
        self._rule, self._shape, self._lanes = rule, shape, lanes
        self._actions, self._found = strict_actions(rule.vocabulary), rule.find()
        self._from_row = observation_maker(rule.vocabulary) if shape.parts else None
        self._copies: dict[int, tuple[_Callable, _Callable]] = {}

    def __call__(self, step: int, stage: int, live: LaneNumbers) -> None:
        for lane in live.tolist():
            seen, reward, mask = self._lanes.natives[lane] or self._rebuilt(lane, step)
            try:
                chosen = self._ask(lane, step, seen, reward, mask)
            except _NoCopy as error:
                advice = "pass its class, so that each process and each episode under way can make its own"
                raise InputError(f"the rule {self._rule.name} cannot be copied ({error}): {advice}") from None
            except (Exception, SystemExit) as error:
                report = traceback.TracebackException.from_exception(error)
                report.stack[:] = [frame for frame in report.stack if not is_ours(frame.filename)]
                self._refuse("raised an error", step, seen, f"\n{''.join(report.format()).rstrip()}")
            try:
                allowed = self._write(lane, chosen)
            except ValueError as error:
                self._refuse(f"returned {_shown(chosen)}", step, seen, f" That is outside the action space: {error}.")
            if not allowed:
                self._refuse(f"returned {_shown(chosen)}", step, seen, f" The mask {_shown(mask)} forbids that.")

    def _rebuilt(self, lane: int, step: int) -> tuple[Any, Any, Any]:
        """Return the observation, the reward and the mask, as far as the lane's row or its symbol holds them."""
        shape, row = self._shape, self._lanes.rows[lane]
        if self._from_row:
            reward = float(row[len(shape.parts) - 1]) if shape.sees_rewards else None
            return self._from_row(row), reward, self._flags(lane) != 0 if shape.masks else None
        ranges = len(self._rule.vocabulary.get("reward_cuts", ())) + 1
        return int(self._lanes.symbols[lane]) % shape.observations // ranges if step else None, None, None

    def _flags(self, lane: int) -> Any:
        return self._lanes.rows[lane, len(self._shape.parts) + 1 :][: self._shape.mask_size]

    def _ask(self, lane: int, step: int, seen: Any, reward: Any, mask: Any) -> Any:
        if lane not in self._copies:
            self._copies[lane] = self._new_copy()
        reset, go_on = self._copies[lane]
        if step:
            return go_on(seen, reward=reward, mask=mask, played=self._played(lane) if go_on.takes("played") else None)
        offered = {"mask": mask, "reward": None, "played": None, "episode_key": int(self._lanes.keys[lane])}
        return reset() if reset.takes_nothing and not self._shape.first_observation else reset(seen, **offered)

    def _new_copy(self) -> tuple[_Callable, _Callable]:
        if not hasattr(self._found, "step"):
            return (only := _Callable(self._found)), only
        if isinstance(self._found, type):
            agent = self._found()
        else:
            try:
                agent = copy.deepcopy(self._found)
            except Exception as error:
                raise _NoCopy(error) from None
        return _Callable(agent.reset), _Callable(agent.step)

    def _played(self, lane: int) -> Any:
        """The last action, which exploration or a student may have put in place of the rule's."""
        if self._shape.action_size:
            return self._shape.action_parts.native(self._lanes.rows[lane, self._shape.action_columns])
        return self._actions.value(int(self._lanes.symbols[lane]) // self._shape.observations)

    def _write(self, lane: int, chosen: Any) -> bool:
        """Hand the action to the simulator, and return whether any mask allows it."""
        shape, lanes = self._shape, self._lanes
        if self._rule.defaults and isinstance(chosen, Mapping):
            chosen = {**self._rule.defaults, **chosen}
        if not shape.action_size:
            lanes.actions[lane] = index = self._actions.index(chosen)
            return not shape.masks or bool(self._flags(lane)[index]) or not self._flags(lane).any()
        parts = shape.action_parts
        lanes.vectors[lane] = vector = parts.vector_of(chosen)
        if parts.max_active is not None and (active := np.count_nonzero(vector != parts.idle)) > parts.max_active:
            raise ValueError(f"{active} of its parts are other than 0, and at most {parts.max_active} may be")
        matches = np.flatnonzero((parts.menu == vector).all(axis=1))
        lanes.actions[lane] = matches[0] if len(matches) else OFF_MENU
        categories = np.flatnonzero(parts.sizes if shape.masks else ())
        return bool(self._flags(lane)[parts.mask_starts[categories] + vector[categories].astype(np.int64)].all())

    def _refuse(self, deed: str, step: int, seen: Any, detail: str) -> NoReturn:
        given = f"having seen {_shown(seen)}" if step or self._shape.first_observation else "before any observation"
        raise InputError(f"the rule {self._rule.name} {deed} at step {step}, {given}.{detail}") from None


def _shown(value: Any) -> str:
    """Like `show`, but with the numbers of the arrays in a dict or a tuple."""

    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, np.ndarray | np.generic):
            return plain(item.tolist())
        if isinstance(item, tuple | list):
            return (tuple if isinstance(item, tuple) else list)(map(plain, item))
        return float(f"{item:.6g}") if isinstance(item, float) else item

    if not isinstance(value := plain(value), dict | list | tuple):
        return show(value)
    text = repr(value)
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}..."
