"""The command's parent process, which has the last word however the process that does the work ends.

A simulator that runs in the working process can crash it, end it with status 0, or hang in native code where no
exception reaches it. So the command forks before its heavy imports, and the parent only watches. It shares the
child's logbook, from which it can tell what the simulator was doing.
"""

from __future__ import annotations

import math
import mmap
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import psutil

from workers.failures.crashes import StackDump, adopt_orphans, cause_of_death, die_with_parent
from workers.failures.logbook import (
    CALL,
    GIVE_UP_AT,
    LAST_NOTICE,
    STEP_TIMEOUT,
    CallTimer,
    own_logbook,
    waiting_for_call,
)

POLL_SECONDS = 0.02
STOP_SECONDS = 2.2  # After Ctrl-C or SIGTERM, the child has this long to stop by itself.
EXIT_SECONDS = 2.0  # Once it has its exit status, it has this long to exit. The user's own children can hold it up.
GRACE_SECONDS = 0.6  # The child's watchdog has this long to interrupt a stuck call.
SILENCE_SECONDS = 8.5  # If the child has said nothing for so long, native code must be holding the interpreter's lock.
STOPPING_SIGNALS = signal.SIGINT, signal.SIGTERM
INTERRUPTED = 130
ONE_PROCESS = (
    "It ran in the command's own process, which could not go on. Workers would survive it: leave out --workers 0, and "
    "give --failure-reward R to end such an episode with the reward R{}. `basecamp resume` takes these flags too."
)

# What the child tells its parent: its exit status plus 1, once it has one; and whether a signal has reached it.
_STATUS, _SIGNALLED = 0, 1
_notes = memoryview(mmap.mmap(-1, 16)).cast("q")
_supervised = False


def supervised(command: Callable[[], object]) -> None:
    """Run the command in a child process, and exit as it does. Where there is no fork, just run it."""
    global _supervised
    if not hasattr(os, "fork"):
        command()
        return
    own_logbook()  # It is made before the fork, so that both processes share it.
    dump, parent = StackDump(), os.getpid()
    signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING_SIGNALS)
    adopt_orphans()
    if child := os.fork():
        _Supervisor(child, dump).watch()
    _supervised, status = True, 1
    die_with_parent(parent)
    StackDump.enable(dump.fileno())
    obey_signals()
    worker = os.getpid()
    try:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING_SIGNALS)
        command()
        status = 0
    except SystemExit as error:
        status = error.code if isinstance(error.code, int) else int(error.code is not None)
        raise
    except KeyboardInterrupt:
        sys.exit(status := INTERRUPTED)
    finally:
        if os.getpid() == worker:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            _notes[_STATUS] = status + 1


def obey_signals() -> None:
    """Ctrl-C and SIGTERM both raise KeyboardInterrupt, also in a background job, which starts with SIGINT ignored."""
    for number in STOPPING_SIGNALS:
        signal.signal(number, _interrupt)


def _interrupt(number: int, frame: object) -> NoReturn:
    _notes[_SIGNALLED] = 1
    raise KeyboardInterrupt


class _Supervisor:
    def __init__(self, child: int, dump: StackDump) -> None:
        self._child, self._dump, self._logbook = child, dump, own_logbook()
        self._timer, self._signalled_at, self._finished_at = CallTimer(self._logbook), math.inf, math.inf
        self._forwarded = False
        self._descendants: set[psutil.Process] = set()

    def watch(self) -> NoReturn:
        for number in STOPPING_SIGNALS:
            signal.signal(number, self._note_signal)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING_SIGNALS)
        status = self._wait()
        self._end_descendants()
        sys.stderr.flush()
        if status < 0:  # The simulator is not to blame, so the command ends by the same signal as its child.
            with suppress(OSError):
                signal.signal(-status, signal.SIG_DFL)
            signal.raise_signal(-status)
        os._exit(status)

    def _note_signal(self, number: int, frame: object) -> None:
        self._signalled_at = min(self._signalled_at, time.monotonic())

    def _wait(self) -> int:
        """Returns the command's exit status, once the child has ended."""
        next_census = 0.0
        while True:
            pid, raw = os.waitpid(-1, os.WNOHANG)  # This also reaps the orphans that were adopted.
            if pid == self._child:
                return _notes[_STATUS] - 1 if _notes[_STATUS] else self._died(os.waitstatus_to_exitcode(raw))
            if (status := self._verdict()) is not None:
                os.kill(self._child, signal.SIGKILL)
                os.waitpid(self._child, 0)
                return status
            if sys.platform != "linux" and time.monotonic() > next_census:  # Elsewhere, orphans cannot be adopted.
                self._descendants, next_census = self._living(), time.monotonic() + 1
            time.sleep(POLL_SECONDS)

    def _verdict(self) -> int | None:
        """The exit status, if the child is to be killed now."""
        now, seconds, times = time.monotonic(), self._timer.seconds(), self._logbook.times
        if _notes[_STATUS]:
            self._finished_at = min(self._finished_at, now)
            overdue = now > min(self._finished_at + EXIT_SECONDS, self._signalled_at + STOP_SECONDS)
            return _notes[_STATUS] - 1 if overdue else None
        # A terminal's Ctrl-C reaches both processes, and the child must not get it twice.
        if now > self._signalled_at + 0.1 and not (_notes[_SIGNALLED] or self._forwarded):
            os.kill(self._child, signal.SIGINT)
            self._forwarded = True
        if now > self._signalled_at + STOP_SECONDS:
            print("interrupted: `basecamp resume RUN` continues a run from its last checkpoint", file=sys.stderr)
            return INTERRUPTED
        if self._timer.timed_out(seconds - GRACE_SECONDS):
            return self._stuck(f"did not answer within --step-timeout ({times[STEP_TIMEOUT]:g} s)")
        if time.time() > times[GIVE_UP_AT] + GRACE_SECONDS and self._timer.seems_stuck(seconds - GRACE_SECONDS):
            return self._stuck("stopped answering, and the time limit was reached")
        if time.time() > times[LAST_NOTICE] + SILENCE_SECONDS:
            activity = waiting_for_call(self._logbook, seconds) if self._timer.call else "a long computation"
            print(f"waiting for {activity}", file=sys.stderr, flush=True)
            times[LAST_NOTICE] = time.time()
        return None

    def _stuck(self, what: str) -> int:
        self._dump.request(self._child)
        return _report(what, self._dump.users_frames(), ", and --step-timeout to say when a call has hung")

    def _died(self, status: int) -> int:
        if self._signalled_at < math.inf:
            return INTERRUPTED
        if self._logbook.counters[CALL]:
            return _report(cause_of_death(status), self._dump.users_frames())
        lines = f"error: the command {cause_of_death(status)}. A run can be resumed", self._dump.users_frames()
        print("\n".join(filter(None, lines)), file=sys.stderr)
        return status or 1

    def _living(self) -> set[psutil.Process]:
        living = set()
        for process in {*psutil.Process().children(recursive=True), *self._descendants}:
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    living.add(process)
        return living

    def _end_descendants(self) -> None:
        """A private Ray and the scratch folders' janitors clean up by themselves, once nothing holds their pipes."""
        began = time.monotonic()
        while (living := self._living()) and time.monotonic() < began + 2:
            for process in living:
                with suppress(psutil.Error, OSError):
                    if os.getsid(process.pid) == os.getsid(0) or time.monotonic() > began + 0.7:
                        process.kill()
            time.sleep(POLL_SECONDS)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _report(what: str, frames: str, more_flags: str = "") -> int:
    """Say that the simulator has ended the working process, or has made it useless. Returns the exit status."""
    logbook = own_logbook()
    making = logbook.counters[CALL] < 0
    head = f"error: {logbook.subject.name}: the simulator {what}{' while it was being made or closed' * making}."
    lines = head, frames, logbook.recipe(), "" if making else ONE_PROCESS.format(more_flags)
    print("\n".join(filter(None, lines)), file=sys.stderr, flush=True)
    return 1


@contextmanager
def no_silent_exit() -> Iterator[None]:
    """Without a supervisor, as in a user's own program, a simulator's `os._exit(0)` must not pass for success."""
    real_exit, pid = os._exit, os.getpid()

    def loud_exit(status: int) -> NoReturn:
        if os.getpid() == pid and own_logbook().counters[CALL]:
            status = _report(cause_of_death(status), "")
        real_exit(status)

    if not _supervised:
        os._exit = loud_exit
    try:
        yield
    finally:
        os._exit = real_exit
