"""What the driver asks of a method."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Protocol

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.selection import Selection


class Method(Protocol):
    """A dataclass whose fields are all its state wherever the driver may checkpoint."""

    name: ClassVar[str]
    rewarded: bool  # some step has paid something other than 0

    @property
    def finished(self) -> str | None:
        """Why it has nothing more to do, or None."""

    def construct(self, sampler: Sampler, best: Trial | None, iteration: int) -> Iterator[float]:
        """ConstructMDP: sample from the cover, and count. Yields the share done wherever a checkpoint may be taken."""

    def plan(self) -> list[Candidate]:
        """The optimal policy of the empirical MDP, as far as that has been built."""

    def span(self, sampler: Sampler) -> None:
        """BarySpannerPolicy: renew the cover from the empirical MDP."""

    def select(
        self, sampler: Sampler, selection: Selection, candidates: list[Candidate], iteration: int
    ) -> list[Trial]:
        """Try the candidates on fresh episodes."""

    def review(self, trials: list[Trial]) -> dict[str, Any]:
        """Set up the next iteration, given how its own candidates did. Returns this one's metrics."""
