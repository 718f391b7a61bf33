"""A kind of file: its schema, its earlier versions, and the way between its records and the caller's classes."""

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

Classes = Mapping[str, type]  # the dataclass that each stored kind stands for

# What the zip, zlib, JSON and .npy readers, a migration or a constructor raise on a file that we did not write.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


@dataclasses.dataclass(frozen=True)
class Format:
    noun: str
    schema: Any  # of the newest version
    cap: int  # bytes, unpacked
    compress: bool = False
    # The first takes a tree of version 1 to version 2, and so on. Each returns the tree, and may edit it in place.
    migrations: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def dump(self, value: Any, classes: Classes, sizes: Sizes | None = None) -> bytes:
        """Refuses whatever `load` would. `sizes` gives dimensions that hold throughout the file."""
        try:
            tree = _rebuilt(value, _to_record({cls: kind for kind, cls in classes.items()}), {})
            check(self.schema, tree, sizes)
            return records.pack(tree, self.version, self.cap, self.compress)
        except ValueError as error:
            raise InputError(f"the {self.noun} cannot be saved, since it could not be read back: {error}") from error

    def load(self, data: bytes, classes: Classes, name: str, sizes: Sizes | None = None) -> Any:
        """No class is built until the whole tree has passed. `name` is for error messages."""
        with reading(name, self.noun):
            tree, version = records.unpack(data, self.version, self.cap)
            for migrate in self.migrations[version - 1 :]:
                tree = migrate(tree)
            check(self.schema, tree, sizes)
            return _rebuilt(tree, _to_object(classes), {})


def check_file(location: str, cap: int) -> None:
    """Before it is read, since a stranger's folder can hold a huge file, or a link to a device that never ends."""
    system, path = files.resolve(location)
    with suppress(OSError):  # which the read will explain
        info = system.get_file_info(path)
        if info.type == FileType.Unknown:
            raise InputError(f"{location} is not a regular file")
        if (info.size or 0) > cap:
            raise InputError(f"{location} is too large: it has {info.size:,} bytes, and the limit is {cap:,}")


@contextmanager
def reading(name: str, noun: str) -> Iterator[None]:
    """Turns whatever a bad file causes into one message."""
    try:
        yield
    except InputError:
        raise
    except records.Unknown as error:
        raise InputError(f"{name} needs a newer basecamp-dist, or is not a {noun}: {error}") from error
    except (records.TooLarge, MemoryError) as error:
        raise InputError(f"{name} is too large: {str(error) or 'memory ran out'}") from error
    except _DAMAGE as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else f"{error!s:.300}"
        missing = "something is missing: " * isinstance(error, KeyError)
        raise InputError(f"{name} is damaged, or is not a {noun}: {missing}{cause}") from error


Convert = Callable[[Any, Callable[[Any], Any]], Any]  # of a record or an object, given the way to convert its fields


def _rebuilt(value: Any, convert: Convert, done: dict[int, Any]) -> Any:
    """A copy with each record or dataclass converted once, so that what was shared stays shared."""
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
    def convert(value: Any, inner: Callable[[Any], Any]) -> Record:
        if type(value) not in kinds:
            raise ValueError(f"no stored kind stands for the class {type(value).__name__}")
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return Record(kinds[type(value)], inner(fields))

    return convert


def _to_object(classes: Classes) -> Convert:
    def convert(record: Record, inner: Callable[[Any], Any]) -> Any:
        cls, fields = classes[record.kind], inner(record.fields)
        late = {field.name for field in dataclasses.fields(cls) if not field.init} & fields.keys()
        built = cls(**{name: value for name, value in fields.items() if name not in late})
        for name in late:
            object.__setattr__(built, name, fields[name])
        return built

    return convert
