"""Simulating, reducing and scoring one work item. Every pool runs this same code, so their results agree."""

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
from workers.draws import episode_keys
from workers.scores import Listing, Observed, Scores, Tails
from workers.shape import Shape
from workers.spaces import strays
from workers.work import Begin, Branching, Reduced, Reducer, Segment, Simulator, WorkItem, check_time

T = TypeVar("T")

# An item is tried at most this many times. Spot machines vanish now and then, but repeated failure means that the item
# itself is at fault.
MAX_ATTEMPTS = 6


# On a fast simulator, episode returns are computed only for shards of up to this many steps, since that costs about as
# much as simulating them. A run with larger shards has evaluations that are long enough to show rare outcomes.
MAX_SUMMED_STEPS = 2**17


@dataclass(frozen=True)
class PlayedShard(Shard):
    observed: Observed = field(default_factory=Observed)


@dataclass(frozen=True)
class Keep:
    """Where `--keep-shards` saves an item's trajectories, with the shape that is needed to decode them."""

    folder: str
    item: str
    shape: Shape

    @property
    def location(self) -> str:
        return dataset.locate(self.folder, self.item)

    @property
    def schema(self) -> pa.Schema:
        names = self.shape.part_names
        names = names[: len(names) - self.shape.sees_rewards]
        if self.shape.action_size:
            own = (name if name.startswith("action[") else f"action.{name}" for name in self.shape.action_parts.names)
            return dataset.schema_with([*names, *own], masks=False)
        return dataset.schema_with(names, self.shape.masks)


def peak_memory() -> int:
    """Return the peak resident memory of this process, in bytes."""
    if files.WINDOWS:
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def observed(simulator: Simulator, failures_before: int, tails: Tails) -> Observed:
    """Collect the failures, extreme returns and stray observations of the episodes that were just played."""
    return Observed(simulator.failures - failures_before, tails, strays.taken())


def simulate(simulator: Simulator, item: WorkItem, path: Path, deadline: float) -> PlayedShard:
    """Play an item's episodes, and write them to a shard at `path`."""
    check_time(deadline)
    shape, before, returns = simulator.shape, simulator.failures, [np.zeros(0)]
    track_returns = shape.slow or sum(each.episodes * each.stop for each in item.segments) <= MAX_SUMMED_STEPS

    def blocks() -> Iterator[Block]:
        for segment in item.segments:
            for block in simulator.record(segment, deadline):
                if track_returns and block.first_step <= 0 and segment.stop == shape.horizon:
                    rewards = block.levels[block.rewards[-block.first_step :]]
                    returns.append(np.einsum("t,te->e", shape.discount ** np.arange(len(rewards)), rewards))
                yield block

    with files.writing_to(path.parent, REMEDY):
        shard = write_shard(path, blocks())
    return PlayedShard(**vars(shard), observed=observed(simulator, before, Tails.of(np.concatenate(returns))))


def reduce_shard(shard: Shard, reducer: Reducer[T], keep: Keep | None) -> T:
    """Apply the reducer to a shard. A damaged file raises DamagedShard before any of it is used."""
    blocks = read_shard(shard)
    if keep:
        dataset.write_item(keep.location, _plain_rows(blocks, keep), keep.schema)
    return reducer.reduce(blocks)


def score(simulator: Simulator, heat: Sequence[Segment], deadline: float) -> Reduced[Scores]:
    """Evaluate several policies on the same seeds. `heat` has one segment for each policy."""
    check_time(deadline)
    before = simulator.failures
    played = [simulator.returns(segment, deadline) for segment in heat]
    scores = Scores.with_tails(np.stack([each.values for each in played]), sum(each.cut for each in played))
    if heat[0].listed is not None:
        (segment,), ((values, lengths, _, tracked),) = heat, played
        keys = episode_keys(segment.seed, segment.first_episode, segment.episodes)
        tracked = np.zeros((len(keys), 0)) if tracked is None else tracked
        scores = replace(scores, listing=Listing(keys, values, lengths, tracked))
    steps = sum(each.steps for each in played)
    return Reduced(scores, steps, observed(simulator, before, Tails.merge(scores.tails)))


def branch(simulator: Simulator, function: Callable[[Begin], Reduced[T]]) -> Reduced[T]:
    """Run a function that plays episodes which it may fork, on a simulator that can copy its state."""
    assert isinstance(simulator, Branching)
    before = simulator.failures
    return replace(function(simulator.begin), observed=observed(simulator, before, Tails()))


def _plain_rows(blocks: Sequence[Block], keep: Keep) -> Iterator[pa.RecordBatch]:
    """Decode blocks into the rows of the Parquet dataset: one row for each step, episode by episode."""
    first_id = dataset.first_episode_id(keep.item)
    for block in blocks:
        episode, row = np.nonzero(np.not_equal(block.codes.T, keep.shape.padding))
        codes, step = block.codes[row, episode].astype(np.int64), row + block.first_step
        action, observation = np.divmod(codes >> 1, keep.shape.observations)
        actions = pa.array(action, mask=step < 0)
        requested, part_columns = [], []
        if block.parts is not None:
            parts, count = block.parts_at(row, episode, keep.shape.padding), len(keep.shape.parts)
            vectors = parts[:, parts.shape[1] - keep.shape.action_size :]
            if keep.shape.action_size:  # An action has an index only if that entry of the menu was played.
                on_menu = (vectors == keep.shape.action_parts.menu[np.where(step < 0, 0, action)]).all(axis=1)
                actions = pa.array(action, mask=(step < 0) | ~on_menu)
            elif keep.shape.masks:  # The code holds the requested action, and the parts hold the one that was played.
                requested = [actions]
                actions = pa.array(parts[:, count].astype(np.int32), mask=step < 0)
            terminal = observation == keep.shape.end
            part_columns = [pa.array(parts[:, i], mask=terminal) for i in range(count - keep.shape.sees_rewards)]
            part_columns += [pa.array(column, mask=step < 0) for column in vectors.T]
        columns = [
            pa.repeat(keep.item, len(codes)),
            first_id + episode,
            step,
            actions,
            observation,
            np.where(step < 0, 0.0, block.levels[block.rewards[row, episode]]),
            (codes & 1).astype(bool),
            *requested,
            *part_columns,
        ]
        yield pa.record_batch(columns, schema=keep.schema)
        first_id += block.codes.shape[1]
