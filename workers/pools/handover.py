"""A pool that begins in this process, and hands over to Ray's workers once the run has lasted long enough to need them.

Ray needs several seconds of processor time to start, in which a quick simulator can already give a good policy. Every
pool returns the same results, so the moment of the handover changes only the time that a run takes.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

from workers.compile_clock import COMPILING
from workers.scores import Scores
from workers.work import Begin, Job, OutOfTime, Pool, Reduced, Reducer, Segment, Started, Usage, WorkItem

if TYPE_CHECKING:
    from workers.pools.cluster_pool import ClusterPool

T = TypeVar("T")

# Ray's start slows this process unless cores are spare, so it is put off by this many seconds, divided by their number.
ALONE_SECONDS = 10.0
LONGEST_JOB_SECONDS = 5.0  # A job that takes longer here is given up, and waits for the workers.
PAYING_SECONDS = 15.0  # With less time left than this, workers would not make up for their start.
_PEAKS = "workers", "nodes", "peak_scratch_bytes", "peak_worker_bytes"  # The other fields of `Usage` are sums.


class Starter(Protocol):
    """The steps by which a pool of workers comes about."""

    def is_up(self) -> bool:
        """Start Ray's node unless that has been done, and return whether `join` would not have to wait for it."""

    def join(self) -> ClusterPool: ...


def _working_time() -> float:
    """A clock that stands still while kernels are compiled, which more workers would only slow down."""
    return time.time() - COMPILING.seconds


class Handover:
    def __init__(self, here: Pool, starter: Starter, cores: int, leave: Callable[[], None]) -> None:
        """There must be at least two `cores`. `leave` is called at the handover."""
        self._here, self._starter, self._leave = here, starter, leave
        self._alone_until = _working_time() + ALONE_SECONDS / (cores - 1)
        self._cluster: ClusterPool | None = None
        self._current = here
        self._used_here: Usage | None = None  # It is noted at the handover.
        self._held_here: set[str] = set()

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        names = {item.name for item in items}
        if names & self._held_here:  # The workers would play these again, and their steps would count twice.
            job = self._here.reduce(items, reducer, deadline, hold)
        else:
            job = self._submit(lambda pool, until: pool.reduce(items, reducer, until, hold), deadline)
            if self._current is not self._here:
                self._here.release(names)  # A job that was given up may have left some.
                return job
        self._held_here |= names if hold else set()
        return job

    def start(self, items: Sequence[WorkItem], deadline: float) -> Started:
        if self._current is self._here:
            return partial(self.reduce, items, deadline=deadline)
        return self._current.start(items, deadline)

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        return self._submit(lambda pool, until: pool.score(heats, until), deadline)

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        return self._submit(lambda pool, until: pool.call(function, until), deadline)

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        return self._submit(lambda pool, until: pool.branch(function, until), deadline)

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        """Take them one by one until the handover, and the rest together."""
        left = list(functions)
        while left and self._current is self._here:
            left.pop(0)()
        if left:
            self._current.side_by_side(left)

    def release(self, names: Iterable[str]) -> None:
        names = set(names)
        self._here.release(names & self._held_here)
        if self._cluster:
            self._cluster.release(names - self._held_here)
        self._held_here -= names

    def usage(self) -> Usage:
        if self._used_here is None:
            return self._here.usage()
        before, since = asdict(self._used_here), asdict(self._current.usage())
        return Usage(**{name: (max if name in _PEAKS else sum)((before[name], since[name])) for name in before})

    def activity(self) -> str:
        return self._current.activity()

    def news(self) -> list[str]:
        return self._current.news()

    def unanswered(self) -> str | None:
        return self._current.unanswered()

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
        self._here.close()

    def _submit(self, submit: Callable[[Pool, float], Job[T]], deadline: float) -> Job[T]:
        """Before the handover, a job is done at once, so that none is left behind here."""
        if self._current is self._here:
            workers_pay = deadline - time.time() > PAYING_SECONDS
            if not self._workers_are_ready(workers_pay):
                try:
                    job = submit(self._here, time.time() + LONGEST_JOB_SECONDS if workers_pay else deadline)
                    job.result()
                    return job
                except OutOfTime:
                    if not workers_pay:
                        raise
            self._current = self._cluster = self._cluster or self._starter.join()
            self._used_here = self._here.usage()
            self._leave()
        return submit(self._current, deadline)

    def _workers_are_ready(self, wanted: bool) -> bool:
        if wanted and not self._cluster and _working_time() > self._alone_until and self._starter.is_up():
            self._cluster = self._starter.join()
        return bool(self._cluster and self._cluster.is_ready())
