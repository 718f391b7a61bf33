"""A run's folder, on a disk or on S3."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xxhash
from pyarrow import fs

from storage import files, lease
from storage.errors import InputError, RunError
from storage.files import Location, read_file, write_file

RUN_FILE = "run.json"  # A folder that holds this file is a run.
CHECKPOINTS = "checkpoints"
_CHECKPOINT = re.compile(
    r"(?P<number>\d{8})-(?P<checksum>[0-9a-f]{16})\.zip"
)  # A checkpoint's name holds its number and its checksum.

log = logging.getLogger("basecamp_dist")


class RunFolder:
    def __init__(self, location: Location) -> None:
        self.location = files.absolute(location)
        self._lease: lease.Lease | None = None
        self._newest_intact: str | None = None  # This names the newest checkpoint that is known to be undamaged.

    @classmethod
    def create(cls, location: Location) -> RunFolder:
        """Prepare a folder for a new run. It must be writable, and either new or empty."""
        folder = cls(location)
        where = folder.location
        if "/runtime_resources/working_dir_files/" in f"{os.path.realpath(where)}/" and not files.is_uri(where):
            raise InputError(
                f"{location} is inside this Ray job's working directory, which is deleted when the job ends: "
                "give --out an s3:// URI, or an absolute path on the head node"
            )
        if files.kind(where) == fs.FileType.File:
            raise InputError(f"{where} is a file: give --out a new or empty folder")
        harmless = lease.NAME, ".DS_Store"  # macOS puts .DS_Store in any folder that Finder has shown.
        names = [name for name in files.names_in(where) if name not in harmless and not files.is_partial(name)]
        if RUN_FILE in names:
            raise InputError(f"{where} already holds a run: continue it with `basecamp resume`, or give another --out")
        if names:
            raise InputError(f"{where} is not empty: give --out a new or empty folder")
        files.check_writable(folder.locate(RUN_FILE))
        return folder

    @classmethod
    def open(cls, location: Location) -> RunFolder:
        folder = cls(location)
        if not folder.exists(RUN_FILE):
            why = f"it has no {RUN_FILE}" if files.exists(folder.location) else "it does not exist"
            raise InputError(f"{folder.location} is not a run: {why}")
        return folder

    def locate(self, name: str) -> str:
        """Return the absolute path or the URI of a file in the folder."""
        return files.join(self.location, name)

    def exists(self, name: str) -> bool:
        return files.exists(self.locate(name))

    def read(self, name: str) -> bytes:
        return read_file(self.locate(name))

    def write(self, name: str, data: bytes) -> None:
        """Write a file atomically, unless another driver has taken over the run."""
        if self._lease and self._lease.lost:
            raise RunError(f"another driver has taken over {self.location}")
        write_file(self.locate(name), data)

    def read_json(self, name: str) -> Any:
        data = self.read(name)
        try:
            return json.loads(data)
        except ValueError as error:
            raise InputError(f"{self.locate(name)} is damaged: {error}") from None

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value, indent=2).encode() + b"\n")

    def save_checkpoint(self, data: bytes) -> None:
        """Add a checkpoint, and delete all older ones but one, which is kept as a fallback."""
        older = self._checkpoints()
        name = f"{int(older[0]['number']) + 1 if older else 1:08}-{xxhash.xxh3_64_hexdigest(data)}.zip"
        self.write(f"{CHECKPOINTS}/{name}", data)
        spare, self._newest_intact = self._newest_intact or (older[0].group() if older else None), name
        for match in older:
            if match.group() != spare:
                files.delete_file(self.locate(f"{CHECKPOINTS}/{match.group()}"))

    def load_checkpoint(self) -> bytes | None:
        """Return the newest checkpoint that matches its checksum, or None if there is none."""
        for match in self._checkpoints():
            name = f"{CHECKPOINTS}/{match.group()}"
            data = self.read(name)
            if xxhash.xxh3_64_hexdigest(data) == match["checksum"]:
                self._newest_intact = match.group()
                return data
            log.warning("%s is damaged, so the work that it held is done again", self.locate(name))
        return None

    def drop_checkpoints(self) -> None:
        system, path = files.resolve(self.locate(CHECKPOINTS))
        if self.exists(CHECKPOINTS):
            with files.writing_to(self.locate(CHECKPOINTS)):
                system.delete_dir(path)
        self._newest_intact = None

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the run's lease during the block. Raises InputError if another driver is alive."""
        held = lease.Lease(self.location)
        with held.held():
            self._lease = held
            for folder in (self.location, self.locate(CHECKPOINTS)):
                files.drop_partials(folder)
            yield

    def _checkpoints(self) -> list[re.Match[str]]:
        """Return the checkpoints' parsed file names, newest first."""
        names = reversed(files.names_in(self.locate(CHECKPOINTS)))
        return [match for name in names if (match := _CHECKPOINT.fullmatch(name))]
