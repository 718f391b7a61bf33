"""Single files by path or URI, written so that a reader sees the old bytes or the new, never a part."""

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
PARTIAL = ".partial"  # ends the name of a file that is still being written
MOST_READS = 50  # of an object that is replaced each time it is read


def is_uri(location: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", location) is not None


def absolute(location: Location) -> str:
    """The same place, named so that it does not depend on the current folder. Its separator is / on any system."""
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
    """`folder` is absolute. A URI keeps its options."""
    base, mark, query = folder.partition("?") if is_uri(folder) else (folder, "", "")
    return f"{base.rstrip('/')}/{name}{mark}{query}"


@lru_cache(maxsize=8)
def _s3(bucket: str, query: str, environment: tuple[tuple[str, str], ...]) -> fs.FileSystem:
    """One client a bucket, since making one can take several requests."""
    variables, options = dict(environment), parse_qs(query)
    if "region" not in options:
        region = variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION") or "us-east-1"
        if not ("endpoint_override" in options or {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} & variables.keys()):
            with suppress(OSError):  # a private network may reach its own region alone
                region = fs.resolve_s3_region(bucket)  # the variables say where the user is, not the bucket
        query = f"{query}&region={region}".lstrip("&")
    return fs.FileSystem.from_uri(f"s3://{bucket}?{query}")[0]


def resolve(location: Location) -> tuple[fs.FileSystem, str]:
    """The file system, and the path within it."""
    location = absolute(location)
    if not is_uri(location):
        return fs.LocalFileSystem(), location
    try:
        parts = urlsplit(location)
        if parts.scheme != "s3":
            return fs.FileSystem.from_uri(location)
        environment = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        return _s3(parts.netloc, parts.query, environment), location.partition("?")[0].removeprefix("s3://")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"cannot use {location}: {error}") from None


@contextmanager
def writing_to(location: Location, remedy: str = "Free some space") -> Iterator[None]:
    """Turn the system's refusal into a RunError that names the place."""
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
    """Sorted. A missing folder is empty."""
    system, path = resolve(folder)
    try:
        if isinstance(system, fs.LocalFileSystem):  # Arrow's listing would need every name to be UTF-8
            return sorted(os.listdir(path)) if os.path.exists(path) else []
        return sorted(info.base_name for info in system.get_file_info(fs.FileSelector(path, allow_not_found=True)))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {folder}: {error}") from None


def read_file(location: Location) -> bytes:
    system, path = resolve(location)
    try:
        if isinstance(system, fs.LocalFileSystem):
            return Path(path).read_bytes()
        return _one_version(system, path)
    except FileNotFoundError:
        raise InputError(f"{location} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {location}: {error.strerror or error}") from None


def _one_version(system: fs.FileSystem, path: str) -> bytes:
    """Arrow asks for an object's size and then for that many bytes, so one replaced in between comes back torn."""
    for _ in range(MOST_READS):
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

    S3 replaces an object in one step. The price is that an interrupt can publish an empty one.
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
    """Delete what killed writers left behind."""
    for name in filter(is_partial, names_in(folder)):
        delete_file(join(folder, name))


@contextmanager
def replacing(location: Location) -> Iterator[Any]:
    """A binary stream whose bytes take the name only if the block ends well. Makes missing folders.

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
