"""The options that decide a run's result, checked once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from storage.errors import InputError
from workers.shape import LARGEST_REWARD, Shape

METHODS = ("auto", "paper", "layered", "pooled")
WIDEST = 4096
# From this cost of a step on, steps are *dear*: it pays to compute much in order to save some.
DEAR_STEP_SECONDS = 5e-4


@dataclass(frozen=True)
class Settings:
    """The options of `basecamp learn`. None leaves a choice to the method."""

    method: str = "auto"
    seed: int = 0
    refit: bool = True
    spanner: bool = True
    window: int | None = None  # The paper's L.
    episodes: int | None = None  # The paper's N0.
    min_count: int | None = None  # The paper's N1.
    iterations: int | None = None  # The paper's K.
    alpha: float | None = None
    beta: float = 0.05
    max_steps: int | None = None
    time_limit: float | None = None
    keep_shards: bool = False
    horizon_given: bool = False  # The user chose the horizon, so episodes that it cuts short need no warning.
    width: int = 1  # How much search runs side by side.
    failure_reward: float | None = None  # See `workers.failures.guard.Guard`.
    step_timeout: float | None = None
    step_seconds: float | None = None  # What a step costs. A new run fills it in, and older runs have none.
    step_seconds_given: bool = False  # The cost was given or measured before, so more budget keeps it.
    # Where steps are slow and only time is short, this many pairs of workers play side by side. See `waited_seconds`.
    worker_pairs: int = 1
    rule: str | None = None  # The name of the user's rule, for messages.
    rule_source: str | None = None  # How `resume` imports it, if it is Python code that has a name.
    rule_since: int = 0  # The number of the extension with which the run got this rule.
    track: tuple[str, ...] = ()
    extensions: int = 0  # How often `resume` has given the run more budget. The limits are those that it gave last.

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"--method must be one of {', '.join(METHODS)}, not {self.method!r}")
        checked: dict[str, Any] = {"seed": whole("seed", self.seed, 0), "beta": between("beta", self.beta, 0, 1)}
        if not _is_number(self.width) or self.width not in range(1, WIDEST + 1):
            raise InputError(f"--width must be auto, or a whole number from 1 to {WIDEST}, not {self.width!r}")
        checked["width"] = int(self.width)
        for name in ("window", "episodes", "min_count", "iterations", "max_steps"):
            if (value := getattr(self, name)) is not None:
                checked[name] = whole(name, value, 1)
        for name in ("alpha", "time_limit", "step_timeout", "step_seconds"):
            if (value := getattr(self, name)) is not None:
                checked[name] = between(name, value, 0, math.inf)
        if (reward := self.failure_reward) is not None:
            if not _is_number(reward) or not abs(reward) <= LARGEST_REWARD:
                raise InputError(f"--failure-reward must be a finite number, not {reward!r}")
            checked["failure_reward"] = float(reward)
        keys = [self.track] if isinstance(self.track, str) else self.track or ()
        if not isinstance(keys, Collection) or not all(isinstance(key, str) for key in keys):
            raise InputError(f"--track takes keys of `info` as text, not {self.track!r}")
        checked["track"] = tuple(dict.fromkeys(keys))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def policies_measured(self) -> int:
        """The final evaluation plays the policy, and the rule if there is one."""
        return 1 if self.rule is None else 2

    @property
    def waited_seconds(self) -> float:
        """What a step costs in waiting. More workers play more steps in a second, but make a model's fit no faster."""
        return (self.step_seconds or 0.0) / self.worker_pairs

    def keeps_episodes(self, shape: Shape) -> bool:
        """Episodes are kept as their observations' parts, which a table lacks. The paper's algorithm reuses nothing."""
        return self.waited_seconds >= DEAR_STEP_SECONDS and bool(shape.parts) and self.method != "paper"

    def method_for(self, shape: Shape) -> str:
        """Return the method that a run on this problem uses, which is never "auto"."""
        if self.method != "auto":
            return self.method
        return "layered" if shape.time_varying else "pooled"


def whole(name: str, value: Any, least: int) -> int:
    """Check that an option is a whole number. A float such as 1e6 is accepted too."""
    if not _is_number(value) or not least <= value < 2**63 or value != int(value):
        raise InputError(f"{_flag(name)} must be a whole number from {least} up, not {value!r}")
    return int(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if not _is_number(value) or not low < value < high:
        wanted = f"a number above {low}" + (f" and below {high}" if high < math.inf else "")
        raise InputError(f"{_flag(name)} must be {wanted}, not {value!r}")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
