"""The thread that keeps the cluster busy while the driver plans. All of a pool's state changes on this thread."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from storage.errors import RunError
from workers.pools.backend import Backend, Lost, Report
from workers.pools.fleet import Attempt, Fleet, Host, Worker
from workers.pools.ledger import Ledger
from workers.pools.staffing import Staffing
from workers.pools.units import LEAST_WAIT_SECONDS, Reduce, Unit
from workers.work import OutOfTime, Unanswered

TICK_SECONDS = 0.2
CENSUS_SECONDS = 1.0
SILENCE_SECONDS = 20.0  # without an answer from the head. After 60 s, Ray would end the process without a word to us
STUCK_SECONDS = 4.0  # the least that an actor must overrun before its simulator is blamed
GRACE_SECONDS = 1.0  # for unwanted work to end by itself, which spares starting a new process


class Dispatcher:
    def __init__(self, backend: Backend, most_workers: int | None, most_tasks: int | None = None) -> None:
        self._backend, self.fleet = backend, Fleet(most_tasks)
        self.ledger = Ledger(backend, self.fleet, lambda: self._staffing.expected)
        self._staffing = Staffing(backend, self.fleet, most_workers, partial(self.post, self._arrived))
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._open: dict[Host, None] = {}  # all hosts but those that are known to have no room for a rollout
        self._losses: deque[tuple[float, Callable[[], None]]] = deque()  # each is settled after the next census
        self._stopping, self._silence, self._checked = threading.Event(), 0.0, 0.0
        self._failure: BaseException | None = None
        self.unanswered: str | None = None  # See `Pool.unanswered`.
        self._threads = [
            threading.Thread(target=run, name="basecamp-pool", daemon=True) for run in (self._run, self._watch)
        ]
        for thread in self._threads:
            thread.start()

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have the dispatcher's thread call a function."""
        self._events.put(partial(function, *arguments))

    def check(self) -> None:
        """Raise if the pool cannot go on. Called by a waiting driver, since our threads may be stuck inside Ray."""
        before, self._checked = self._checked, time.monotonic()
        self._silence += min(self._checked - before, TICK_SECONDS)  # the clock also runs while we are suspended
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

    def _watch(self) -> None:
        while not self._stopping.is_set():
            with suppress(Exception):  # `check` reports a silence that lasts
                asked = time.monotonic()
                self.post(self._census, self._backend.nodes(), asked)
                self._silence = 0
            self._stopping.wait(CENSUS_SECONDS)

    def _run(self) -> None:
        next_tick = 0.0
        try:
            while not self._stopping.is_set():
                with suppress(queue.Empty):
                    self._events.get(timeout=TICK_SECONDS)()
                # Results that wait unread would look overdue.
                if time.monotonic() > next_tick + (0 if self._events.empty() else GRACE_SECONDS):
                    self._tick()
                    next_tick = time.monotonic() + TICK_SECONDS
                self._dispatch()
        except BaseException as error:
            self._failure = self._failure or error
        with suppress(Exception):  # the cluster may be gone
            for attempt in self.fleet.attempts:
                if not attempt.worker:
                    self._backend.cancel(attempt.ticket)
            self._staffing.dismiss()

    def _dispatch(self) -> None:
        """Start all that there is room for. Tasks go first, since they free scratch space and end jobs."""
        ledger = self.ledger
        while ledger.stirred:
            host, _ = ledger.stirred.popitem()
            self._open[host] = None
            while host.takes_task and (unit := host.line.pop()):
                if self.fleet.home(unit) is host:
                    self._start(unit, host, None)
                else:
                    ledger.route(unit)
        while ledger.for_any_host and (roomy := self._roomiest()) and (unit := ledger.for_any_host.pop()):
            self._start(unit, roomy, None)
        # Idle actors first. The last few items wait here, for whichever actor turns out to be free.
        for behind, reserve in ((0, 0), (1, self._staffing.expected - 1)):
            for host in list(self._open) if len(ledger.for_actors) > reserve else ():
                while len(ledger.for_actors) > reserve and (worker := host.free_worker(behind)):
                    if unit := ledger.for_actors.pop():
                        self._start(unit, host, worker)
                if not (host.free_worker(0) or host.free_worker(1)):
                    del self._open[host]
                if len(ledger.for_actors) <= reserve:
                    break

    def _roomiest(self) -> Host | None:
        hosts = (host for host in self.fleet.hosts.values() if host.takes_task)
        return min(hosts, key=lambda host: (host.tasks + host.busy_workers) / len(host.workers), default=None)

    def _start(self, unit: Unit, host: Host, worker: Worker | None) -> None:
        attempt = Attempt(unit, unit.owner.batch, host, worker)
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
        if attempt not in self.fleet.attempts:  # given up on already
            return
        if isinstance(report.error, Unanswered):
            self.unanswered = self.unanswered or str(report.error)
        self._end(attempt)
        self.fleet.charge(attempt, report.seconds, report.memory)
        if attempt.worker and isinstance(report.error, Lost):
            self._lose(attempt.worker)
        if attempt.unit and attempt.batch:
            if not report.error:
                attempt.batch.seconds[attempt.unit.kind].append(report.seconds)
            settle = partial(self.ledger.settle, attempt, attempt.unit, report)
            if isinstance(report.error, Lost):  # tried again at once, it could spend all its attempts on one dead node
                self._losses.append((time.monotonic(), settle))
            else:
                settle()

    def _end(self, attempt: Attempt) -> None:
        self.fleet.end(attempt)
        self.ledger.stirred[attempt.host] = None

    def _abandon(self, attempt: Attempt) -> None:
        """Stop waiting for an attempt, through no fault of its unit."""
        self._end(attempt)
        if not attempt.worker:
            self._backend.cancel(attempt.ticket)
        if attempt.unit:
            self.fleet.spent.retries += attempt.unit.wanted
            self.ledger.route(attempt.unit)

    def _arrived(self, number: int, report: Report) -> None:
        if worker := self._staffing.arrived(number, report):
            host = worker.host
            self.ledger.stirred[host] = None
            if max(host.tasks, host.warmed) < host.slots:
                host.warmed += 1
                attempt = Attempt(None, None, host, None)
                done = partial(self.post, self._finished, attempt)
                attempt.ticket = self._backend.on_node(host.node, "warm", [], True, done)
                self.fleet.begin(attempt)
            self._staffing.review(len(self.ledger.for_actors))

    def _lose(self, worker: Worker) -> None:
        host = worker.host
        self._backend.fire(worker.actor)
        self.fleet.remove(worker)
        for attempt in list(worker.attempts) if host.workers else [a for a in self.fleet.attempts if a.host is host]:
            self._abandon(attempt)
        while not host.workers and (unit := host.line.pop()):
            self.ledger.route(unit)

    def _census(self, nodes: dict[str, float], asked: float) -> None:
        self._staffing.nodes = nodes
        for host in list(self.fleet.hosts.values()):
            host.cpus = nodes.get(host.node, host.cpus)
            if host.node not in nodes and host.joined < asked:
                for worker in list(host.workers):
                    self._lose(worker)
        while self._losses and self._losses[0][0] < asked:
            self._losses.popleft()[1]()
        self._staffing.review(len(self.ledger.for_actors))

    def _tick(self) -> None:
        for late in [batch for batch in self.ledger.batches if time.time() > batch.deadline]:
            self.ledger.close(late, OutOfTime())
        now = time.monotonic()
        for attempt in list(self.fleet.attempts):
            unit, batch = attempt.unit, attempt.batch
            if not (unit and batch and attempt in self.fleet.attempts):
                continue
            if attempt.job_failed or not unit.wanted:
                self._reclaim(attempt, now)
            elif now - attempt.started > LEAST_WAIT_SECONDS and now - attempt.started > batch.patience(unit.kind):
                attempt.overdue = True
                if unit.running == 1:
                    self._back_up(unit)

    def _reclaim(self, attempt: Attempt, now: float) -> None:
        """Free a process from work that nobody waits for."""
        worker = attempt.worker
        if worker and attempt is not worker.attempts[0]:
            return
        attempt.overdue, attempt.unwanted_since = True, attempt.unwanted_since or now
        if now - attempt.unwanted_since < GRACE_SECONDS:
            return
        if not worker:
            self._abandon(attempt)
        elif attempt.job_failed:
            usual = attempt.batch.patience(attempt.unit.kind) if attempt.batch and attempt.unit else 0.0
            if now - attempt.started > max(usual, STUCK_SECONDS):
                self.unanswered = self.unanswered or "The simulator stopped answering on a worker."
            self._lose(worker)  # an actor that merely lost a race is left to finish: it may be compiling

    def _back_up(self, unit: Unit) -> None:
        """Start a twin of an overdue attempt, if a core has nothing else to do."""
        if unit.needs_actor:
            idle = (worker for host in self._open if (worker := host.free_worker(0)))
            if not self.ledger.for_actors and (twin := next(idle, None)):
                self._start(unit, twin.host, twin)
        elif (home := self.fleet.home(unit) if isinstance(unit, Reduce) else self._roomiest()) and home.takes_task:
            self._start(unit, home, None)
