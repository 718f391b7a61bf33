"""A policy that a model proposes, and what it earned when it was tried."""

from __future__ import annotations

from dataclasses import dataclass

from workers.playing import PolicyKind, SavedController
from workers.policies.uniform import UniformController


@dataclass(frozen=True)
class Candidate:
    controller: SavedController
    promised: float | None  # its value in the model that proposed it
    size: int  # the longest window, or the number of hidden states or of trees
    line: str | None = None  # names a series of policies, each of which is the one before with more training

    @property
    def kind(self) -> PolicyKind:
        return self.controller.kind


RANDOM_PLAY = Candidate(UniformController(), None, 0)


@dataclass(frozen=True)
class Trial:
    """A candidate's result in one round of selection."""

    candidate: Candidate
    value: float
    stderr: float
    lead: float  # over the policy that was best before, on the same episodes
    lead_stderr: float
    won: bool  # it is the best policy now
    gained: bool  # by a margin that is both significant and large enough to matter
