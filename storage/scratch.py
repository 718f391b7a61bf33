"""A private temporary folder that goes away with its process, however that process ends."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from storage.files import WINDOWS, writing_to

REMEDY = "Free some space or set TMPDIR to a larger disk"

# Waits for its input to close, which the system does even for a process that is killed.
_JANITOR = 'trap "" INT TERM HUP; read _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }'


class Scratch:
    def __init__(self, parent: str | None = None, detached: bool = False) -> None:
        """`detached` is for a process whose children are killed with it, as Ray does to an actor's."""
        with writing_to(parent or "a temporary folder", REMEDY):
            self.path = Path(tempfile.mkdtemp(prefix="basecamp-", dir=parent))
        if WINDOWS:  # which has no shell for a janitor, so a killed process leaves its folder
            self.close: Callable[[], object] = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
            return
        janitor = subprocess.Popen(
            [
                "/bin/sh",
                "-c",
                f"exec 3<&0; ({_JANITOR}) <&3 &" if detached else _JANITOR,
                "basecamp-janitor",
                self.path,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if detached:
            janitor.wait()
        # The line is for when a forked child still holds the pipe open.
        self.close = weakref.finalize(self, janitor.communicate, b"\n")
