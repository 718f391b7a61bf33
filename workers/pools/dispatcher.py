"""The event loop that assigns work to actors and nodes.

It runs on its own thread, so that the cluster stays busy while the driver plans. All of a pool's state changes on
that thread, and other threads reach it through `Dispatcher.post`.
"""

from __future__ import annotations

import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from storage.errors import RunError
from workers.pools.backend import Backend, Lost, Report
from workers.pools.fleet import Attempt, Fleet, Host, Worker
from workers.pools.ledger import Ledger
from workers.pools.news import News
from workers.pools.staffing import Staffing
from workers.pools.units import MIN_STRAGGLER_SECONDS, Reduce, Unit
from workers.work import OutOfTime, Unanswered

TICK_SECONDS = 0.2  # The interval between checks for deadlines and stragglers.
NODE_POLL_SECONDS = 1.0  # The interval between polls for the list of live nodes.
# The run fails if the head node does not answer for this long. After 60 s, Ray would end the process without raising an
# error.
SILENCE_SECONDS = 20.0
STUCK_SECONDS = 4.0  # An actor's call must have run at least this long before its simulator is reported as hung.
GRACE_SECONDS = 1.0  # Unwanted work gets this long to end by itself, since killing it means starting a new process.


class Dispatcher:
    """Decides where and when units run. The `Ledger` decides which units are needed."""

    def __init__(self, backend: Backend, most_workers: int | None, most_tasks: int | None = None) -> None:
        self._backend, self.fleet = backend, Fleet(most_tasks)
        self.ledger = Ledger(backend, self.fleet, lambda: self._staffing.expected)
        self._staffing = Staffing(backend, self.fleet, most_workers, partial(self.post, self._arrived))
        self.news = News(self.fleet, backend.name_of)
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        # An ordered set of the hosts that may have room for a rollout. A host is removed once it is found full.
        self._hosts_with_room: dict[Host, None] = {}
        # Lost attempts, as (time of the loss, function that settles it). Each waits for the next poll of the nodes.
        self._pending_losses: deque[tuple[float, Callable[[], None]]] = deque()
        self._stopping, self._silence, self._checked = threading.Event(), 0.0, 0.0
        self._failure: BaseException | None = None
        self.unanswered: str | None = None  # See `Pool.unanswered`.
        self._threads = [
            threading.Thread(target=run, name="basecamp-pool", daemon=True) for run in (self._run, self._poll_nodes)
        ]
        for thread in self._threads:
            thread.start()

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have the dispatcher's thread call a function."""
        self._events.put(partial(function, *arguments))

    def check(self) -> None:
        """Raise an error if the pool cannot continue.

        The waiting driver calls this, because the pool's own threads may be blocked inside Ray.
        """
        before, self._checked = self._checked, time.monotonic()
        # The increment is capped, so that time for which this process was suspended does not count as silence.
        self._silence += min(self._checked - before, TICK_SECONDS)
        if self._stopping.is_set():
            raise RunError("the pool was closed")
        if self._silence > SILENCE_SECONDS and not self._failure:
            self._failure = RunError("lost contact with the Ray cluster. Once it is back, resume the run")
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        self._stopping.set()
        self.post(lambda: None)
        for thread in self._threads:
            thread.join(GRACE_SECONDS if self._failure else SILENCE_SECONDS / 4)

    def _poll_nodes(self) -> None:
        while not self._stopping.is_set():
            with suppress(Exception):  # If the failures persist, `check` reports them.
                polled_at = time.monotonic()
                self.post(self._update_nodes, self._backend.nodes(), polled_at)
                self._silence = 0
            self._stopping.wait(NODE_POLL_SECONDS)

    def _run(self) -> None:
        next_tick = 0.0
        try:
            while not self._stopping.is_set():
                with suppress(queue.Empty):
                    self._events.get(timeout=TICK_SECONDS)()
                # Delay the tick while events are queued, or finished calls would be taken for stragglers.
                if time.monotonic() > next_tick + (0 if self._events.empty() else GRACE_SECONDS):
                    self._tick()
                    next_tick = time.monotonic() + TICK_SECONDS
                self._dispatch()
        except BaseException as error:
            self._failure = self._failure or error
        with suppress(Exception):  # The cluster may already be gone.
            for attempt in self.fleet.attempts:
                if not attempt.worker:
                    self._backend.cancel(attempt.ticket)
            self._staffing.dismiss()

    def _dispatch(self) -> None:
        """Start as many units as there is room for. Tasks go first, since they free scratch space and finish jobs."""
        ledger = self.ledger
        while ledger.hosts_to_check:
            host, _ = ledger.hosts_to_check.popitem()
            self._hosts_with_room[host] = None
            while host.takes_task and (unit := host.queue.pop()):
                if self.fleet.home(unit) is host:
                    self._start(unit, host, None)
                else:
                    ledger.route(unit)
        while ledger.for_any_host and (target := self._least_loaded_host()) and (unit := ledger.for_any_host.pop()):
            self._start(unit, target, None)
        # The first pass feeds idle actors, and the second queues one more call on each busy actor. The second pass
        # keeps the last few units in reserve, for whichever actors become free first.
        for calls_ahead, reserve in ((0, 0), (1, self._staffing.expected - 1)):
            for host in list(self._hosts_with_room) if len(ledger.for_actors) > reserve else ():
                while len(ledger.for_actors) > reserve and (worker := host.free_worker(calls_ahead)):
                    if unit := ledger.for_actors.pop():
                        self._start(unit, host, worker)
                if not (host.free_worker(0) or host.free_worker(1)):
                    del self._hosts_with_room[host]
                if len(ledger.for_actors) <= reserve:
                    break

    def _least_loaded_host(self) -> Host | None:
        hosts = (host for host in self.fleet.hosts.values() if host.takes_task)
        return min(hosts, key=lambda host: (host.tasks + host.busy_workers) / len(host.workers), default=None)

    def _start(self, unit: Unit, host: Host, worker: Worker | None) -> None:
        attempt = Attempt(unit, unit.owner.job, host, worker)
        if isinstance(unit, Reduce):
            attempt.shard, attempt.deletes = unit.rollout.shard, unit.last
        done = partial(self.post, self._finished, attempt)
        try:
            if worker:
                attempt.ticket = self._backend.on_actor(worker.actor, unit.kind, unit.arguments(), unit.fetch, done)
            else:
                attempt.ticket = self._backend.on_node(host.node, unit.kind, unit.arguments(), unit.fetch, done)
        except Exception as error:
            done(Report(RunError(f"work could not be sent to the cluster: {error}")))
        self.fleet.begin(attempt)

    def _finished(self, attempt: Attempt, report: Report) -> None:
        if attempt not in self.fleet.attempts:  # The attempt has already been abandoned.
            return
        if isinstance(report.error, Unanswered):
            self.unanswered = self.unanswered or str(report.error)
        self._end(attempt)
        self.fleet.charge(attempt, report.seconds, report.memory)
        if not isinstance(report.error, Lost):
            self.news.answered(attempt.host, time.monotonic())
        elif attempt.worker:
            self.news.lost_worker(attempt.host)
            self._lose(attempt.worker)
        if attempt.unit and attempt.job:
            if not report.error:
                attempt.job.seconds[attempt.unit.kind].append(report.seconds)
            settle = partial(self.ledger.settle, attempt, attempt.unit, report)
            # Wait for the next poll of the nodes, since immediate retries could all go to the same dead node.
            if isinstance(report.error, Lost):
                self._pending_losses.append((time.monotonic(), settle))
            else:
                settle()

    def _end(self, attempt: Attempt) -> None:
        self.fleet.end(attempt)
        self.ledger.hosts_to_check[attempt.host] = None

    def _abandon(self, attempt: Attempt) -> None:
        """Stop waiting for an attempt, and requeue its unit without counting a failure against it."""
        self._end(attempt)
        if not attempt.worker:
            self._backend.cancel(attempt.ticket)
        if attempt.unit:
            self.fleet.spent.retries += attempt.unit.wanted
            self.ledger.route(attempt.unit)

    def _arrived(self, number: int, report: Report) -> None:
        """Handle a new actor's first report, and warm up a task process on its node if one is missing."""
        if worker := self._staffing.arrived(number, report):
            host = worker.host
            self.news.answered(host, time.monotonic())
            self.ledger.hosts_to_check[host] = None
            if max(host.tasks, host.warmed) < host.slots:
                host.warmed += 1
                attempt = Attempt(None, None, host, None)
                done = partial(self.post, self._finished, attempt)
                attempt.ticket = self._backend.on_node(host.node, "warm", [], True, done)
                self.fleet.begin(attempt)
            self._staffing.review(len(self.ledger.for_actors))

    def _lose(self, worker: Worker) -> None:
        """Remove a worker and requeue its calls. If it was its host's last worker, requeue the host's tasks too."""
        host = worker.host
        self._backend.kill_actor(worker.actor)
        self.fleet.remove(worker)
        for attempt in list(worker.attempts) if host.workers else [a for a in self.fleet.attempts if a.host is host]:
            self._abandon(attempt)
        while not host.workers and (unit := host.queue.pop()):
            self.ledger.route(unit)

    def _update_nodes(self, nodes: dict[str, float], polled_at: float) -> None:
        """Apply a poll of the live nodes: drop the workers of dead nodes, and settle losses from before the poll."""
        self._staffing.nodes = nodes
        for host in list(self.fleet.hosts.values()):
            host.cpus = nodes.get(host.node, host.cpus)
            if host.node not in nodes and host.joined < polled_at:
                for worker in list(host.workers):
                    self._lose(worker)
        self.news.lost_nodes(nodes, polled_at)
        while self._pending_losses and self._pending_losses[0][0] < polled_at:
            self._pending_losses.popleft()[1]()
        self._staffing.review(len(self.ledger.for_actors))

    def _tick(self) -> None:
        """Fail the jobs that are past their deadline, stop unwanted work, and duplicate stragglers."""
        for late in [job for job in self.ledger.jobs if time.time() > job.deadline]:
            self.ledger.close(late, OutOfTime())
        now, stuck = time.monotonic(), Counter[Unit]()
        for attempt in list(self.fleet.attempts):
            unit, job = attempt.unit, attempt.job
            if not (unit and job and attempt in self.fleet.attempts):
                continue
            if attempt.job_failed or not unit.wanted:
                self._reclaim(attempt, now)
            elif (age := now - attempt.started) > MIN_STRAGGLER_SECONDS and age > job.straggler_seconds(unit.kind):
                attempt.overdue = True
                self.news.overdue(attempt, now)
                # A copy may have gone to an actor that is stuck too. Each further one waits twice as long.
                stuck[unit] += age > job.straggler_seconds(unit.kind) * 2 ** (unit.running - 1)
                if stuck[unit] == unit.running and (unit.needs_actor or unit.running == 1):
                    self._speculate(unit)

    def _reclaim(self, attempt: Attempt, now: float) -> None:
        """Free a process from an attempt whose result is no longer needed.

        A task is cancelled. An actor is killed only if the job has failed. If a speculative copy merely finished
        first, the actor is left to finish, since it may be compiling kernels.
        """
        worker = attempt.worker
        if worker and attempt is not worker.attempts[0]:
            return
        attempt.overdue, attempt.unwanted_since = True, attempt.unwanted_since or now
        self.news.overdue(attempt, now)
        if now - attempt.unwanted_since < GRACE_SECONDS:
            return
        if not worker:
            self._abandon(attempt)
        elif attempt.job_failed:
            limit = attempt.job.straggler_seconds(attempt.unit.kind) if attempt.job and attempt.unit else 0.0
            if now - attempt.started > max(limit, STUCK_SECONDS):
                self.unanswered = self.unanswered or "The simulator stopped answering on a worker."
            self._lose(worker)

    def _speculate(self, unit: Unit) -> None:
        """Start another attempt at a straggling unit if a core is idle (speculative execution)."""
        if unit.needs_actor:
            idle = (worker for host in self._hosts_with_room if (worker := host.free_worker(0)))
            if not self.ledger.for_actors and (spare := next(idle, None)):
                self._start(unit, spare.host, spare)
        else:
            host = self.fleet.home(unit) if isinstance(unit, Reduce) else self._least_loaded_host()
            if host and host.takes_task:
                self._start(unit, host, None)
