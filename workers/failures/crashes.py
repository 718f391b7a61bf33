"""Telling how a child process died, and where its Python code was. This module uses the standard library alone."""

from __future__ import annotations

import ctypes
import faulthandler
import os
import re
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PACKAGES = tuple(f"{_ROOT / name}{os.sep}" for name in ("basecamp_dist", "workers", "storage"))
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def is_ours(filename: str) -> bool:
    return filename.startswith(_PACKAGES)


def cause_of_death(status: int) -> str:
    """`status` is an exit status, or minus the number of the signal that ended the process."""
    if status >= 0:
        return f"ended its process with status {status}"
    if -status == signal.SIGKILL:
        return "was killed (SIGKILL, which the system sends when memory runs out)"
    return f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"


class StackDump:
    """A file to which a child writes its Python stack when it crashes, or when its parent asks."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def fileno(self) -> int:
        return self._file.fileno()

    @staticmethod
    def enable(descriptor: int) -> None:
        """Called in the child, with the file's descriptor."""
        faulthandler.enable(descriptor, all_threads=False)
        faulthandler.register(signal.SIGUSR1, descriptor, all_threads=False)

    def request(self, pid: int) -> None:
        """Have a child that is still alive write its stack. That works even while it is stuck in native code."""
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGUSR1)
            time.sleep(0.05)

    def users_frames(self) -> str:
        """The frames beyond this package's innermost one, outermost first as in a traceback."""
        text = os.pread(self.fileno(), 2**16, 0).decode(errors="replace")
        frames = re.findall(r'^  File "(.*)", line (\d+) in (.*)$', text, re.MULTILINE)
        theirs = list(takewhile(lambda frame: not is_ours(frame[0]), frames))
        lines = [f'  File "{file}", line {line}, in {name}' for file, line, name in reversed(theirs)]
        return "\n".join(["It was here:", *lines]) if lines else ""

    def close(self) -> None:
        self._file.close()


def die_with_parent(parent: int) -> None:
    """Have this process killed when its parent ends, even if that is killed."""

    def wait() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if sys.platform != "linux":
        threading.Thread(target=wait, name="basecamp-orphan", daemon=True).start()
        return
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def adopt_orphans() -> None:
    """On Linux, descendants whose parent dies become this process's children, so that it can still find them."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
