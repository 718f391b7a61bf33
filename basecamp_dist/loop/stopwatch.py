"""Where the driver's time goes. For reports only: no decision may depend on it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    def __init__(self, seconds: dict[str, float] | None = None) -> None:
        self.seconds = {} if seconds is None else seconds  # by phase
        self._running: list[str] = []
        self._since = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Time spent in a phase within this one counts for the inner phase alone."""
        self._lap()
        self._running.append(phase)
        try:
            yield
        finally:
            self._lap()
            self._running.pop()

    def _lap(self) -> None:
        since, self._since = self._since, time.monotonic()
        for phase in self._running[-1:]:
            self.seconds[phase] = self.seconds.get(phase, 0.0) + self._since - since
