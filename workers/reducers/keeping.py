"""The reducers for a run that keeps its episodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from storage.shards import Block
from workers.reducers.steps import Steps
from workers.scores import Scores
from workers.shape import Shape
from workers.work import Reducer

T = TypeVar("T")


@dataclass(frozen=True)
class Keeping(Generic[T]):
    """Hands the episodes to the driver, along with another reducer's summary of them."""

    shape: Shape
    reducer: Reducer[T]
    seed: int  # The batch's. It keeps the episodes' `luck` apart from that of other batches.

    def reduce(self, blocks: Sequence[Block]) -> tuple[T, Steps]:
        steps = Steps.of(blocks, self.shape)
        return self.reducer.reduce(blocks), steps._replace(luck=steps.luck ^ self.seed)

    def merge(self, parts: Sequence[tuple[T, Steps]]) -> tuple[T, Steps]:
        return self.reducer.merge([summary for summary, _ in parts]), Steps.joined([steps for _, steps in parts])


@dataclass(frozen=True)
class Scoring:
    """Scores a shard in which several policies have played the same episodes, one after the other."""

    shape: Shape
    policies: int

    def reduce(self, blocks: Sequence[Block]) -> Scores:
        steps = Steps.of(blocks, self.shape)
        returns = steps.returns(self.shape.discount)
        cut = (len(returns) - int(steps.ended.sum())) * self.shape.terminates
        return Scores.with_tails(returns.reshape(self.policies, -1), cut)

    def merge(self, parts: Sequence[Scores]) -> Scores:
        return Scores.merge(parts)
