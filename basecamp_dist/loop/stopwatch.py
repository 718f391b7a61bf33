"""Measures where the driver's time goes. This is for reports only, and no decision may depend on it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class Stopwatch:
    def __init__(self, seconds: dict[str, float] | None = None) -> None:
        self.seconds = {} if seconds is None else seconds  # By phase.
        self._running: list[str] = []
        self._since = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Time a phase. Where phases nest, the time counts for the innermost alone."""
        self._lap()
        self._running.append(phase)
        try:
            yield
        finally:
            self._lap()
            self._running.pop()

    @contextmanager
    def divided(self, others: Sequence[Stopwatch]) -> Iterator[None]:
        """Divide the block's wall time among the phases of stopwatches that run at once, in proportion to theirs."""
        self._lap()
        try:
            yield
        finally:
            since, self._since = self._since, time.monotonic()
            laps = [lap for each in others for lap in list(each.seconds.items())]
            scale = (self._since - since) / (sum(seconds for _, seconds in laps) or 1.0)
            for phase, seconds in laps:
                self.seconds[phase] = self.seconds.get(phase, 0.0) + scale * seconds

    def _lap(self) -> None:
        since, self._since = self._since, time.monotonic()
        for phase in self._running[-1:]:
            self.seconds[phase] = self.seconds.get(phase, 0.0) + self._since - since
