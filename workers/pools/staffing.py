"""Autoscaling: starts actors to fill the cluster, and asks for more nodes while work is queuing."""

from __future__ import annotations

import itertools
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from storage.errors import RunError
from workers.pools.backend import Backend, Lost, Report
from workers.pools.fleet import Fleet, Worker
from workers.pools.item_work import MAX_ATTEMPTS

BACKLOG_SECONDS = 5.0  # If work has been queuing for this long, ask for more nodes.
SQUEEZE_SECONDS = 15.0  # After this long with no worker, start one actor that reserves no CPU.
NO_WORKER_SECONDS = 900.0  # After this long with no worker, fail. It lets a cloud machine boot and install.

log = logging.getLogger("basecamp_dist")


class Staffing:
    def __init__(
        self, backend: Backend, fleet: Fleet, max_workers: int | None, post: Callable[[int, Report], None]
    ) -> None:
        """`post` receives each new actor's first report, on any thread, and must pass it on to `arrived`."""
        self._backend, self._fleet, self._max_workers, self._post = backend, fleet, max_workers, post
        self.nodes: dict[str, float] = {}
        self._starting: dict[int, Any] = {}
        self._numbers, self._failed_starts, self._cpus = itertools.count(), 0, 0
        self._last_without_backlog = self._last_with_workers = time.monotonic()
        self._warned_no_worker = False

    @property
    def expected(self) -> int:
        """The number of live workers, plus the starting ones that fit on the existing nodes."""
        return max(self._fleet.size, min(self._fleet.size + len(self._starting), self._cpus))

    def review(self, backlog: int) -> None:
        """Request any actors that are missing. `backlog` is the number of units that are waiting for an actor."""
        now = time.monotonic()
        self._cpus = cpus = sum(map(int, self.nodes.values()))
        if not backlog:
            self._last_without_backlog = now
        backlogged = now - self._last_without_backlog > BACKLOG_SECONDS
        # Without --workers, ask for up to twice the cluster's CPUs for as long as work is queuing.
        target = self._max_workers or max(1, cpus + (min(backlog, cpus) if backlogged else 0))
        # Pending actors signal demand to the autoscaler. They belong to this Ray job and end with it, whereas
        # `request_resources` is one persistent setting for the whole cluster.
        # Where workers outnumber the cores, they start a few at a time, so that the first can work meanwhile.
        for _ in range(min(target - self._fleet.size, self._fleet.most_tasks or target) - len(self._starting)):
            self._hire()
        if self._fleet.size:
            self._last_with_workers, self._warned_no_worker = now, False
        elif now - self._last_with_workers > NO_WORKER_SECONDS:
            raise RunError(f"the cluster gave no worker in {NO_WORKER_SECONDS:.0f} s: see `ray status`")
        elif now - self._last_with_workers > SQUEEZE_SECONDS and not self._warned_no_worker:
            self._warned_no_worker = True
            log.warning("No worker has started yet; the cluster has %d CPUs", cpus)
            if cpus:  # Whoever has reserved all the CPUs may be waiting for this run, which would be a deadlock.
                self._hire(max(self.nodes, key=self.nodes.__getitem__))

    def arrived(self, number: int, report: Report) -> Worker | None:
        """Handle a new actor's first report. Return its worker, or None if it was lost or is not needed."""
        actor = self._starting.pop(number)
        if report.error is None and (self._max_workers is None or self._fleet.size < self._max_workers):
            self._failed_starts = 0
            return self._fleet.add(actor, report.value, self.nodes.get(report.value, 0.0))
        self._backend.kill_actor(actor)
        if isinstance(report.error, Lost):
            # A node that dies takes all of its starting actors with it, so one round of losses proves nothing.
            self._failed_starts += 1
            if not self._fleet.size and self._failed_starts >= MAX_ATTEMPTS + 2 * sum(self.nodes.values()):
                raise RunError(f"workers keep dying as they start: {report.error}")
        elif report.error:
            raise report.error
        return None

    def dismiss(self) -> None:
        """Kill all actors, including those that are still starting."""
        for actor in [*self._starting.values(), *(worker.actor for worker in self._fleet.workers())]:
            self._backend.kill_actor(actor)

    def _hire(self, squeeze_onto: str | None = None) -> None:
        number = next(self._numbers)
        self._starting[number] = self._backend.start_actor(partial(self._post, number), squeeze_onto)
