"""Keeps the number of actors in step with the cluster, and the cluster in step with the work."""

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
from workers.pools.item_work import MOST_ATTEMPTS

BACKLOG_SECONDS = 5.0  # work that queues for this long is worth more nodes
SQUEEZE_SECONDS = 15.0  # without a free CPU for this long, one actor does without
NO_WORKER_SECONDS = 900.0  # allows for a cloud machine to boot and install

log = logging.getLogger("basecamp_dist")


class Staffing:
    def __init__(self, backend: Backend, fleet: Fleet, most: int | None, post: Callable[[int, Report], None]) -> None:
        """`post` gets each new actor's report, from any thread, and must see that `arrived` is called with it."""
        self._backend, self._fleet, self._most, self._post = backend, fleet, most, post
        self.nodes: dict[str, float] = {}
        self._starting: dict[int, Any] = {}
        self._numbers, self._failed_starts, self._cpus = itertools.count(), 0, 0
        self._last_calm = self._last_staffed = time.monotonic()
        self._squeezed = False

    @property
    def expected(self) -> int:
        """The workers that there are, and those that are starting on the nodes that there are."""
        return max(self._fleet.size, min(self._fleet.size + len(self._starting), self._cpus))

    def review(self, backlog: int) -> None:
        """`backlog` counts the rollouts that no actor has taken yet."""
        now = time.monotonic()
        self._cpus = cpus = sum(map(int, self.nodes.values()))
        if not backlog:
            self._last_calm = now
        pressed = now - self._last_calm > BACKLOG_SECONDS
        # Without a stated number, the cluster may double at each step for as long as work queues.
        wish = self._most or max(1, cpus + (min(backlog, cpus) if pressed else 0))
        # Actors that wait are what the autoscaler sees. They are this job's alone and end with it, whereas
        # `request_resources` is one lasting setting for the whole cluster.
        # Where workers outnumber the cores, they start a few at a time, so that the first can work meanwhile.
        for _ in range(min(wish - self._fleet.size, self._fleet.most_tasks or wish) - len(self._starting)):
            self._hire()
        if self._fleet.size:
            self._last_staffed, self._squeezed = now, False
        elif now - self._last_staffed > NO_WORKER_SECONDS:
            raise RunError(f"the cluster gave no worker in {NO_WORKER_SECONDS:.0f} s: see `ray status`")
        elif now - self._last_staffed > SQUEEZE_SECONDS and not self._squeezed:
            self._squeezed = True
            log.warning("No worker has started yet; the cluster has %d CPUs", cpus)
            if cpus:  # whoever holds them all may be waiting for this very run
                self._hire(max(self.nodes, key=self.nodes.__getitem__))

    def arrived(self, number: int, report: Report) -> Worker | None:
        actor = self._starting.pop(number)
        if report.error is None and (self._most is None or self._fleet.size < self._most):
            self._failed_starts = 0
            return self._fleet.add(actor, report.value, self.nodes.get(report.value, 0.0))
        self._backend.fire(actor)
        if isinstance(report.error, Lost):
            # A node that dies takes all of its starting actors with it, so one round of losses proves nothing.
            self._failed_starts += 1
            if not self._fleet.size and self._failed_starts >= MOST_ATTEMPTS + 2 * sum(self.nodes.values()):
                raise RunError(f"workers keep dying as they start: {report.error}")
        elif report.error:
            raise report.error
        return None

    def dismiss(self) -> None:
        for actor in [*self._starting.values(), *(worker.actor for worker in self._fleet.workers())]:
            self._backend.fire(actor)

    def _hire(self, squeeze_onto: str | None = None) -> None:
        number = next(self._numbers)
        self._starting[number] = self._backend.hire(partial(self._post, number), squeeze_onto)
