"""Running a computation so that its caller can stop waiting for it."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from workers.failures.watchdog import raise_in_thread
from workers.work import OutOfTime, check_time

T = TypeVar("T")

WAKE_SECONDS = 0.2  # On Windows, Ctrl-C reaches a waiting thread only when it wakes.

_Jobs = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


class _Abandoned(BaseException):
    """Raised in a computation that nobody waits for."""


class Background:
    """A thread for pure functions, such as planning and fitting.

    One call of a kernel or of LAPACK can take many seconds, and no exception can interrupt it. Those calls release
    the interpreter's lock, so the caller stays free to obey a deadline or Ctrl-C. An abandoned function stops when
    its present native call returns.
    """

    def __init__(self) -> None:
        self._worker: tuple[threading.Thread, _Jobs] | None = None

    def run(self, function: Callable[[], T], deadline: float) -> T:
        """Return the function's value. Raises OutOfTime if the deadline, a `time.time()`, passes first."""
        check_time(deadline)
        if self._worker is None:
            jobs = _Jobs()
            thread = threading.Thread(target=_serve, args=(jobs,), name="basecamp-compute", daemon=True)
            self._worker = thread, jobs
            thread.start()
        (thread, jobs), future = self._worker, Future[T]()
        try:
            jobs.put((function, future))
            while not wait([future], min(WAKE_SECONDS, max(deadline - time.time(), 0))).done:
                check_time(deadline)
        except (OutOfTime, KeyboardInterrupt):
            raise_in_thread(thread.ident or 0, _Abandoned)
            self.close()
            raise
        return future.result()

    def close(self) -> None:
        if self._worker:
            _, jobs = self._worker
            jobs.put(None)
        self._worker = None


def _serve(jobs: _Jobs) -> None:
    with suppress(_Abandoned):
        while job := jobs.get():
            function, future = job
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
            del job, function, future  # Its arguments and its value may be large.
