"""A policy that a learner proposes, and what it earned in a race."""

from __future__ import annotations

from dataclasses import dataclass

from workers.playing import PolicyKind, SavedController
from workers.policies.uniform import UniformController


@dataclass(frozen=True)
class Candidate:
    controller: SavedController
    promised: float | None  # The value that its learner's model predicts, if there is a model.
    size: int  # The length of its longest window, or its number of hidden states, trees, weights or nodes.
    line: str | None = None  # The name of a series in which each policy is the one before with more training.
    from_rule: bool = False  # It is the user's rule, or a copy of it.

    @property
    def kind(self) -> PolicyKind:
        return self.controller.kind

    @property
    def family(self) -> str:
        return self.line or self.kind.name


RANDOM_PLAY = Candidate(UniformController(), None, 0)


@dataclass(frozen=True)
class Trial:
    """A candidate's result in one race."""

    candidate: Candidate
    value: float
    stderr: float
    lead: float  # Its paired difference from the incumbent, which is the policy that was best before the race.
    lead_stderr: float
    won: bool  # It is the incumbent now.
    gained: bool  # It won by a margin that is both significant and large enough to matter.
