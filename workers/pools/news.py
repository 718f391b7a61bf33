"""Tells the user what happens to the cluster during a run. None of it changes the result."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from workers.pools.fleet import Attempt, Fleet, Host

SILENT_SECONDS = 10.0  # A node is reported once an overdue call has had no answer, nor any other, for this long.


class News:
    """The dispatcher's thread reports events, and any thread may take the lines."""

    def __init__(self, fleet: Fleet, name_of: Callable[[str], str]) -> None:
        self._fleet, self._name_of, self._lines = fleet, name_of, deque[str]()
        self._last_answers: dict[str, float] = {}  # For each node that has had a worker, by `time.monotonic()`.
        self._silent: set[str] = set()

    def taken(self) -> list[str]:
        return [self._lines.popleft() for _ in range(len(self._lines))]

    def answered(self, host: Host, now: float) -> None:
        """Note that a worker has started on the host, or that a call there has ended."""
        if host.node in self._silent:
            self._silent.remove(host.node)
            self._lines.append(f"node {self._name_of(host.node)} answers again")
        elif self._last_answers and host.node not in self._last_answers:
            self._lines.append(f"node {self._name_of(host.node)} has joined, {self._size()}")
        self._last_answers[host.node] = now

    def overdue(self, attempt: Attempt, now: float) -> None:
        """On a single node a long call is only slow work, which the progress display reports by itself."""
        node = attempt.host.node
        seconds = now - max(attempt.started, self._last_answers.get(node, now))
        if seconds > SILENT_SECONDS and node not in self._silent and len(self._fleet.hosts) > 1:
            self._silent.add(node)
            name = self._name_of(node)
            self._lines.append(f"node {name} has not answered for {seconds:.0f} s, so others may repeat its work")

    def lost_worker(self, host: Host) -> None:
        self._lines.append(f"a worker on node {self._name_of(host.node)} was lost, and its work is being done again")

    def lost_nodes(self, alive: dict[str, float], polled_at: float) -> None:
        """Report each node that has had a worker, and is missing from a later poll of the live ones."""
        for node in [node for node, when in self._last_answers.items() if node not in alive and when < polled_at]:
            del self._last_answers[node]
            self._silent.discard(node)
            self._lines.append(f"node {self._name_of(node)} is gone from the cluster, {self._size()}")

    def _size(self) -> str:
        nodes = len(self._fleet.hosts)
        return f"so the run now has workers on {nodes} node{'s' * (nodes != 1)}"
