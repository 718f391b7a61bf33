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

# The janitor is a shell process that deletes the folder once its input closes. The system closes that pipe even if our
# process is killed.
_JANITOR = 'trap "" INT TERM HUP; read _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }'


class Scratch:
    def __init__(self, parent: str | None = None, detached: bool = False) -> None:
        """Create the folder. Set `detached` if this process's children are killed with it, as a Ray actor's are."""
        with writing_to(parent or "a temporary folder", REMEDY):
            self.path = Path(tempfile.mkdtemp(prefix="basecamp-", dir=parent))
        if WINDOWS:  # Windows has no shell for the janitor, so a killed process leaves its folder behind.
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
        # The newline wakes the janitor even if a forked child still holds the pipe open.
        self.close = weakref.finalize(self, janitor.communicate, b"\n")
