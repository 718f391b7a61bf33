"""A learner's only access to a problem: it asks for episodes, and gets summaries of them.

The sampler also counts the run's steps and its cost. Cost is a declared estimate of computing time. Its unit is the
time of one step of the tabular kernel, as in `Shape.step_cost`.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from basecamp_dist.loop.settings import DEAR_STEP_SECONDS
from basecamp_dist.loop.stopwatch import Stopwatch
from workers.arrays import Floats
from workers.playing import Controller
from workers.reducers.keeping import Keeping, Scoring
from workers.reducers.steps import Steps
from workers.scores import Observed, Scores
from workers.shape import Shape
from workers.work import NEVER, Begin, Job, Pool, Reduced, Reducer, Segment, Started, WorkItem

T = TypeVar("T")

# A batch is cut into work items by its cost alone, which fixes the order of all sums. The pool may slice them further.
SMALL_ITEM = 2e6  # Below this cost, a round trip takes longer than a second worker saves.
LARGE_ITEM = 6e7  # This cost bounds the size of a shard, and the wait for a batch's last item.
BRANCH_COST = 7  # The cost of a step of a branching episode, on top of the simulator's own.
RESET_STEPS = 3  # A reset costs as much as this many steps, which matters where episodes are short.
SMALLEST_BATCH = 16  # Fewer episodes than this are seldom worth learning from.
# Where steps are dear, the least sizes of batches and races grow with the run, until it has played this many episodes.
GROWN_EPISODES = 1000
AMPLE_EPISODES = 200  # Elsewhere they shrink only if --max-steps allows fewer episodes than this.
LENGTH_EPISODES = 64  # The expected length of an episode is the mean of about this many.

# A Gymnasium environment is reseeded every few episodes, and workers can split a batch wherever it is.
SEEDS_PER_BATCH = 192  # For each unit of --width.
MIN_STEPS_PER_SEED = 16  # Seeding costs a simulator as much as several steps.
MAX_STEPS_PER_SEED = 200  # The actions since the last seed reproduce a failure, and must fit in a message.


class OutOfSteps(Exception):
    """The next batch would pass the limit on steps."""


@dataclass(frozen=True)
class Behaviour:
    """A behaviour policy, and its share of a batch's episodes. `Segment` describes the other fields."""

    controller: Controller
    share: float = 1.0
    weights: Floats | None = None
    uniform_from: int = NEVER
    burst_rate: float = 0.0
    burst_length: int = 1
    stop: int | None = None  # None stands for the horizon.
    record_from: int = -1
    layer: int = 0
    random_steps_only: bool = False
    parts: bool = False


@dataclass
class Spent:
    """What the run has used. It is stored in checkpoints, and is the same for any number of workers."""

    steps: int = 0
    length: float | None = None  # The mean length of recent episodes, if episodes can end early.
    ends_early: bool = False  # Some episode has ended before the horizon.
    cost: float = 0.0  # The cost since the last call of `Sampler.take_cost`.
    observed: Observed = field(default_factory=Observed)  # What all its episodes showed, whatever policy played them.

    def note_lengths(self, steps: int, episodes: int) -> None:
        """Update `length`. A small batch moves it only part of the way, or its luck would size the next one."""
        mean = steps / episodes
        before = self.length or mean
        self.length = before + min(episodes / LENGTH_EPISODES, 1.0) * (mean - before)


@dataclass
class Pending(Generic[T]):
    """A running job. Its steps are counted when its result is collected, so collect that only once."""

    sampler: Sampler
    job: Job[Reduced[Any]]
    most_steps: int
    whole_episodes: int  # Its episodes if all are played to their end, and otherwise 0.
    keep_in: list[Steps] | None = None  # If given, the job is a `Keeping` one, and its episodes go here.

    def result(self) -> T:
        reduced = self.job.result()
        self.sampler.promised -= self.most_steps
        self.sampler.spent.steps += reduced.steps
        self.sampler.spent.observed = Observed.merge([self.sampler.spent.observed, reduced.observed])
        self.sampler.spent.ends_early |= reduced.steps < self.most_steps and self.sampler.shape.terminates
        if self.whole_episodes and reduced.steps and self.sampler.shape.terminates:
            self.sampler.spent.note_lengths(reduced.steps, self.whole_episodes)
        value: T = reduced.value
        if self.keep_in is not None:
            value, episodes = reduced.value
            self.keep_in.append(episodes)
        return value


@dataclass
class Batch:
    """Episodes whose steps have been set aside, and which may be under way already."""

    sampler: Sampler
    segments: Sequence[Segment]  # Held shards have none here, since they were counted and kept when they were played.
    most_steps: int
    started: Started

    def reduce(self, reducer: Reducer[T]) -> Pending[T]:
        shape, segments = self.sampler.shape, self.segments
        whole = all(segment.stop == shape.horizon for segment in segments)
        keep_in = self.sampler.kept if segments else None
        applied: Reducer[Any] = reducer if keep_in is None else Keeping(shape, reducer, segments[0].seed)
        episodes = whole * sum(segment.episodes for segment in segments)
        return Pending(self.sampler, self.started(applied), self.most_steps, episodes, keep_in)


@dataclass
class Sampler:
    shape: Shape
    pool: Pool
    run_seed: int
    spent: Spent
    max_steps: float = math.inf  # `spent.steps` never passes this. While learning, it leaves room for the evaluation.
    deadline: float = math.inf  # A value of time.time().
    whole: bool = False  # Record every episode from its start to the horizon.
    drifts: bool = False  # The simulator's episodes depend on more than their seeds.
    phase: Stopwatch = field(default_factory=Stopwatch)
    width: int = 1  # --width
    divisible: bool = False  # Several workers can share one item.
    promised: int = 0  # The most steps that jobs under way can still add.
    run_steps: float = math.inf  # --max-steps, the budget of the whole run, by which turns are sized and charged.
    step_seconds: float = 0.0  # `Settings.waited_seconds`
    worker_pairs: int = 1  # See `Settings`.
    kept: list[Steps] | None = None  # If the run keeps its episodes, every batch is added here. See `loop.kept`.
    rule: Controller | None = None  # --rule
    extension: int = 0  # Each time that a run is given more budget, its batches get other seeds and other names.
    steps_before: int = 0  # The run's steps when that last happened. Both `max_steps` and `run_steps` include them.

    def __post_init__(self) -> None:
        self._held: set[str] = set()

    def seed(self, *purpose: str | int) -> int:
        """Return an independent seed for each purpose, such as ("explore", iteration)."""
        digest = hashlib.blake2b(repr((self.run_seed, *self._words(purpose))).encode(), digest_size=8).digest()
        return int.from_bytes(digest) >> 1

    def _words(self, purpose: Sequence[str | int]) -> list[str]:
        return [f"more{self.extension}"] * bool(self.extension) + list(map(str, purpose))

    @property
    def length(self) -> float:
        """The steps to expect from a whole episode."""
        return self.spent.length or self.shape.horizon

    @property
    def limited(self) -> bool:
        return self.max_steps < math.inf

    @property
    def budget(self) -> float:
        """The steps that learning was given by the latest budget."""
        return self.max_steps - self.steps_before

    @property
    def steps_left(self) -> float:
        return self.max_steps - self.spent.steps - self.promised

    def scaled(self, episodes: int, least: int = 2) -> int:
        """Shrink the usual least size of a batch or a race, where it would be out of proportion to the run."""
        share = self.run_steps / self.shape.horizon / AMPLE_EPISODES
        if self.step_seconds >= DEAR_STEP_SECONDS:
            share = min(share, self.spent.steps / self.length / GROWN_EPISODES)
        return round(min(max(episodes * share, least), episodes))

    def episode_cost(self, controller: Controller, stop: int | None = None) -> float:
        """Return the expected cost of one episode of this policy."""
        steps = min(self.length, stop or self.shape.horizon)
        return (steps + RESET_STEPS) * self.shape.step_cost + steps * controller.step_cost

    def charge(self, cost: float) -> None:
        """Count the cost of work other than simulation, which the sampler counts by itself."""
        self.spent.cost += cost

    def take_cost(self) -> float:
        """Return the cost that has been counted since the last call."""
        cost, self.spent.cost = self.spent.cost, 0.0
        return cost

    def settle(self) -> None:
        """Give up the jobs under way, and count all the steps that they may have taken, if steps are limited."""
        self.spent.steps, self.promised = self.spent.steps + self.promised * self.limited, 0

    def affordable(self, episodes: float, steps_each: float | None = None, least: float | None = None) -> int:
        """Return as many of these episodes as the limit on steps allows, reserving `steps_each` for each.

        Raises OutOfSteps if the limit cuts them below `least`, which by default is the smallest useful batch.
        """
        left = self.steps_left / (steps_each or self.shape.horizon)
        if left < min(episodes, self.scaled(SMALLEST_BATCH) if least is None else least):
            raise OutOfSteps
        return max(1, int(min(episodes, left)))

    def at_most_doubling(self, steps: float) -> float:
        """Cap a turn's steps at the run's steps so far, if the simulator is slow. An episode may take seconds."""
        return min(steps, self.spent.steps) if self.shape.slow else steps

    @contextlib.contextmanager
    def keeping_back(self, steps: int) -> Iterator[None]:
        """Keep this many of the steps left for what follows."""
        self.promised += steps
        try:
            yield
        finally:
            self.promised -= steps

    @contextlib.contextmanager
    def forks(self, count: int) -> Iterator[list[Sampler]]:
        """Yield samplers for turns that run side by side, and add up what they spent afterwards.

        Each has its own counts and an equal share of the steps left, so the order in which they run cannot matter.
        """
        before = replace(self.spent, cost=0.0, observed=Observed())
        others_steps = self.promised + (math.ceil(self.steps_left * (1 - 1 / count)) if self.limited else 0)
        forks = [replace(self, spent=replace(before), phase=Stopwatch(), promised=others_steps) for _ in range(count)]
        kept_before = len(self.kept or [])
        for each in forks:
            each.kept = None if self.kept is None else list(self.kept)
        try:
            with self.phase.divided([each.phase for each in forks]):
                yield forks
        finally:
            for each in forks:
                self.promised += each.promised - others_steps
                self.spent.steps += each.spent.steps - before.steps
                self.spent.observed = Observed.merge([self.spent.observed, each.spent.observed])
                if self.kept is not None:
                    self.kept += (each.kept or [])[kept_before:]
                self.spent.ends_early |= each.spent.ends_early
                if each.spent.length != before.length:
                    self.spent.length = each.spent.length

    def instalments(self, episodes: int, steps_each: int) -> Iterator[int]:
        """Yield batch sizes that add up to `episodes`, or to as many as the steps allow. Collect each before the next.

        A batch must fit even if all its episodes reach the horizon. Those that end early leave room for another.
        """
        yield (size := self.affordable(episodes, steps_each, least=self.scaled(4)))
        with contextlib.suppress(OutOfSteps):
            while episodes := episodes - size:
                yield (size := self.affordable(episodes, steps_each, least=4))

    def items(
        self, behaviours: Sequence[Behaviour], episodes: int, *purpose: str | int, count: int | None = None
    ) -> list[WorkItem]:
        """Share out episodes among behaviours, and cut them into `count` items that each hold the same mix."""
        shares = np.cumsum([0.0, *(behaviour.share for behaviour in behaviours)])
        edges = np.rint(shares / shares[-1] * episodes).astype(int).tolist()
        seed, reseed_every = self.seed(*purpose), self._reseed_every(episodes)
        ranges = zip(behaviours, edges[:-1], edges[1:], strict=True)
        segments = [self._segment(behaviour, seed, i, j - i, reseed_every) for behaviour, i, j in ranges]
        name, cost = "-".join(self._words(purpose)), self._cost(segments)
        return [
            WorkItem(f"{name}-{i:05}", part) for i, part in enumerate(_cut(segments, count or self._item_count(cost)))
        ]

    def common_item(self, behaviours: Sequence[Behaviour], episodes: int, name: str, *purpose: str | int) -> WorkItem:
        """Return one item in which each behaviour in turn plays the same episodes (common random numbers)."""
        seed, reseed_every = self.seed(*purpose), self._reseed_every(episodes)
        segments = tuple(self._segment(behaviour, seed, 0, episodes, reseed_every) for behaviour in behaviours)
        return WorkItem("-".join(self._words((*purpose, name))), segments)

    def reduce(self, items: Sequence[WorkItem], reducer: Reducer[T], hold: bool = False) -> Pending[T]:
        """Start simulating and reducing. With `hold`, later jobs read the same shards until `release`."""
        segments = [segment for item in items if item.name not in self._held for segment in item.segments]
        begin = partial(self.pool.reduce, items, deadline=self.deadline, hold=hold)
        batch = Batch(self, segments, self._promise(segments), begin)
        if hold:
            self._held.update(item.name for item in items)
        return batch.reduce(reducer)

    def start(self, items: Sequence[WorkItem]) -> Batch:
        """Start simulating new items, whose reducer depends on work that is still under way."""
        segments = [segment for item in items for segment in item.segments]
        return Batch(self, segments, self._promise(segments), self.pool.start(items, self.deadline))

    def release(self, items: Iterable[WorkItem]) -> None:
        """Delete the held shards of these items. Those of other learners stay."""
        names = {item.name for item in items}
        self._held -= names
        self.pool.release(names)

    def score(self, controllers: Sequence[Controller], episodes: int, *purpose: str | int) -> Scores:
        """Play each controller on the same episodes (common random numbers), or on as many as the steps allow."""
        seed, horizon, parts, done = self.seed(*purpose), self.shape.horizon, [], 0
        for size in self.instalments(episodes, horizon * len(controllers)):
            reseed_every = self._reseed_every(size)
            segments = [Segment(c, seed, done, size, horizon, reseed_every=reseed_every) for c in controllers]
            parts.append(self._score(segments, "-".join(self._words((*purpose, done)))))
            done += size
        return Scores.merge(parts)

    def replay(
        self, controller: Controller, episodes: range, *purpose: str | int, listed: tuple[str, ...] | None = None
    ) -> Scores:
        """Play exactly these episodes of a series in which each has a seed of its own. `Segment` describes `listed`.

        So they differ whatever the simulator does without a seed, and any other policy can be given the same ones.
        """
        segment = Segment(controller, self.seed(*purpose), episodes.start, len(episodes), self.shape.horizon)
        segment = replace(segment, reseed_every=int(self.divisible), listed=listed)
        return self._score([segment], "-".join(self._words((*purpose, episodes.start))))

    def _score(self, segments: Sequence[Segment], name: str) -> Scores:
        most_steps = self._promise(segments)
        heats = _cut(
            [replace(each, parts=self.kept is not None) for each in segments], self._item_count(self._cost(segments))
        )
        if self.kept is None:
            return Pending[Scores](self, self.pool.score(heats, self.deadline), most_steps, 0).result()
        items = [WorkItem(f"{name}-{i:05}", heat) for i, heat in enumerate(heats)]
        reducer = Keeping(self.shape, Scoring(self.shape, len(segments)), segments[0].seed)
        job = self.pool.reduce(items, reducer, self.deadline)
        return Pending[Scores](self, job, most_steps, 0, self.kept).result()

    def call(self, function: Callable[[], T]) -> Job[T]:
        """Start a pure, picklable function on a worker."""
        return self.pool.call(function, self.deadline)

    def branch(self, function: Callable[[Begin], Reduced[T]], most_steps: int) -> T:
        """Run a function that plays branching episodes on an actor. This needs `Shape.copies_state`."""
        self._reserve(most_steps, most_steps * (self.shape.step_cost + BRANCH_COST))
        return Pending[T](self, self.pool.branch(function, self.deadline), most_steps, 0).result()

    def _reseed_every(self, episodes: int) -> int:
        """Return the number of episodes between two seeds in a batch of this size, or 0 if it cannot be split."""
        reseed_every = min(episodes // (SEEDS_PER_BATCH * self.width), int(MAX_STEPS_PER_SEED / self.length))
        return max(reseed_every, math.ceil(MIN_STEPS_PER_SEED / self.length)) * self.divisible

    def _segment(
        self, behaviour: Behaviour, seed: int, first_episode: int, episodes: int, reseed_every: int
    ) -> Segment:
        return Segment(
            behaviour.controller,
            seed,
            first_episode,
            episodes,
            self.shape.horizon if self.whole or behaviour.stop is None else behaviour.stop,
            behaviour.weights,
            behaviour.uniform_from,
            behaviour.burst_rate,
            behaviour.burst_length,
            -1 if self.whole or self.kept is not None else behaviour.record_from,
            behaviour.layer,
            behaviour.random_steps_only,
            behaviour.parts or self.whole or self.kept is not None,
            reseed_every,
        )

    def _cost(self, segments: Sequence[Segment]) -> float:
        return sum(each.episodes * self.episode_cost(each.controller, each.stop) for each in segments)

    def _promise(self, segments: Sequence[Segment]) -> int:
        most_steps = sum(segment.episodes * segment.stop for segment in segments)
        self._reserve(most_steps, self._cost(segments))
        return most_steps

    def _reserve(self, most_steps: int, cost: float) -> None:
        if most_steps > self.steps_left:
            raise OutOfSteps
        self.promised += most_steps
        self.charge(cost)

    def _item_count(self, cost: float) -> int:
        """Return the number of items for work of this cost: up to 8 for each unit of --width, or more if large."""
        units = int(min(self.width, max(cost / SMALL_ITEM, 1)))
        return units * self._items_per_unit(cost / units)

    def _items_per_unit(self, cost: float) -> int:
        if cost > 8 * LARGE_ITEM and not self.shape.slow:
            return math.ceil(cost / LARGE_ITEM)
        if cost > 32 * LARGE_ITEM:  # Slow simulators write small shards, so their items may cost more.
            return math.ceil(cost / LARGE_ITEM / 4)
        # The number of items doubles each time that the cost quadruples.
        return 2 ** min(3, int(math.log(max(cost / SMALL_ITEM, 1), 4) + 0.75))


def _cut(segments: Sequence[Segment], count: int) -> list[tuple[Segment, ...]]:
    """Cut each segment into `count` ranges, and group the ranges by position. Empty ones are dropped."""
    parts = []
    for i in range(count):
        ranges = ((whole, whole.episodes * i // count, whole.episodes * (i + 1) // count) for whole in segments)
        parts.append(
            tuple(replace(w, first_episode=w.first_episode + a, episodes=b - a) for w, a, b in ranges if b > a)
        )
    return [part for part in parts if part]
