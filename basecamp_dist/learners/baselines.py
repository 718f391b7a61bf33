"""Baseline policies that need no learning: random play, and each constant action.

They are raced once. They win where a model misleads, as when an action's cost comes later than any memory reaches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.selection import SHORTEST_RACE
from basecamp_dist.loop.settings import Settings
from workers.policies.window import WindowController
from workers.shape import Shape

MAX_ACTIONS = 16  # With more actions, racing each of them costs too much, so only random play is raced.


@dataclass
class Baselines:
    name: ClassVar[str] = "baselines"

    shape: Shape

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method != "paper"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Baselines:
        return Baselines(shape)

    def pace(self, sampler: Sampler) -> Pace:
        """Wait until the run has taken as many steps as the race will, so that it does not crowd out learning."""
        race_steps = SHORTEST_RACE * sampler.length * (1 + len(self._actions))
        return Pace(growth=1, patience=1, warm_up=race_steps, single_turn=True, awaits_cover=False)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0

    def candidates(self) -> list[Candidate]:
        constant = [WindowController.constant(self.shape, action) for action in self._actions]
        return [RANDOM_PLAY, *(Candidate(controller, None, 0) for controller in constant)]

    def review(self, outcome: Outcome) -> Review:
        return Review({})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return []

    @property
    def _actions(self) -> range:
        return range(self.shape.actions if self.shape.actions <= MAX_ACTIONS else 0)
