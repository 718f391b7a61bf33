"""What the loop asks of a learner.

A learner is a dataclass. Wherever the loop may pause, its fields hold all its state, so a checkpoint stores just those.
It holds none of the run's limits: it reads them from the `Sampler` and the `Turn`.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.shape import Shape

Metrics = dict[str, Any]  # Plain JSON values, for metrics.json.


class Pace(NamedTuple):
    """What the scheduler needs to know about a learner's turns."""

    growth: float  # Its budget is multiplied by this after each turn.
    patience: int  # It rests after this many stalled turns.
    warm_up: float = 0  # It waits until the run has simulated this many steps, or until all the others rest.
    single_turn: bool = False  # It has one turn in the whole run.
    awaits_cover: bool = True  # It waits out exploration's head start. A cheap learner has its first turn during it.
    race_share: float = 1 / 3  # Racing its candidates may cost this share of what the turn cost.
    weight: float = 1  # Its share of the run while it keeps up, relative to the others'.
    step_overhead: float = 0  # The computing for each step that a turn's cost leaves out. It counts towards its share.
    reuses_steps: bool = False  # It learns from the kept episodes, so it can begin when a run has only a few.
    teaches: bool = False  # The others wait for its turn, since they start from what it proposes.
    leads_off: bool = False  # It is the likely winner, so the others wait for as long as its first turns gain quickly.


class Turn(NamedTuple):
    """One learner's part in one iteration."""

    learner: Learner
    iteration: int  # Counted from 1.
    budget: float  # The size of this turn, in multiples of the learner's first.
    best: Trial | None  # The incumbent, which is the run's best policy so far.
    teacher: Trial | None = None  # A policy to imitate: the incumbent, if another learner learned it.
    iterations: int | None = None  # The run's number of iterations, if that is fixed.
    lesson: Candidate | None = None  # A policy to start from, proposed by a learner that `teaches`. It comes once.


class Outcome(NamedTuple):
    """How a turn's candidates did in the race."""

    trials: list[Trial]  # In the order of the candidates.
    best: Trial | None  # The best of all the policies that this learner has proposed.
    incumbent: Trial | None  # The best of all learners' policies.
    gain: float  # The incumbent's gain over random play, or 0 if that is not significant.


class Progress(Enum):
    """What a turn achieved by the learner's own measure. The scheduler sees for itself whether its policies improve."""

    EXPLORING = auto()  # Its episodes reached new ground: situations that earlier ones had seldom or never reached.
    IMPROVING = auto()  # It is still learning, even if no race shows that yet. For example, its model fits better.
    STALLED = auto()


class Review(NamedTuple):
    metrics: Metrics
    progress: Progress = Progress.STALLED


class LearnerClass(Protocol):
    """The static methods by which a run finds its learners."""

    def suits(self, shape: Shape, settings: Settings) -> bool:
        """Return whether it joins a run on this problem with these settings."""

    def start(self, shape: Shape, settings: Settings) -> Learner:
        """Return the learner before any work. Raises InputError if the request cannot be met."""


class Learner(Protocol):
    name: ClassVar[str]

    def pace(self, sampler: Sampler) -> Pace:
        """Describe its turns. The growth and the patience are read just after each review, and may depend on it."""

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Sample episodes and learn from them. Yield the share of the turn done wherever a checkpoint may be taken."""

    def candidates(self) -> list[Candidate]:
        """Return the policies to race, from the last update or from as much of it as was done."""

    def review(self, outcome: Outcome) -> Review:
        """End the turn, given the result of the race."""

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Return the behaviour policies that it adds to the cover.

        They must follow from its fields after a review, since the cover is never stored.
        """
