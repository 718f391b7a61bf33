"""The pool for `--workers 0`. It writes the same shards and does the same merges as a cluster, in this process."""

from __future__ import annotations

import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

from storage.errors import RunError
from storage.scratch import Scratch
from storage.shards import DamagedShard, Shard
from workers.background import Background
from workers.pools import item_work
from workers.pools.merge_tree import fold
from workers.pools.one_thread import one_thread
from workers.scores import Observed, Scores
from workers.work import (
    Begin,
    Job,
    Reduced,
    Reducer,
    Segment,
    Simulator,
    Started,
    Unanswered,
    Usage,
    WorkItem,
    check_time,
)

T = TypeVar("T")

_ACTIVITIES = {"simulate_seconds": "the simulator", "reduce_seconds": "fitting and planning"}
_DRIVER = "the driver"


class _LazyJob(Generic[T]):
    """A job that runs when its result is first requested."""

    def __init__(self, run: Callable[[], T]) -> None:
        self._run: Callable[[], T] | None = run

    def result(self) -> T:
        if self._run:
            self._value, self._run = self._run(), None
        return self._value


class InlinePool:
    def __init__(self, simulator: Simulator, keep: str | None = None) -> None:
        self._simulator, self._keep = simulator, keep
        self._scratch, self._numbers, self._scratch_bytes = Scratch(), itertools.count(), 0
        # Shards that later jobs will read again, by item name. None marks one that has yet to be simulated.
        self._held: dict[str, item_work.PlayedShard | None] = {}
        self._usage, self._started = Usage(workers=1, nodes=1), time.perf_counter()
        self._threads, self._background = ExitStack(), Background()
        self._threads.callback(self._background.close)
        self._activity, self._unanswered = _DRIVER, list[str]()
        self._threads.enter_context(one_thread())

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        # Decide now which items are new, so that the order in which results are collected changes nothing.
        work = [(item, item.name not in self._held) for item in items]
        if hold:
            self._held = dict.fromkeys(item.name for item in items) | self._held

        def run() -> Reduced[T]:
            parts = (self._reduce(item, fresh, reducer, deadline) for item, fresh in work)
            return self._fold(parts, len(work), reducer.merge)

        return _LazyJob(run)

    def start(self, items: Sequence[WorkItem], deadline: float) -> Started:
        return partial(self.reduce, items, deadline=deadline)

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        def play(heat: tuple[Segment, ...]) -> Reduced[Scores]:
            with self._simulating():
                return item_work.score(self._simulator, heat, deadline)

        return _LazyJob(lambda: self._fold(map(play, heats), len(heats), Scores.merge))

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        def run() -> T:
            with self._timed("reduce_seconds"):
                return self._background.run(function, deadline)

        return _LazyJob(run)

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        def run() -> Reduced[T]:
            with self._simulating():
                return item_work.branch(self._simulator, function)

        return _LazyJob(run)

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        for function in functions:
            function()

    def release(self, names: Iterable[str]) -> None:
        for name in names:
            if shard := self._held.pop(name, None):
                self._delete(shard)

    def usage(self) -> Usage:
        available, usage = time.perf_counter() - self._started, self._usage
        idle = available - usage.simulate_seconds - usage.reduce_seconds
        return replace(usage, available_seconds=available, idle_seconds=idle, peak_worker_bytes=item_work.peak_memory())

    def activity(self) -> str:
        return self._activity

    def news(self) -> list[str]:
        return []

    def unanswered(self) -> str | None:
        return next(iter(self._unanswered), None)

    def close(self) -> None:
        self._scratch.close()
        self._threads.close()

    def _fold(self, parts: Iterator[Reduced[T]], count: int, merge: Callable[[Sequence[T]], T]) -> Reduced[T]:
        def merged(group: Sequence[Reduced[T]]) -> Reduced[T]:
            with self._timed("reduce_seconds"):
                totals = sum(part.steps for part in group), Observed.merge(part.observed for part in group)
                return Reduced(merge([part.value for part in group]), *totals)

        return fold(parts, count, merged)

    def _reduce(self, item: WorkItem, fresh: bool, reducer: Reducer[T], deadline: float) -> Reduced[T]:
        """Reduce an item's shard, simulating it if it is missing or damaged.

        Only a `fresh` item's steps are counted.
        """
        keep = item_work.Keep(self._keep, item.name, self._simulator.shape) if self._keep and fresh else None
        for _ in range(item_work.MAX_ATTEMPTS):
            check_time(deadline)
            shard = self._held.get(item.name) or self._simulate(item, deadline)
            try:
                with self._timed("reduce_seconds"):
                    value = self._background.run(partial(item_work.reduce_shard, shard, reducer, keep), deadline)
                return Reduced(value, shard.steps, shard.observed) if fresh else Reduced(value, 0)
            except DamagedShard as error:
                damage = error
                self._usage.retries += 1
                if item.name in self._held:
                    self._held[item.name] = None
            finally:
                if not self._held.get(item.name):
                    self._delete(shard)
        raise RunError(f"gave up on {item.name} after {item_work.MAX_ATTEMPTS} attempts: {damage}")

    def _simulate(self, item: WorkItem, deadline: float) -> item_work.PlayedShard:
        path = self._scratch.path / f"{next(self._numbers)}-{item.name}.arrows"
        with self._simulating():
            shard = item_work.simulate(self._simulator, item, path, deadline)
        self._scratch_bytes += shard.size
        self._usage.shard_bytes += shard.size
        self._usage.peak_scratch_bytes = max(self._usage.peak_scratch_bytes, self._scratch_bytes)
        if item.name in self._held:
            self._held[item.name] = shard
        return shard

    def _delete(self, shard: Shard) -> None:
        self._scratch_bytes -= shard.size
        with suppress(FileNotFoundError):
            os.unlink(shard.path)

    @contextmanager
    def _simulating(self) -> Iterator[None]:
        try:
            with self._timed("simulate_seconds"):
                yield
        except Unanswered as error:
            self._unanswered.append(str(error))
            raise

    @contextmanager
    def _timed(self, field: str) -> Iterator[None]:
        """Add the block's duration to the named field of `Usage`, and show it as the current activity."""
        start, self._activity = time.perf_counter(), _ACTIVITIES[field]
        try:
            yield
        finally:
            self._activity = _DRIVER
            setattr(self._usage, field, getattr(self._usage, field) + time.perf_counter() - start)
