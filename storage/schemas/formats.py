"""Saves and loads a file format: checks its schema, migrates old versions, and converts records to classes."""

from __future__ import annotations

import dataclasses
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from pyarrow.fs import FileType

from storage import files, records
from storage.errors import InputError
from storage.records import Record
from storage.schemas.language import Sizes, check

Classes = Mapping[str, type]  # This maps each stored kind of record to its dataclass.

# The zip, zlib, JSON and .npy readers, a migration or a constructor may raise these on a damaged file.
_DAMAGE_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


@dataclasses.dataclass(frozen=True)
class Format:
    noun: str  # Error messages call the file by this word.
    schema: Any  # This is the schema of the newest version.
    cap: int  # The file may unpack to at most this many bytes.
    compress: bool = False
    # The first takes a tree of version 1 to version 2, and so on. Each returns the tree, and may edit it in place.
    migrations: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def dump(self, value: Any, classes: Classes, sizes: Sizes | None = None) -> bytes:
        """Serialise `value`, refusing what `load` would refuse. `sizes` fixes dimensions for the whole file."""
        try:
            tree = _rebuilt(value, _to_record({cls: kind for kind, cls in classes.items()}), {})
            check(self.schema, tree, sizes)
            return records.pack(tree, self.version, self.cap, self.compress)
        except ValueError as error:
            raise InputError(f"the {self.noun} cannot be saved, since it could not be read back: {error}") from error

    def load(self, data: bytes, classes: Classes, name: str, sizes: Sizes | None = None) -> Any:
        """Read a file. No class is instantiated until the whole tree is checked. `name` is for error messages."""
        with reading(name, self.noun):
            tree, version = records.unpack(data, self.version, self.cap)
            for migrate in self.migrations[version - 1 :]:
                tree = migrate(tree)
            check(self.schema, tree, sizes)
            return _rebuilt(tree, _to_object(classes), {})


def check_file(location: str, cap: int) -> None:
    """Check a file before reading it: a stranger's folder may hold a huge file, or a link to an endless device."""
    system, path = files.resolve(location)
    with suppress(OSError):  # The read that follows will report this error.
        info = system.get_file_info(path)
        if info.type == FileType.Unknown:
            raise InputError(f"{location} is not a regular file")
        if (info.size or 0) > cap:
            raise InputError(f"{location} is too large: it has {info.size:,} bytes, and the limit is {cap:,}")


@contextmanager
def reading(name: str, noun: str) -> Iterator[None]:
    """Turn any exception that a bad file causes into one InputError."""
    try:
        yield
    except InputError:
        raise
    except records.Unknown as error:
        raise InputError(f"{name} needs a newer basecamp-dist, or is not a {noun}: {error}") from error
    except (records.TooLarge, MemoryError) as error:
        raise InputError(f"{name} is too large: {str(error) or 'memory ran out'}") from error
    except _DAMAGE_ERRORS as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else f"{error!s:.300}"
        missing = "something is missing: " if isinstance(error, KeyError) else ""
        raise InputError(f"{name} is damaged, or is not a {noun}: {missing}{cause}") from error


# A converter takes a record or an object, and a function that converts its fields.
Convert = Callable[[Any, Callable[[Any], Any]], Any]


def _rebuilt(value: Any, convert: Convert, done: dict[int, Any]) -> Any:
    """Copy a tree, converting each record or dataclass only once, so that shared objects stay shared."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_rebuilt(part, convert, done) for part in value)
    if isinstance(value, dict):
        return {key: _rebuilt(part, convert, done) for key, part in value.items()}
    if not dataclasses.is_dataclass(value):
        return value
    if id(value) not in done:
        done[id(value)] = convert(value, lambda fields: _rebuilt(fields, convert, done))
    return done[id(value)]


def _to_record(kinds: Mapping[type, str]) -> Convert:
    def convert(value: Any, convert_fields: Callable[[Any], Any]) -> Record:
        if type(value) not in kinds:
            raise ValueError(f"no stored kind stands for the class {type(value).__name__}")
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return Record(kinds[type(value)], convert_fields(fields))

    return convert


def _to_object(classes: Classes) -> Convert:
    def convert(record: Record, convert_fields: Callable[[Any], Any]) -> Any:
        cls = classes[record.kind]
        # A schema may still list a field that earlier releases stored, and that its class no longer has.
        known = {field.name for field in dataclasses.fields(cls)}
        return cls(**convert_fields({name: value for name, value in record.fields.items() if name in known}))

    return convert
