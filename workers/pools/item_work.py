"""What is done with one work item. Every pool runs this same code, which is why their results agree."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
import pyarrow as pa

from storage import dataset, files
from storage.scratch import REMEDY
from storage.shards import Block, Shard, read_shard, write_shard
from workers.scores import Observed, Scores, Tails
from workers.shape import Shape
from workers.spaces import strays
from workers.work import Begin, Branching, Reduced, Reducer, Segment, Simulator, WorkItem, check_time

T = TypeVar("T")

MOST_ATTEMPTS = 6  # at one item. Spot machines vanish now and then; an item that always fails is no accident


# The returns of a larger shard from a quick simulator are not worked out, since that would cost about as much as
# playing it. A run that has such shards has races and evaluations that are long enough to show rare outcomes.
MOST_SUMMED_STEPS = 2**17


@dataclass(frozen=True)
class PlayedShard(Shard):
    observed: Observed = field(default_factory=Observed)


@dataclass(frozen=True)
class Keep:
    """Where an item's trajectories are kept, and how to read its codes."""

    folder: str
    item: str
    shape: Shape

    @property
    def location(self) -> str:
        return dataset.locate(self.folder, self.item)

    @property
    def schema(self) -> pa.Schema:
        names = self.shape.part_names
        return dataset.schema_with(names[: len(names) - self.shape.sees_rewards], self.shape.masks)


def peak_memory() -> int:
    """Of this process, in bytes."""
    if files.WINDOWS:
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def observed(simulator: Simulator, failures_before: int, tails: Tails) -> Observed:
    """What the episodes that were just played showed."""
    return Observed(simulator.failures - failures_before, tails, strays.taken())


def simulate(simulator: Simulator, item: WorkItem, path: Path, deadline: float) -> PlayedShard:
    check_time(deadline)
    shape, before, returns = simulator.shape, simulator.failures, [np.zeros(0)]
    summed = shape.slow or sum(each.episodes * each.stop for each in item.segments) <= MOST_SUMMED_STEPS

    def blocks() -> Iterator[Block]:
        for segment in item.segments:
            for block in simulator.record(segment, deadline):
                if summed and block.first_step <= 0 and segment.stop == shape.horizon:
                    rewards = block.levels[block.rewards[-block.first_step :]]
                    returns.append(np.einsum("t,te->e", shape.discount ** np.arange(len(rewards)), rewards))
                yield block

    with files.writing_to(path.parent, REMEDY):
        shard = write_shard(path, blocks())
    return PlayedShard(**vars(shard), observed=observed(simulator, before, Tails.of(np.concatenate(returns))))


def reduce_shard(shard: Shard, reducer: Reducer[T], keep: Keep | None) -> T:
    """Raises DamagedShard before any of a bad file is used."""
    blocks = read_shard(shard)
    if keep:
        dataset.write_item(keep.location, _plain_rows(blocks, keep), keep.schema)
    return reducer.reduce(blocks)


def score(simulator: Simulator, heat: Sequence[Segment], deadline: float) -> Reduced[Scores]:
    check_time(deadline)
    before = simulator.failures
    returns, steps, cut = zip(*(simulator.returns(segment, deadline) for segment in heat), strict=True)
    scores = Scores.with_tails(np.stack(returns), sum(cut))
    return Reduced(scores, sum(steps), observed(simulator, before, Tails.merge(scores.tails)))


def branch(simulator: Simulator, function: Callable[[Begin], Reduced[T]]) -> Reduced[T]:
    assert isinstance(simulator, Branching)
    before = simulator.failures
    return replace(function(simulator.begin), observed=observed(simulator, before, Tails()))


def _plain_rows(blocks: Sequence[Block], keep: Keep) -> Iterator[pa.RecordBatch]:
    """One row a step, episode by episode."""
    first_id = dataset.first_episode_id(keep.item)
    for block in blocks:
        episode, row = np.nonzero(np.not_equal(block.codes.T, keep.shape.padding))
        codes, step = block.codes[row, episode].astype(np.int64), row + block.first_step
        action, observation = np.divmod(codes >> 1, keep.shape.observations)
        columns = [
            pa.repeat(keep.item, len(codes)),
            first_id + episode,
            step,
            pa.array(action, mask=step < 0),
            observation,
            np.where(step < 0, 0.0, block.levels[block.rewards[row, episode]]),
            (codes & 1).astype(bool),
        ]
        if block.parts is not None:
            parts, count = block.parts_at(row, episode, keep.shape.padding), len(keep.shape.parts)
            if keep.shape.masks:
                columns[3:4], columns[7:] = [pa.array(parts[:, count].astype(np.int32), mask=step < 0)], [columns[3]]
            unread = observation == keep.shape.end
            columns += [pa.array(parts[:, i], mask=unread) for i in range(count - keep.shape.sees_rewards)]
        yield pa.record_batch(columns, schema=keep.schema)
        first_id += block.codes.shape[1]
