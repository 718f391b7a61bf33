"""A lease that ensures that only one driver works on a run at a time.

On one machine, a file lock decides at once. Across machines, on S3 and on Windows, the driver rewrites a small file as
a heartbeat, and a new driver takes over only after it has seen that file stop changing.
"""

from __future__ import annotations

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from storage import files
from storage.errors import InputError, RunError

NAME = ".lease.json"
FORMAT_VERSION = 1
BEAT_SECONDS = 3.0  # The driver rewrites the lease file this often.
LEASE_SECONDS = 20.0  # A lease expires after this long without a heartbeat, which allows several to be missed.
SETTLE_SECONDS = 0.3  # After writing, wait this long for the write of a driver that started at the same moment.

log = logging.getLogger("basecamp_dist")


def _identity() -> dict[str, Any]:
    """Identify this process.

    `boot` distinguishes machines with the same host name. A process id is meaningful only within its `namespace`.
    """
    try:
        boot, namespace = Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")
    except OSError:  # This is not Linux.
        boot, namespace = str(round(psutil.boot_time())), ""
    return {"host": socket.gethostname(), "boot": boot, "namespace": namespace, "pid": os.getpid()}


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Lease:
    def __init__(self, folder: str) -> None:
        self.lost = False  # This becomes True if another driver takes over after missed heartbeats.
        self._folder, self._file = folder, files.join(folder, NAME)
        self._mine = {"format_version": FORMAT_VERSION, "token": uuid.uuid4().hex, **_identity()}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lease during the block. Raises InputError if another driver is alive."""
        with self._lock() as locked:
            self._wait_for_previous_driver(self._read(), locked)
            self._write()
            if not locked:
                time.sleep(SETTLE_SECONDS)
                if self._is_taken_over():
                    raise self._in_use_error()
            stop = threading.Event()
            heartbeat_thread = threading.Thread(
                target=self._send_heartbeats, args=(stop,), name="basecamp-lease", daemon=True
            )
            heartbeat_thread.start()
            try:
                yield
            finally:
                stop.set()
                heartbeat_thread.join()
                with suppress(InputError, RunError):  # A lease that cannot be deleted expires by itself.
                    if not self._is_taken_over():
                        files.delete_file(self._file)

    @contextmanager
    def _lock(self) -> Iterator[bool]:
        """Try to lock the folder against this machine's other drivers. Yields False where locks are unavailable."""
        if files.is_uri(self._folder) or files.WINDOWS:
            yield False
            return
        import fcntl

        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
            except BlockingIOError:
                raise self._in_use_error() from None
            except OSError:  # Some network file systems cannot lock a folder.
                locked = False
            yield locked
        finally:
            os.close(descriptor)

    def _wait_for_previous_driver(self, theirs: dict[str, Any] | None, locked: bool) -> None:
        """Return once the holder of the lease `theirs` is known to be gone. Raises InputError if it is alive."""
        if theirs is None:
            return
        same = {key for key, value in self._mine.items() if theirs.get(key) == value}
        if {"host", "boot"} <= same and (locked or ("namespace" in same and not _is_running(theirs["pid"]))):
            return
        # Clocks differ, so even an old lease is watched for two heartbeats.
        wait = min(LEASE_SECONDS, max(theirs["time"] + LEASE_SECONDS - time.time(), 2 * BEAT_SECONDS))
        log.warning("Waiting up to %.0f s to see whether the run's last driver is still alive", wait)
        end = time.monotonic() + wait
        while time.monotonic() < end:
            time.sleep(BEAT_SECONDS / 4)
            now = self._read()
            if now is None:
                return
            if now != theirs:
                raise self._in_use_error()

    def _send_heartbeats(self, stop: threading.Event) -> None:
        while not self.lost and not stop.wait(BEAT_SECONDS):
            with suppress(InputError, RunError):  # If the fault lasts, the driver's next write reports it.
                self.lost = self._is_taken_over()
                if not self.lost:
                    self._write()

    def _is_taken_over(self) -> bool:
        return (self._read() or self._mine)["token"] != self._mine["token"]

    def _in_use_error(self) -> InputError:
        theirs = self._read()
        who = f" (process {theirs['pid']} on {theirs.get('host')!r})" if theirs else ""
        return InputError(f"{self._folder} is in use by another driver{who}: stop it, or wait for it to finish")

    def _read(self) -> dict[str, Any] | None:
        if not files.exists(self._file):
            return None
        try:
            lease = json.loads(files.read_file(self._file))
            return {**lease, "pid": int(lease["pid"]), "time": float(lease["time"]), "token": lease["token"]}
        except InputError:
            if files.exists(self._file):
                raise
        except (ValueError, KeyError, TypeError):  # Writes are atomic, so no live driver left a malformed file.
            pass
        return None

    def _write(self) -> None:
        files.write_often(self._file, json.dumps({**self._mine, "time": time.time()}).encode())
