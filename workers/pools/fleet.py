"""The nodes and actors that a pool has, and what each of them is doing."""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from storage.shards import Shard
from workers.pools.backend import ActorHandle, Ticket
from workers.pools.units import JobState, Reduce, Rollout, Unit
from workers.work import Usage

# For backpressure, a host may have this many shards per worker that are being written or waiting to be reduced. Held
# shards do not count.
SHARDS_A_WORKER = 3


class UnitQueue:
    """A priority queue of units. The oldest job goes first, and within a job, merges go before items."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, int, int, Unit]] = []
        self._arrivals = itertools.count()

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, unit: Unit) -> None:
        unit.queued, owner = True, unit.owner
        rank = owner.job.number, -owner.node.level, owner.node.position
        heapq.heappush(self._heap, (*rank, next(self._arrivals), unit))

    def pop(self) -> Unit | None:
        """Remove and return the next unit that is still wanted, or None if there is none."""
        while self._heap:
            unit = heapq.heappop(self._heap)[-1]
            unit.queued = False
            if unit.wanted:
                return unit
        return None


@dataclass(eq=False)
class Attempt:
    """One execution of a unit on an actor or as a task."""

    unit: Unit | None  # None for the task that warms up a process.
    job: JobState | None
    host: Host
    worker: Worker | None  # None if it runs as a task.
    shard: Shard | None = None  # The shard that a reduce task reads.
    deletes: bool = False  # Whether the task deletes that shard after reading it.
    ticket: Ticket = Ticket(None, None)
    started: float = field(default_factory=time.monotonic)
    unwanted_since: float | None = None
    overdue: bool = False  # It is a straggler or is unwanted, so no call should be queued behind it.

    @property
    def job_failed(self) -> bool:
        return bool(self.job and self.job.over and self.job.future.exception())


@dataclass(eq=False)
class Worker:
    """A rollout actor and its calls."""

    actor: ActorHandle
    host: Host
    attempts: list[Attempt] = field(default_factory=list)  # The first is running; a second may be queued.


@dataclass(eq=False)
class Host:
    """A node with at least one of the pool's actors."""

    node: str
    cpus: float
    most_tasks: int | None = None  # A cap on concurrent tasks, for when workers outnumber the real cores.
    warmed: int = 0  # How many task processes have been warmed up.
    joined: float = field(default_factory=time.monotonic)
    workers: list[Worker] = field(default_factory=list)
    queue: UnitQueue = field(default_factory=UnitQueue)  # The tasks that must run here, because their shards are here.
    tasks: int = 0
    rollouts: int = 0  # How many calls are running or queued on this host's actors.
    busy_workers: int = 0
    transient_shards: set[Rollout] = field(default_factory=set)  # Shards here that are deleted once reduced.

    @property
    def busy(self) -> int:
        return min(len(self.workers), self.busy_workers + self.tasks)

    @property
    def has_room(self) -> bool:
        """Whether another call may start here.

        If the pool has all of the node's CPUs, calls may overlap, so that no core waits for a round trip. If it has
        only some, it must not use more cores than it has workers.
        """
        return len(self.workers) >= int(self.cpus) or self.busy < len(self.workers)

    @property
    def slots(self) -> int:
        """The number of tasks that may run here at once."""
        return min(len(self.workers), self.most_tasks or len(self.workers))

    @property
    def takes_task(self) -> bool:
        return self.tasks < self.slots and self.has_room

    def free_worker(self, calls_ahead: int) -> Worker | None:
        """Return a worker on which a new call would wait behind exactly `calls_ahead` others, if there is one."""
        if self.has_room and self.rollouts + len(self.transient_shards) < SHARDS_A_WORKER * len(self.workers):
            for worker in self.workers:
                if len(worker.attempts) == calls_ahead and not (calls_ahead and worker.attempts[0].overdue):
                    return worker
        return None


class Fleet:
    """The pool's hosts, workers and running attempts. Change them only through these methods, which track usage."""

    def __init__(self, most_tasks: int | None = None) -> None:
        self.most_tasks = most_tasks
        self.hosts: dict[str, Host] = {}
        self.attempts: dict[Attempt, None] = {}
        self.shard_owners: dict[Rollout, Worker] = {}  # The worker whose scratch folder holds each shard.
        self.size = 0
        self.spent = Usage()
        self._busy, self._since, self._scratch_bytes = 0, time.monotonic(), 0
        self._nodes_used: set[str] = set()

    def workers(self) -> Iterator[Worker]:
        return (worker for host in self.hosts.values() for worker in host.workers)

    def home(self, unit: Unit) -> Host | None:
        """Return the host that holds a reduce unit's shard. Return None for other units, or if the shard is missing."""
        shard_owner = self.shard_owners.get(unit.rollout) if isinstance(unit, Reduce) else None
        return shard_owner.host if shard_owner else None

    def add(self, actor: ActorHandle, node: str, cpus: float) -> Worker:
        host = self.hosts.setdefault(node, Host(node, cpus, self.most_tasks))
        worker, before = Worker(actor, host), host.busy
        host.workers.append(worker)
        self._accrue_time(host.busy - before, 1)
        return worker

    def remove(self, worker: Worker) -> None:
        """Remove a worker, and forget the shards in its scratch folder."""
        for rollout in [rollout for rollout, shard_owner in self.shard_owners.items() if shard_owner is worker]:
            self.forget(rollout)
        host, before = worker.host, worker.host.busy
        host.workers.remove(worker)
        self._accrue_time(host.busy - before, -1)
        if not host.workers:
            del self.hosts[host.node]

    def begin(self, attempt: Attempt) -> None:
        self.attempts[attempt] = None
        if attempt.worker:
            attempt.worker.attempts.append(attempt)
        self._update_load(attempt, 1)

    def end(self, attempt: Attempt) -> None:
        del self.attempts[attempt]
        if attempt.worker:
            attempt.worker.attempts.remove(attempt)
        self._update_load(attempt, -1)

    def charge(self, attempt: Attempt, seconds: float, memory: int) -> None:
        """Add a finished attempt's time and memory to the usage figures."""
        spent = self.spent
        spent.peak_worker_bytes = max(spent.peak_worker_bytes, memory)
        if attempt.worker:
            self._nodes_used.add(attempt.host.node)
            spent.simulate_seconds, spent.nodes = spent.simulate_seconds + seconds, len(self._nodes_used)
        elif attempt.unit:
            spent.reduce_seconds += seconds

    def store(self, rollout: Rollout, shard: Shard, worker: Worker) -> None:
        rollout.shard, self.shard_owners[rollout] = shard, worker
        if not rollout.held:
            worker.host.transient_shards.add(rollout)
        self._scratch_bytes += shard.size
        self.spent.shard_bytes += shard.size
        self.spent.peak_scratch_bytes = max(self.spent.peak_scratch_bytes, self._scratch_bytes)

    def forget(self, rollout: Rollout) -> None:
        if rollout.shard:
            self._scratch_bytes -= rollout.shard.size
            self.shard_owners.pop(rollout).host.transient_shards.discard(rollout)
            rollout.shard = None

    def usage(self) -> Usage:
        """Return the usage so far. This only reads, so any thread may call it."""
        spent, elapsed = self.spent, time.monotonic() - self._since
        return replace(
            spent,
            available_seconds=spent.available_seconds + elapsed * self.size,
            idle_seconds=spent.idle_seconds + elapsed * (self.size - self._busy),
        )

    def activity(self) -> str:
        """Describe the oldest running call, in words that complete "waiting for".

        This only reads, so any thread may call it.
        """
        if not self.size:
            return "workers to start"
        if not (running := [attempt for attempt in list(self.attempts) if attempt.unit]):
            return "the driver"
        oldest = min(running, key=lambda attempt: attempt.started)
        doing = "the simulator" if oldest.worker else "fitting and planning"
        return f"{doing} on the workers, where one batch has taken {time.monotonic() - oldest.started:.0f} s so far"

    def _update_load(self, attempt: Attempt, change: int) -> None:
        """Update the counters for an attempt that has begun (`change` is 1) or ended (`change` is -1)."""
        host, before = attempt.host, attempt.host.busy
        if attempt.unit:
            attempt.unit.running += change
        if attempt.worker:
            host.rollouts += change
            calls = len(attempt.worker.attempts)
            if (change > 0 and calls == 1) or (change < 0 and calls == 0):  # The worker became busy, or idle.
                host.busy_workers += change
        else:
            host.tasks += change
        self._accrue_time(host.busy - before, 0)

    def _accrue_time(self, more_busy: int, more_workers: int) -> None:
        """Add the time since the last change to the usage figures, then apply the new change in the counts."""
        now, spent = time.monotonic(), self.spent
        elapsed, self._since = now - self._since, now
        spent.available_seconds += elapsed * self.size
        spent.idle_seconds += elapsed * (self.size - self._busy)
        self._busy, self.size = self._busy + more_busy, self.size + more_workers
        spent.workers = max(spent.workers, self.size)
