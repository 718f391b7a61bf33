"""The command's parent process, which reports the outcome and cleans up however the working process ends.

A simulator that runs in the working process can crash it, end it with status 0, or hang in native code where no
exception reaches it. So the command forks before its heavy imports, and the parent only watches. It shares the
child's logbook, a block of shared memory that records which call of the simulator is under way.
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

POLL_SECONDS = 0.02  # The parent checks on the child this often.
STOP_SECONDS = 2.2  # After Ctrl-C or SIGTERM, the child has this long to stop by itself.
EXIT_SECONDS = 2.0  # Once it has its exit status, it has this long to exit. The user's own children can hold it up.
GRACE_SECONDS = 0.6  # The child's watchdog has this long to interrupt a stuck call.
SILENCE_SECONDS = 8.5  # If the child has said nothing for so long, native code must be holding the interpreter's lock.
STOPPING_SIGNALS = signal.SIGINT, signal.SIGTERM
INTERRUPTED = 130  # By convention, this is the exit status after Ctrl-C.
RESUMABLE = "interrupted: `basecamp resume RUN` continues a run from its last checkpoint"
IN_PROCESS_ADVICE = (
    "It ran in the command's own process, which could not go on. Workers would survive it: leave out --workers 0, and "
    "give --failure-reward R to end such an episode with the reward R{}. `basecamp resume` takes these flags too."
)

# The child writes two integers to shared memory, for its parent to read.
_STATUS = 0  # This entry is the child's exit status plus 1, or 0 while it has none.
_SIGNALLED = 1  # This entry is 1 once a stopping signal has reached the child.
_shared = memoryview(mmap.mmap(-1, 16)).cast("q")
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
    child_pid = os.getpid()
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
        if os.getpid() == child_pid:  # A process that the simulator has forked must not report a status.
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            _shared[_STATUS] = status + 1


def obey_signals() -> None:
    """Make Ctrl-C and SIGTERM raise KeyboardInterrupt, even in a background job, which starts with SIGINT ignored."""
    for number in STOPPING_SIGNALS:
        signal.signal(number, _interrupt)


def _interrupt(number: int, frame: object) -> NoReturn:
    _shared[_SIGNALLED] = 1
    raise KeyboardInterrupt


class _Supervisor:
    def __init__(self, child: int, dump: StackDump) -> None:
        self._child, self._dump, self._logbook = child, dump, own_logbook()
        self._timer, self._signalled_at, self._finished_at = CallTimer(self._logbook), math.inf, math.inf
        self._forwarded = False
        self._descendants: set[psutil.Process] = set()

    def watch(self) -> NoReturn:
        """Wait for the child, end the processes that it left behind, and exit with its status."""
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
        """Wait until the child has ended, and return the command's exit status."""
        next_listing = 0.0
        while True:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)  # This also reaps the orphans that were adopted.
            if pid == self._child:
                return _shared[_STATUS] - 1 if _shared[_STATUS] else self._died(os.waitstatus_to_exitcode(wait_status))
            if (status := self._status_if_overdue()) is not None:
                os.kill(self._child, signal.SIGKILL)
                os.waitpid(self._child, 0)
                return status
            if sys.platform != "linux" and time.monotonic() > next_listing:  # Elsewhere, orphans cannot be adopted.
                self._descendants, next_listing = self._living_descendants(), time.monotonic() + 1
            time.sleep(POLL_SECONDS)

    def _status_if_overdue(self) -> int | None:
        """Return the command's exit status if the child must be killed now, and otherwise None.

        Meanwhile, forward a signal that the child has not seen, and print a notice if it has been silent for long.
        """
        now, seconds, times = time.monotonic(), self._timer.seconds(), self._logbook.times
        if _shared[_STATUS]:
            self._finished_at = min(self._finished_at, now)
            overdue = now > min(self._finished_at + EXIT_SECONDS, self._signalled_at + STOP_SECONDS)
            return _shared[_STATUS] - 1 if overdue else None
        # A terminal's Ctrl-C reaches both processes, and the child must not get it twice.
        if now > self._signalled_at + 0.1 and not (_shared[_SIGNALLED] or self._forwarded):
            os.kill(self._child, signal.SIGINT)
            self._forwarded = True
        if now > self._signalled_at + STOP_SECONDS:
            print(RESUMABLE, file=sys.stderr)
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
        """Explain why the child ended without reporting a status, and return the command's."""
        if self._signalled_at < math.inf:
            return INTERRUPTED
        if self._logbook.counters[CALL]:
            return _report(cause_of_death(status), self._dump.users_frames())
        lines = f"error: the command {cause_of_death(status)}. A run can be resumed", self._dump.users_frames()
        print("\n".join(filter(None, lines)), file=sys.stderr)
        return status or 1

    def _living_descendants(self) -> set[psutil.Process]:
        living = set()
        for process in {*psutil.Process().children(recursive=True), *self._descendants}:
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    living.add(process)
        return living

    def _end_descendants(self) -> None:
        """Kill the processes that the child left behind.

        Those in other sessions get a moment first: a private Ray, and the processes that delete scratch folders, clean
        up by themselves once their pipes close.
        """
        began = time.monotonic()
        while (living := self._living_descendants()) and time.monotonic() < began + 2:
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
    when = " while it was being made or closed" if making else ""
    head = f"error: {logbook.subject.name}: the simulator {what}{when}."
    lines = head, frames, logbook.recipe(), "" if making else IN_PROCESS_ADVICE.format(more_flags)
    print("\n".join(filter(None, lines)), file=sys.stderr, flush=True)
    return 1


@contextmanager
def no_silent_exit() -> Iterator[None]:
    """Turn a simulator's `os._exit` into an error message and status 1, so that it cannot pass for success.

    This is needed only where there is no supervisor, as in a user's own program.
    """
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
