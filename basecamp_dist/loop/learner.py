"""What the loop asks of a learner. Each is a dataclass whose fields are all its state wherever the loop may pause."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.sampler import Behaviour, Sampler


class Pace(NamedTuple):
    """How large a step one of a learner's turns is. The scheduler decides all else."""

    growth: float  # of its budget, from one turn to the next
    patience: int  # the turns without progress that show it has no more to give; 0: it has one turn only
    warm_up: float = 0  # the steps that the run should have simulated before its first turn is worth the cost


class Turn(NamedTuple):
    learner: Learner
    iteration: int
    budget: float  # in multiples of the learner's first
    best: Trial | None  # of all learners


class Outcome(NamedTuple):
    """How a turn's candidates did."""

    trials: list[Trial]  # in the candidates' order
    best: Trial | None  # of all that this learner has proposed
    leader: Trial | None  # the run's best
    gain: float  # of the run's best policy over random play; 0 unless that is significant


class Review(NamedTuple):
    metrics: dict[str, Any]
    novelty: float = 0.0  # from 0, if the samples taught it nothing, to 1, if they reached new ground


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
