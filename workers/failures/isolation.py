"""Keeping the user's simulator in a process of its own, so that a crash or a hang in native code ends only that.

The child holds one object and applies the functions that it is sent. Each call costs a round trip through a socket,
which is why simulators are isolated only where failures are expected.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

import cloudpickle

from storage.errors import InputError, RunError
from workers.failures.crashes import StackDump, cause_of_death, die_with_parent
from workers.failures.guard import ProcessFault
from workers.failures.logbook import own_logbook
from workers.failures.watchdog import Hung, Overdue

T = TypeVar("T")

CHECK_SECONDS = 0.1  # A child's own children can keep the socket open after its death, so waits look at the process.
_START = "import sys; sys.path[:] = sys.argv[4:]; from workers.failures.isolation import serve; serve()"


class Isolated:
    """An object in a child process. Failures there are raised here as ProcessFault."""

    def __init__(self) -> None:
        (self._connection, theirs), self._dump = Pipe(), StackDump()
        passed = theirs.fileno(), self._dump.fileno()
        command = [sys.executable, "-c", _START, *map(str, (*passed, os.getpid())), *sys.path]
        # In a group of its own, Ctrl-C does not reach it, and whatever it starts can be ended with it.
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=passed, process_group=0)
        theirs.close()
        self.kill = weakref.finalize(self, _kill, self._process, self._connection, self._dump)

    @property
    def alive(self) -> bool:
        return self.kill.alive

    def hold(self, make: Callable[[], object]) -> None:
        """Replace the child's object by what `make` gives there."""
        try:
            self._ask(cloudpickle.dumps((None, (make,))))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise InputError(
                f"the problem cannot be sent to workers ({error}): make its resources inside the factory, "
                "or use --workers 0"
            ) from None

    def apply(self, function: Callable[..., T], *arguments: object) -> T:
        """The value of `function(held object, *arguments)`. The function must be importable."""
        value: T = self._ask(pickle.dumps((function, arguments)))
        return value

    def _ask(self, request: bytes) -> Any:
        try:
            self._connection.send_bytes(request)
            while not self._connection.poll(CHECK_SECONDS):
                if self._process.poll() is not None:
                    raise EOFError
            raised, value = pickle.loads(self._connection.recv_bytes())
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            raise self._lost(cause_of_death(self._process.returncode or 0)) from None
        except (Hung, Overdue) as error:
            own_logbook().end()
            self._dump.request(self._process.pid)
            fault = self._lost(ProcessFault.of(error).what)
            raise (fault if isinstance(error, Hung) else Overdue(fault.trace)) from None
        except BaseException:  # The answer is no longer wanted, and would be taken for that of the next call.
            self.kill()
            raise
        if raised:
            raise raised
        return value

    def _lost(self, what: str) -> ProcessFault:
        own_logbook().end()
        fault = ProcessFault(what, self._dump.users_frames())
        self.kill()
        return fault


def _kill(process: subprocess.Popen[bytes], connection: Connection, dump: StackDump) -> None:
    with suppress(ProcessLookupError, PermissionError):  # macOS refuses to signal a group that holds only zombies.
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    connection.close()
    dump.close()


def serve() -> None:
    """The child's main loop."""
    socket, dump, parent = map(int, sys.argv[1:4])
    die_with_parent(parent)
    StackDump.enable(dump)
    connection, held = Connection(socket), None
    with suppress(EOFError, ConnectionError):
        while request := connection.recv_bytes():
            try:
                function, arguments = pickle.loads(request)
                if function is None:
                    held = None  # Its resources are freed before the next one takes them.
                    held, answer = arguments[0](), pickle.dumps((None, None))
                else:
                    answer = pickle.dumps((None, function(held, *arguments)))
            except (InputError, RunError) as error:
                answer = pickle.dumps((error, None))
            except (Exception, SystemExit) as error:
                answer = pickle.dumps((ProcessFault.of(error), None))
            connection.send_bytes(answer)
