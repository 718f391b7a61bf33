"""Lets a peer measure its own policy from time to time, with the clock stopped meanwhile."""

from __future__ import annotations

import json
import time
from collections.abc import Callable

import psutil

from benchmarks.watching import GROWTH


class Marks:
    """Its clock began with this process, so that imports and compiling count."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._began, self._next = seconds, psutil.Process().create_time(), 0.0

    @property
    def elapsed(self) -> float:
        return time.time() - self._began

    @property
    def left(self) -> float:
        """The share of the time that is left."""
        return max(1 - self.elapsed / self._seconds, 0.0)

    def measure_if_due(self, value: Callable[[], float]) -> None:
        """Print a line of JSON with the seconds so far and the value. One is always due at the end."""
        if (now := self.elapsed) >= min(self._next, self._seconds):
            print(json.dumps({"seconds": now, "value": value()}), flush=True)
            self._began, self._next = time.time() - now, GROWTH * now
