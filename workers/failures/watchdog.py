"""Interrupting a call of the user's simulator that does not return.

The simulator stays on the thread that made it, and a second thread watches the logbook. The interruption is an
exception, so it reaches Python code and system calls such as sleeps and reads, but not a loop in native code. Only
another process can end that: see `workers.failures.isolation` and `basecamp_dist.supervisor`.
"""

from __future__ import annotations

import ctypes
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from workers.failures.logbook import CALL, INTERRUPTED, CallTimer, Logbook

POLL_SECONDS = 0.05


class Hung(BaseException):
    """Raised inside a call that has passed --step-timeout. The user's `except Exception` does not catch it."""


class Overdue(BaseException):
    """Raised inside a call that seems stuck when the time limit needs the process back. It may say where."""


@contextmanager
def watching(logbook: Logbook, deadline: float, patient: bool = True) -> Iterator[None]:
    """Raise Hung or Overdue in any logged call within the block that deserves it.

    Past the deadline, a `time.time()`, a `patient` watchdog still waits for a call that does not seem stuck.
    """
    thread, done, timer = threading.get_ident(), threading.Event(), CallTimer(logbook)
    by_signal = hasattr(signal, "pthread_kill") and threading.current_thread() is threading.main_thread()
    verdicts: dict[int, type[BaseException]] = {}  # by the call's number

    def interrupt(*_: object) -> None:
        if verdict := verdicts.pop(logbook.counters[CALL], None):  # The call may have returned meanwhile.
            raise verdict

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            seconds = timer.seconds()
            if timer.timed_out(seconds):
                verdicts[timer.call] = Hung
            elif time.time() > deadline and timer.call and (not patient or timer.seems_stuck(seconds)):
                verdicts[timer.call] = Overdue
            else:
                continue
            logbook.counters[INTERRUPTED] = timer.call
            if by_signal:
                signal.pthread_kill(thread, signal.SIGURG)  # Nothing else uses it, and by default it is ignored.
            else:
                raise_in_thread(thread, verdicts.pop(timer.call))
            done.wait(5 * POLL_SECONDS)  # The user's own clean-up gets a moment before it is interrupted too.

    with ExitStack() as stack:
        if by_signal:
            stack.callback(signal.signal, signal.SIGURG, signal.signal(signal.SIGURG, interrupt) or signal.SIG_DFL)
        watcher = threading.Thread(target=watch, name="basecamp-watchdog", daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(done.set)
        yield


def raise_in_thread(thread: int, error: type[BaseException]) -> None:
    """The thread raises it as soon as it next runs Python code."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error))
