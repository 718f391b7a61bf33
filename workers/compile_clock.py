"""The time that this process has lost to compiling, which is held against neither the simulator nor the run."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numba.core.event


class CompileClock(numba.core.event.Listener):
    """It runs while Numba compiles any function, ours or the user's."""

    def __init__(self) -> None:
        self._depth, self._since, self._seconds = 0, 0.0, 0.0

    @property
    def busy(self) -> bool:
        return self._depth > 0

    @property
    def seconds(self) -> float:
        return self._seconds + (time.monotonic() - self._since if self.busy else 0.0)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count a block too, such as the wait for another process to compile a kernel."""
        self.on_start(None)
        try:
            yield
        finally:
            self.on_end(None)

    def on_start(self, event: object) -> None:
        if not self.busy:
            self._since = time.monotonic()
        self._depth += 1

    def on_end(self, event: object) -> None:
        self._seconds, self._since = self.seconds, time.monotonic()
        self._depth = max(self._depth - 1, 0)


COMPILING = CompileClock()
numba.core.event.register("numba:compile", COMPILING)
