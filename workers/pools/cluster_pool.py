"""The pool of rollout actors and reducer tasks, as the driver sees it."""

from __future__ import annotations

import copy
import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, Generic, TypeVar

from workers.pools.backend import Backend
from workers.pools.dispatcher import TICK_SECONDS, Dispatcher
from workers.pools.item_work import Keep
from workers.pools.merge_tree import MergeTree, Node
from workers.pools.packing import Packer
from workers.pools.slicing import bundle_size
from workers.pools.units import Batch, Branch, Bundle, Call, Heat, Reduce, Rollout
from workers.scores import Scores
from workers.shape import Shape
from workers.work import Begin, Job, Reduced, Reducer, Segment, Usage, WorkItem, check_time

T = TypeVar("T")


class _Job(Generic[T]):
    def __init__(self, dispatcher: Dispatcher, batch: Batch, finish: Callable[[Reduced[Any]], T]) -> None:
        self._dispatcher, self._finish = dispatcher, finish
        self._batch: Batch | None = batch

    def result(self) -> T:
        if batch := self._batch:
            while not wait([batch.future], max(0.0, min(TICK_SECONDS, batch.deadline - time.time()))).done:
                self._dispatcher.check()
                check_time(batch.deadline)
            parts = (reduced := batch.future.result()).value
            # The root is merged here, which saves a round trip. The copy owns its arrays, and can be written to.
            value = copy.deepcopy(batch.merge(parts) if batch.merge and len(parts) > 1 else parts[0])
            parts.clear()
            self._value, self._batch = self._finish(replace(reduced, value=value)), None
        return self._value


def _whole(reduced: Reduced[T]) -> Reduced[T]:
    return reduced


class ClusterPool:
    def __init__(
        self, backend: Backend, shape: Shape, workers: int | None, keep: str | None = None, tasks: int | None = None
    ) -> None:
        """`workers` is the most rollout actors to have, and `tasks` the most on a node. None follows the cluster."""
        self._backend, self._shape, self._keep = backend, shape, keep
        self._dispatcher, self._numbers = Dispatcher(backend, workers, tasks), itertools.count()
        self._held: dict[str, Rollout] = {}

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        size = bundle_size(len(items), self._dispatcher.fleet.size)
        if size > 1 and not (hold or self._keep or any(item.name in self._held for item in items)):
            return self._bundled(items, reducer, deadline, size)
        batch, rollouts = self._batch(len(items), deadline, reducer.merge), {}
        for position, item in enumerate(items):
            fresh = item.name not in self._held
            rollouts[item.name] = rollout = Rollout(item) if fresh else self._held[item.name]
            keep = Keep(self._keep, item.name, self._shape) if self._keep and fresh else None
            batch.leaves.append(Reduce(batch, Node(0, position), rollout, reducer, fresh, keep))
        if hold:
            self._held |= rollouts
        return self._submit(batch, _whole, list(rollouts.values()) if hold else [])

    def _bundled(self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, size: int) -> Job[Reduced[T]]:
        firsts = range(0, len(items), size)
        batch = self._batch(len(firsts), deadline, reducer.merge)
        batch.leaves += (
            Bundle(batch, Node(0, first // size), items[first : first + size], reducer) for first in firsts
        )
        return self._submit(batch, _whole)

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        batch = self._batch(len(heats), deadline, Scores.merge)
        batch.leaves += (Heat(batch, Node(0, position), heat) for position, heat in enumerate(heats))
        return self._submit(batch, _whole)

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        batch = self._batch(1, deadline, None)
        batch.leaves.append(Call(batch, Node(0, 0), function))
        return self._submit(batch, lambda reduced: reduced.value)

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        batch = self._batch(1, deadline, None)
        batch.leaves.append(Branch(batch, Node(0, 0), function))
        return self._submit(batch, _whole)

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        """If one fails, or the caller is interrupted, the others end when the pool is closed."""
        threads = ThreadPoolExecutor(len(functions), "basecamp-turn")
        waiting = {threads.submit(function) for function in functions}
        threads.shutdown(wait=False)
        while waiting:
            ended, waiting = wait(waiting, TICK_SECONDS, FIRST_EXCEPTION)
            for each in ended:
                each.result()

    def release(self, names: Iterable[str]) -> None:
        released = [self._held.pop(name) for name in names if name in self._held]
        self._dispatcher.post(self._dispatcher.ledger.release, released)

    def usage(self) -> Usage:
        return self._dispatcher.fleet.usage()

    def activity(self) -> str:
        return self._dispatcher.fleet.activity()

    def unanswered(self) -> str | None:
        return self._dispatcher.unanswered

    def close(self) -> None:
        self._dispatcher.stop()

    def _batch(self, leaves: int, deadline: float, merge: Callable[[Sequence[Any]], Any] | None) -> Batch:
        return Batch(next(self._numbers), deadline, MergeTree(leaves), merge, Packer(self._backend.share))

    def _submit(self, batch: Batch, finish: Callable[[Reduced[Any]], T], hold: Sequence[Rollout] = ()) -> Job[T]:
        self._dispatcher.post(self._dispatcher.ledger.admit, batch, hold)
        return _Job(self._dispatcher, batch, finish)
