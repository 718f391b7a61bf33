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
from workers.pools.units import Branch, Bundle, Call, Heat, JobState, Reduce, Rollout
from workers.scores import Scores
from workers.shape import Shape
from workers.work import Begin, Job, Reduced, Reducer, Segment, Started, Usage, WorkItem, check_time

T = TypeVar("T")


class _Job(Generic[T]):
    """The driver's handle on a submitted job. `finish` turns the merged value into the job's result."""

    def __init__(self, dispatcher: Dispatcher, job: JobState, finish: Callable[[Reduced[Any]], T]) -> None:
        self._dispatcher, self._finish = dispatcher, finish
        self._job: JobState | None = job

    def result(self) -> T:
        if job := self._job:
            while not wait([job.future], max(0.0, min(TICK_SECONDS, job.deadline - time.time()))).done:
                self._dispatcher.check()
                check_time(job.deadline)
            parts = (reduced := job.future.result()).value
            # Merging the root here saves a round trip. The copy makes Ray's read-only arrays writable.
            value = copy.deepcopy(job.merge(parts) if job.merge and len(parts) > 1 else parts[0])
            parts.clear()
            self._value, self._job = self._finish(replace(reduced, value=value)), None
        return self._value


def _unchanged(reduced: Reduced[T]) -> Reduced[T]:
    return reduced


class ClusterPool:
    """Implements `workers.work.Pool` by splitting each job into units and handing them to the dispatcher."""

    def __init__(
        self, backend: Backend, shape: Shape, workers: int | None, keep: str | None = None, tasks: int | None = None
    ) -> None:
        """Start the dispatcher, which starts the actors.

        `workers` caps the rollout actors, and `tasks` caps the concurrent tasks on each node. None lets the
        cluster's size decide. `keep` is the folder for the trajectories of `--keep-shards`.
        """
        self._backend, self._shape, self._keep = backend, shape, keep
        self._dispatcher, self._numbers = Dispatcher(backend, workers, tasks), itertools.count()
        self._held: dict[str, Rollout] = {}  # Shards that later jobs will read again, by item name.

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        size = bundle_size(len(items), self._dispatcher.fleet.size)
        if size > 1 and not (hold or self._keep or any(item.name in self._held for item in items)):
            return self._bundled(items, reducer, deadline, size)
        job, rollouts = self._reducing(items, reducer, deadline)
        if hold:
            self._held |= {rollout.item.name: rollout for rollout in rollouts}
        return self._submit(job, _unchanged, rollouts if hold else [])

    def start(self, items: Sequence[WorkItem], deadline: float) -> Started:
        """The shards are held while they wait for their reducer, or they would take the room of those that have one."""
        job, rollouts = self._reducing(items, None, deadline)
        submitted = self._submit(job, _unchanged, rollouts)

        def finish(reducer: Reducer[T]) -> Job[Reduced[T]]:
            self._dispatcher.post(self._dispatcher.ledger.give_reducer, job, reducer, rollouts)
            return submitted

        return finish

    def _reducing(
        self, items: Sequence[WorkItem], reducer: Reducer[Any] | None, deadline: float
    ) -> tuple[JobState, list[Rollout]]:
        """Return a job that reduces each item's shard, and the units that make those shards."""
        job = self._new_job(len(items), deadline, reducer.merge if reducer else None)
        rollouts = [self._held.get(item.name) or Rollout(item) for item in items]
        for position, (item, rollout) in enumerate(zip(items, rollouts, strict=True)):
            fresh = item.name not in self._held
            keep = Keep(self._keep, item.name, self._shape) if self._keep and fresh else None
            job.leaves.append(Reduce(job, Node(0, position), rollout, reducer, fresh, keep))
        return job, rollouts

    def _bundled(self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, size: int) -> Job[Reduced[T]]:
        """Submit `size` items in each remote call, to reduce the number of calls that the driver makes."""
        starts = range(0, len(items), size)
        job = self._new_job(len(starts), deadline, reducer.merge)
        job.leaves += (Bundle(job, Node(0, first // size), items[first : first + size], reducer) for first in starts)
        return self._submit(job, _unchanged)

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        job = self._new_job(len(heats), deadline, Scores.merge)
        job.leaves += (Heat(job, Node(0, position), heat) for position, heat in enumerate(heats))
        return self._submit(job, _unchanged)

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        job = self._new_job(1, deadline, None)
        job.leaves.append(Call(job, Node(0, 0), function))
        return self._submit(job, lambda reduced: reduced.value)

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        job = self._new_job(1, deadline, None)
        job.leaves.append(Branch(job, Node(0, 0), function))
        return self._submit(job, _unchanged)

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        """Run each function on its own thread.

        If one fails or the caller is interrupted, the others end when the pool is closed.
        """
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

    def is_ready(self) -> bool:
        """Whether a worker has started, and nothing is running. Raises the pool's error if it has failed."""
        self._dispatcher.check()
        return bool(self._dispatcher.fleet.size) and not self._dispatcher.fleet.attempts

    def usage(self) -> Usage:
        return self._dispatcher.fleet.usage()

    def activity(self) -> str:
        return self._dispatcher.fleet.activity()

    def news(self) -> list[str]:
        return self._dispatcher.news.taken()

    def unanswered(self) -> str | None:
        return self._dispatcher.unanswered

    def close(self) -> None:
        self._dispatcher.stop()

    def _new_job(self, leaves: int, deadline: float, merge: Callable[[Sequence[Any]], Any] | None) -> JobState:
        return JobState(next(self._numbers), deadline, MergeTree(leaves), merge, Packer(self._backend.share))

    def _submit(self, job: JobState, finish: Callable[[Reduced[Any]], T], hold: Sequence[Rollout] = ()) -> Job[T]:
        self._dispatcher.post(self._dispatcher.ledger.admit, job, hold)
        return _Job(self._dispatcher, job, finish)
