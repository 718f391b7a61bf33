"""The nodes and actors that a pool has, and what each of them is doing."""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from storage.shards import Shard
from workers.pools.backend import Ticket
from workers.pools.units import Batch, Reduce, Rollout, Unit
from workers.work import Usage

SHARDS_A_WORKER = 3  # being written or waiting to be reduced. Held shards are not counted


class Line:
    """Units that wait their turn: the oldest job first, and its merges before its items."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, int, int, Unit]] = []
        self._arrivals = itertools.count()

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, unit: Unit) -> None:
        unit.queued, owner = True, unit.owner
        rank = owner.batch.number, -owner.node.level, owner.node.position
        heapq.heappush(self._heap, (*rank, next(self._arrivals), unit))

    def pop(self) -> Unit | None:
        """The next unit that is still wanted."""
        while self._heap:
            unit = heapq.heappop(self._heap)[-1]
            unit.queued = False
            if unit.wanted:
                return unit
        return None


@dataclass(eq=False)
class Attempt:
    unit: Unit | None  # None while a task's process warms up
    batch: Batch | None
    host: Host
    worker: Worker | None  # None for a task
    shard: Shard | None = None  # that it reads
    deletes: bool = False  # that shard, once it has been read
    ticket: Ticket = Ticket(None, None)
    started: float = field(default_factory=time.monotonic)
    unwanted_since: float | None = None
    overdue: bool = False

    @property
    def job_failed(self) -> bool:
        return bool(self.batch and self.batch.over and self.batch.future.exception())


@dataclass(eq=False)
class Worker:
    actor: Any
    host: Host
    attempts: list[Attempt] = field(default_factory=list)  # the first is running, and a second waits behind it


@dataclass(eq=False)
class Host:
    """A node with at least one of the pool's actors."""

    node: str
    cpus: float
    most_tasks: int | None = None  # at one time, where workers outnumber the real cores
    warmed: int = 0  # processes for tasks
    joined: float = field(default_factory=time.monotonic)
    workers: list[Worker] = field(default_factory=list)
    line: Line = field(default_factory=Line)  # tasks that must run here
    tasks: int = 0
    rollouts: int = 0  # running or waiting at an actor
    busy_workers: int = 0
    passing: set[Rollout] = field(default_factory=set)  # whose shards are here and not held

    @property
    def busy(self) -> int:
        return min(len(self.workers), self.busy_workers + self.tasks)

    @property
    def has_room(self) -> bool:
        """A pool that has all of a node's CPUs overlaps calls there, so that no core waits for a round trip.

        One that has only some of them must not spill onto the rest.
        """
        return len(self.workers) >= int(self.cpus) or self.busy < len(self.workers)

    @property
    def slots(self) -> int:
        return min(len(self.workers), self.most_tasks or len(self.workers))

    @property
    def takes_task(self) -> bool:
        return self.tasks < self.slots and self.has_room

    def free_worker(self, behind: int) -> Worker | None:
        """A worker with this many calls ahead of a new one."""
        if self.has_room and self.rollouts + len(self.passing) < SHARDS_A_WORKER * len(self.workers):
            for worker in self.workers:
                if len(worker.attempts) == behind and not (behind and worker.attempts[0].overdue):
                    return worker
        return None


class Fleet:
    """Every change goes through these methods, which keep the accounts."""

    def __init__(self, most_tasks: int | None = None) -> None:
        self.most_tasks = most_tasks
        self.hosts: dict[str, Host] = {}
        self.attempts: dict[Attempt, None] = {}
        self.keepers: dict[Rollout, Worker] = {}  # in whose scratch folder each shard is
        self.size = 0
        self.spent = Usage()
        self._busy, self._since, self._scratch_bytes = 0, time.monotonic(), 0
        self._nodes_used: set[str] = set()

    def workers(self) -> Iterator[Worker]:
        return (worker for host in self.hosts.values() for worker in host.workers)

    def home(self, unit: Unit) -> Host | None:
        """Where a reducer's shard is now."""
        keeper = self.keepers.get(unit.rollout) if isinstance(unit, Reduce) else None
        return keeper.host if keeper else None

    def add(self, actor: Any, node: str, cpus: float) -> Worker:
        host = self.hosts.setdefault(node, Host(node, cpus, self.most_tasks))
        worker, before = Worker(actor, host), host.busy
        host.workers.append(worker)
        self._account(host.busy - before, 1)
        return worker

    def remove(self, worker: Worker) -> None:
        """Its shards go with it."""
        for rollout in [rollout for rollout, keeper in self.keepers.items() if keeper is worker]:
            self.forget(rollout)
        host, before = worker.host, worker.host.busy
        host.workers.remove(worker)
        self._account(host.busy - before, -1)
        if not host.workers:
            del self.hosts[host.node]

    def begin(self, attempt: Attempt) -> None:
        self.attempts[attempt] = None
        if attempt.worker:
            attempt.worker.attempts.append(attempt)
        self._count(attempt, 1)

    def end(self, attempt: Attempt) -> None:
        del self.attempts[attempt]
        if attempt.worker:
            attempt.worker.attempts.remove(attempt)
        self._count(attempt, -1)

    def charge(self, attempt: Attempt, seconds: float, memory: int) -> None:
        spent = self.spent
        spent.peak_worker_bytes = max(spent.peak_worker_bytes, memory)
        if attempt.worker:
            self._nodes_used.add(attempt.host.node)
            spent.simulate_seconds, spent.nodes = spent.simulate_seconds + seconds, len(self._nodes_used)
        elif attempt.unit:
            spent.reduce_seconds += seconds

    def store(self, rollout: Rollout, shard: Shard, worker: Worker) -> None:
        rollout.shard, self.keepers[rollout] = shard, worker
        if not rollout.held:
            worker.host.passing.add(rollout)
        self._scratch_bytes += shard.size
        self.spent.shard_bytes += shard.size
        self.spent.peak_scratch_bytes = max(self.spent.peak_scratch_bytes, self._scratch_bytes)

    def forget(self, rollout: Rollout) -> None:
        if rollout.shard:
            self._scratch_bytes -= rollout.shard.size
            self.keepers.pop(rollout).host.passing.discard(rollout)
            rollout.shard = None

    def usage(self) -> Usage:
        """Changes nothing, so any thread may ask."""
        spent, elapsed = self.spent, time.monotonic() - self._since
        return replace(
            spent,
            available_seconds=spent.available_seconds + elapsed * self.size,
            idle_seconds=spent.idle_seconds + elapsed * (self.size - self._busy),
        )

    def activity(self) -> str:
        """What the oldest call is doing, in words. Changes nothing, so any thread may ask."""
        if not self.size:
            return "workers to start"
        if not (running := [attempt for attempt in list(self.attempts) if attempt.unit]):
            return "the driver"
        oldest = min(running, key=lambda attempt: attempt.started)
        doing = "the simulator" if oldest.worker else "fitting and planning"
        return f"{doing} on the workers, where one batch has taken {time.monotonic() - oldest.started:.0f} s so far"

    def _count(self, attempt: Attempt, change: int) -> None:
        host, before = attempt.host, attempt.host.busy
        if attempt.unit:
            attempt.unit.running += change
        if attempt.worker:
            host.rollouts += change
            host.busy_workers += change * (len(attempt.worker.attempts) == (change > 0))
        else:
            host.tasks += change
        self._account(host.busy - before, 0)

    def _account(self, more_busy: int, more_workers: int) -> None:
        now, spent = time.monotonic(), self.spent
        elapsed, self._since = now - self._since, now
        spent.available_seconds += elapsed * self.size
        spent.idle_seconds += elapsed * (self.size - self._busy)
        self._busy, self.size = self._busy + more_busy, self.size + more_workers
        spent.workers = max(spent.workers, self.size)
