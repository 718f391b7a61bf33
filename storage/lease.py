"""One driver a run.

A lock settles it at once on one machine. Across machines, on S3 and on Windows, the driver keeps rewriting a
small file, and a newcomer takes over only after it has watched that file stand still.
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
BEAT_SECONDS = 3.0
LEASE_SECONDS = 20.0
SETTLE_SECONDS = 0.3  # for the write of a driver that started at the same moment to land

log = logging.getLogger("basecamp_dist")


def _identity() -> dict[str, Any]:
    """`boot` tells machines of one name apart; a process id means something only within `namespace`."""
    try:
        boot, namespace = Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")
    except OSError:  # not Linux
        boot, namespace = str(round(psutil.boot_time())), ""
    return {"host": socket.gethostname(), "boot": boot, "namespace": namespace, "pid": os.getpid()}


def _running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Lease:
    def __init__(self, folder: str) -> None:
        self.lost = False  # another driver took over, because this one stood still for too long
        self._folder, self._file = folder, files.join(folder, NAME)
        self._mine = {"format_version": FORMAT_VERSION, "token": uuid.uuid4().hex, **_identity()}

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock() as locked:
            self._outlast(self._read(), locked)
            self._write()
            if not locked:
                time.sleep(SETTLE_SECONDS)
                if self._taken():
                    raise self._refusal()
            stop = threading.Event()
            heart = threading.Thread(target=self._beat, args=(stop,), name="basecamp-lease", daemon=True)
            heart.start()
            try:
                yield
            finally:
                stop.set()
                heart.join()
                with suppress(InputError, RunError):  # a lease left behind runs out by itself
                    if not self._taken():
                        files.delete_file(self._file)

    @contextmanager
    def _lock(self) -> Iterator[bool]:
        """Whether the system now keeps this machine's other drivers out."""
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
                raise self._refusal() from None
            except OSError:  # some network file systems cannot lock a folder
                locked = False
            yield locked
        finally:
            os.close(descriptor)

    def _outlast(self, theirs: dict[str, Any] | None, locked: bool) -> None:
        """Return once the last driver is known to be gone."""
        if theirs is None:
            return
        same = {key for key, value in self._mine.items() if theirs.get(key) == value}
        if {"host", "boot"} <= same and (locked or ("namespace" in same and not _running(theirs["pid"]))):
            return
        # Clocks differ, so even an old lease is watched for two beats.
        wait = min(LEASE_SECONDS, max(theirs["time"] + LEASE_SECONDS - time.time(), 2 * BEAT_SECONDS))
        log.warning("Waiting up to %.0f s to see whether the run's last driver is still alive", wait)
        end = time.monotonic() + wait
        while time.monotonic() < end:
            time.sleep(BEAT_SECONDS / 4)
            now = self._read()
            if now is None:
                return
            if now != theirs:
                raise self._refusal()

    def _beat(self, stop: threading.Event) -> None:
        while not self.lost and not stop.wait(BEAT_SECONDS):
            with suppress(InputError, RunError):  # the driver's own next write reports a lasting fault
                self.lost = self._taken()
                if not self.lost:
                    self._write()

    def _taken(self) -> bool:
        return (self._read() or self._mine)["token"] != self._mine["token"]

    def _refusal(self) -> InputError:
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
        except (ValueError, KeyError, TypeError):  # writes are atomic, so no live driver left this
            pass
        return None

    def _write(self) -> None:
        files.write_often(self._file, json.dumps({**self._mine, "time": time.time()}).encode())
