"""What the loop asks of a learner. Each is a dataclass whose fields are all its state wherever the loop may pause."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.shape import Shape


class Pace(NamedTuple):
    """How large a step one of a learner's turns is. The scheduler decides all else."""

    growth: float  # of its budget, from one turn to the next
    patience: int  # the turns without progress that show it has no more to give
    warm_up: float = 0  # the steps that the run should have simulated before its first turn is worth the cost
    single_turn: bool = False


class Turn(NamedTuple):
    learner: Learner
    iteration: int
    budget: float  # in multiples of the learner's first
    best: Trial | None  # of all learners
    teacher: Trial | None = None
    iterations: int | None = None


class Outcome(NamedTuple):
    """How a turn's candidates did."""

    trials: list[Trial]  # in the candidates' order
    best: Trial | None  # of all that this learner has proposed
    leader: Trial | None  # the run's best
    gain: float  # of the run's best policy over random play; 0 unless that is significant


class Review(NamedTuple):
    metrics: dict[str, Any]
    exploring: bool = False
    promise: float = 0.0  # The share of a turn without gains that does not count against its patience.


class LearnerClass(Protocol):
    def suits(self, shape: Shape, settings: Settings) -> bool: ...

    def start(self, shape: Shape, settings: Settings) -> Learner: ...


class Learner(Protocol):
    name: ClassVar[str]

    def pace(self, sampler: Sampler) -> Pace: ...

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Sample, reduce and fit. Yields the share done wherever a checkpoint may be taken."""

    def candidates(self) -> list[Candidate]:
        """What might be best, by the last update or as much of it as was done."""

    def review(self, outcome: Outcome) -> Review:
        """End the turn."""

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """What it adds to the cover. This follows from its fields after a review, so the cover is never stored."""
