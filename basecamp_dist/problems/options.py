"""The options that say how to load a problem. They are made once, and passed inwards as one record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.models.tabular import checked_discount
from basecamp_dist.problems.problem import Senses
from storage.errors import InputError
from workers.failures.guard import Guard
from workers.shape import Shape


@dataclass(frozen=True, kw_only=True)
class ProblemOptions:
    """How to load a problem. Making the record raises InputError for an invalid horizon or discount."""

    horizon: int | None = None  # None means the problem's own, or DEFAULT_HORIZON if it has none.
    discount: float | None = None  # None means the problem's own, or 1 if it has none.
    env_kwargs: Mapping[str, Any] | None = None  # Keyword arguments for the factory, or for `gymnasium.make`.
    bins: int | str | None = None  # How to discretise Box observations, in the syntax of --bins.
    time_varying: bool = False  # The dynamics or the rewards depend on the step number.
    ongoing: bool = False  # See `Shape`. It is applied after loading, by `Problem.as_ongoing`.
    senses: Senses = field(default_factory=Senses)
    trial_steps: int | None = None  # A cap on the steps of the opening trial.
    # What to do when the simulator fails. The guard itself is mutable: the run shares it, and moves its deadlines.
    guard: Guard = field(default_factory=Guard)

    def __post_init__(self) -> None:
        if self.horizon is not None:
            object.__setattr__(self, "horizon", _checked_horizon(self.horizon))
        if self.discount is not None:
            object.__setattr__(self, "discount", checked_discount(self.discount))
        object.__setattr__(self, "time_varying", bool(self.time_varying))

    def discount_or(self, default: float) -> float:
        """Return the discount that was asked for, which may be 0, or else `default`."""
        return default if self.discount is None else self.discount

    def matching(self, shape: Shape, vocabulary: dict[str, Any]) -> ProblemOptions:
        """Return options that load a problem the way it was loaded for a stored run or policy."""
        return replace(
            self,
            horizon=shape.horizon,
            discount=shape.discount,
            time_varying=shape.time_varying,
            senses=Senses(like=vocabulary),
        )


def _checked_horizon(horizon: object) -> int:
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 1:
        raise InputError(f"the horizon must be a whole number from 1 up, not {horizon!r}")
    check_limit("steps", int(horizon), "the horizon")
    return int(horizon)
