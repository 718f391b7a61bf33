"""Reads and writes single files by path or URI. Writes are atomic: a reader sees the old bytes or the new ones."""

from __future__ import annotations

import errno
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pyarrow import fs

from storage.errors import InputError, RunError

Location = str | os.PathLike[str]

WINDOWS = sys.platform == "win32"
PARTIAL = ".partial"  # This suffix marks a file that is still being written.
MAX_READ_ATTEMPTS = 50  # Reading gives up if the object is replaced during this many attempts in a row.


def is_uri(location: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", location) is not None


def absolute(location: Location) -> str:
    """Return the location as an absolute path or a URI, with / as the separator on every system."""
    text = os.fspath(location)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path or a URI")
    if text.startswith("file://"):
        from urllib.request import url2pathname

        text = url2pathname(urlsplit(text).path)
    if re.match(r"s3:(?!//[^/?])", text):
        raise InputError(f"{text} names no bucket: write s3://BUCKET/PREFIX, in Python as a string and not a Path")
    if not is_uri(text):
        return os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")
    if "@" in urlsplit(text).netloc:
        raise InputError("a URI is stored and printed, so it must not hold credentials: put them in the environment")
    base, mark, query = text.partition("?")
    return base.rstrip("/") + mark + query


def join(folder: str, name: str) -> str:
    """Append a name to an absolute folder. A URI keeps its query options."""
    base, mark, query = folder.partition("?") if is_uri(folder) else (folder, "", "")
    return f"{base.rstrip('/')}/{name}{mark}{query}"


@lru_cache(maxsize=8)
def _s3_client(bucket: str, query: str, environment: tuple[tuple[str, str], ...]) -> fs.FileSystem:
    """Create a bucket's client. It is cached, since creating one can take several requests."""
    variables, options = dict(environment), parse_qs(query)
    if "region" not in options:
        region = variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION") or "us-east-1"
        if not ("endpoint_override" in options or {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} & variables.keys()):
            with suppress(OSError):  # A private network may be able to reach only its own region.
                # The variables give the user's region, which may not be the bucket's.
                region = fs.resolve_s3_region(bucket)
        query = f"{query}&region={region}".lstrip("&")
    return fs.FileSystem.from_uri(f"s3://{bucket}?{query}")[0]


def resolve(location: Location) -> tuple[fs.FileSystem, str]:
    """Return the file system, and the path within it."""
    location = absolute(location)
    if not is_uri(location):
        return fs.LocalFileSystem(), location
    try:
        parts = urlsplit(location)
        if parts.scheme != "s3":
            return fs.FileSystem.from_uri(location)
        environment = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        return _s3_client(parts.netloc, parts.query, environment), location.partition("?")[0].removeprefix("s3://")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"cannot use {location}: {error}") from None


@contextmanager
def writing_to(location: Location, remedy: str = "Free some space") -> Iterator[None]:
    """Turn an OSError into a RunError that names the location. `remedy` is the advice for a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(f"the disk is full: cannot write {location}. {remedy}, then resume the run") from None
        raise RunError(f"cannot write {location}: {error.strerror or error}") from None


def exists(location: Location) -> bool:
    return kind(location) != fs.FileType.NotFound


def kind(location: Location) -> fs.FileType:
    system, path = resolve(location)
    try:
        return system.get_file_info(path).type
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {location}: {error}") from None


def names_in(folder: Location) -> list[str]:
    """List a folder's names in sorted order. A missing folder counts as empty."""
    system, path = resolve(folder)
    try:
        if isinstance(system, fs.LocalFileSystem):  # Arrow's listing fails on a name that is not UTF-8.
            return sorted(os.listdir(path)) if os.path.exists(path) else []
        return sorted(info.base_name for info in system.get_file_info(fs.FileSelector(path, allow_not_found=True)))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {folder}: {error}") from None


def read_file(location: Location) -> bytes:
    system, path = resolve(location)
    try:
        if isinstance(system, fs.LocalFileSystem):
            return Path(path).read_bytes()
        return _read_consistently(system, path)
    except FileNotFoundError:
        raise InputError(f"{location} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {location}: {error.strerror or error}") from None


def _read_consistently(system: fs.FileSystem, path: str) -> bytes:
    """Read a remote object, and try again if it changed during the read.

    Arrow asks for the size and then for that many bytes, so an object that is replaced in between comes back corrupt.
    """
    for _ in range(MAX_READ_ATTEMPTS):
        with system.open_input_file(path) as file:
            version, data = file.metadata(), file.read()
        with system.open_input_file(path) as file:
            if file.metadata() == version:
                return data
    raise OSError("it keeps changing")


def write_file(location: Location, data: bytes) -> None:
    with replacing(location) as stream:
        stream.write(data)


def write_often(location: Location, data: bytes) -> None:
    """Like `write_file`, but on S3 with half the requests, and leaving one version in a bucket that keeps them.

    It writes directly to the final name, since S3 replaces an object atomically. The drawback is that an interrupted
    write can leave an empty object.
    """
    system, path = resolve(location)
    if system.type_name != "s3":
        write_file(location, data)
        return
    with writing_to(location), system.open_output_stream(path, compression=None) as stream:
        stream.write(data)


def delete_file(location: Location) -> None:
    system, path = resolve(location)
    with writing_to(location), suppress(FileNotFoundError):
        system.delete_file(path)


def check_writable(location: str) -> None:
    """Write and delete a hidden file beside `location`, which is absolute. Raises InputError naming its folder."""
    base, mark, query = location.partition("?") if is_uri(location) else (location, "", "")
    folder = f"{base.rpartition('/')[0] or '/'}{mark}{query}"
    probe = join(folder, f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        write_file(probe, b"probe")
        delete_file(probe)
    except RunError as error:
        raise InputError(str(error).replace(probe, folder).replace("resume the run", "try again")) from None


def is_partial(name: str) -> bool:
    return name.startswith(".") and name.endswith(PARTIAL)


def drop_partials(folder: str) -> None:
    """Delete the unfinished files that killed writers left behind."""
    for name in filter(is_partial, names_in(folder)):
        delete_file(join(folder, name))


@contextmanager
def replacing(location: Location) -> Iterator[Any]:
    """Yield a binary stream that replaces `location` only if the block succeeds. Missing folders are created.

    S3 publishes whatever a stream holds when it closes, so there too the bytes go to a hidden name first.
    """
    system, path = resolve(location)
    folder = path.rpartition("/")[0]
    partial = f"{folder}/.{uuid.uuid4().hex}{PARTIAL}"
    with writing_to(location):
        try:
            if isinstance(system, fs.LocalFileSystem):
                os.makedirs(folder or "/", exist_ok=True)
                with open(partial, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, path)
            else:
                with system.open_output_stream(partial, compression=None) as stream:
                    yield stream
                system.move(partial, path)
        except BaseException:
            with suppress(OSError):
                system.delete_file(partial)
            raise


def checked_output(out: Location, endings: tuple[str, ...]) -> str:
    """Return the absolute path or URI of the file that --out names. Call it before the work, so that it fails early.

    Requiring an ending also keeps a typing mistake from overwriting a policy or a model.
    """
    where = absolute(out)
    if not resolve(where)[1].lower().endswith(endings) or kind(where) == fs.FileType.Directory:
        raise InputError(f"--out must name a file that ends in {' or '.join(endings)}, not {os.fspath(out)}")
    check_writable(where)
    return where
