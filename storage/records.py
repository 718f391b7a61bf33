"""Values as a zip of one JSON document and .npy arrays. Nothing is pickled, so loading runs no stored code.

In the document a list, string, finite number, boolean or null stands for itself. Anything else is an object
with one key that names its kind. Arrays and dataclasses are stored once and referred to by number.
"""

from __future__ import annotations

import dataclasses
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from storage.errors import InputError

FORMAT_VERSION = 1
DOCUMENT = "record.json"

# What the zip, zlib, JSON and .npy readers, or a class's constructor, raise on bytes that `dump` did not write.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
)


def dump(value: Any, compress: bool = False) -> bytes:
    """Equal values give equal bytes, where their dicts have the same order and they share the same parts."""
    encoder = _Encoder()
    document = {"format_version": FORMAT_VERSION, "value": encoder.encode(value), "objects": encoder.objects}
    buffer = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1 if compress else None) as archive:
        with archive.open(DOCUMENT, "w") as member:  # opened by name, a member gets a fixed date
            member.write(json.dumps(document, allow_nan=False, separators=(",", ":")).encode())
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, np.asarray(array, order="C"), version=(1, 0), allow_pickle=False)
    return buffer.getvalue()


def load(data: bytes, classes: Iterable[type] = (), name: str = "the file") -> Any:
    """Rebuild a value. Only the given dataclasses are ever constructed. `name` is for error messages."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            document = json.loads(archive.read(DOCUMENT))
            if document["format_version"] > FORMAT_VERSION:
                raise _Newer(f"it has format version {document['format_version']}")
            return _Decoder(archive, document["objects"], classes).decode(document["value"])
    except _Newer as error:
        raise InputError(f"{name} needs a newer basecamp-dist, or is another kind of file: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged, or was not written by basecamp-dist: {error}") from None


class _Newer(Exception):
    """The record is sound, but holds something that this version does not know."""


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, dict[str, int]]] = {}  # holds each value, so that its id is not reused

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):  # first, because np.float64 is a float too
            if value.dtype.kind in "biuf":
                return {"scalar": [value.dtype.name, self.encode(value.item())]}
            return self.encode(value.item())
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, list):
            return [self.encode(part) for part in value]
        if isinstance(value, tuple):
            return {"tuple": [self.encode(part) for part in value]}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(part) for key, part in value.items()}}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._store(value)
        return self._seen[id(value)][1]

    def _store(self, value: Any) -> dict[str, int]:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = {field.name: self.encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
            self.objects.append({"class": type(value).__name__, "fields": fields})
            return {"object": len(self.objects) - 1}
        raise TypeError(f"a record cannot hold this {type(value).__name__}")


class _Decoder:
    def __init__(self, archive: zipfile.ZipFile, objects: list[dict[str, Any]], classes: Iterable[type]) -> None:
        self._archive, self._classes = archive, {cls.__name__: cls for cls in classes}
        self._arrays: dict[int, NDArray[Any]] = {}
        self._objects: list[Any] = []
        for stored in objects:  # each comes after those that it refers to
            self._objects.append(self._build(stored["class"], stored["fields"]))

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(part) for part in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "float":
                return float(content)
            case "scalar":
                return np.dtype(content[0]).type(self.decode(content[1]))
            case "tuple":
                return tuple(self.decode(content))
            case "dict":
                return {key: self.decode(part) for key, part in content.items()}
            case "array":
                if content not in self._arrays:
                    self._arrays[content] = self._read(f"{content}.npy")
                return self._arrays[content]
            case "object":
                return self._objects[content]
        raise _Newer(f"it holds a {kind!r}")

    def _read(self, name: str) -> NDArray[Any]:
        with self._archive.open(name) as member:
            npy.read_magic(member)
            shape, _, dtype = npy.read_array_header_1_0(member)
            if member.tell() + math.prod(shape) * dtype.itemsize != self._archive.getinfo(name).file_size:
                raise ValueError(f"{name} is not the size that it declares")  # checked before it is allocated
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)

    def _build(self, name: str, stored: dict[str, Any]) -> Any:
        if name not in self._classes:
            raise _Newer(f"it holds a {name!r}")
        fields = {field.name: field for field in dataclasses.fields(self._classes[name])}
        if unknown := sorted(stored.keys() - fields.keys()):
            raise _Newer(f"its {name} has a field {unknown[0]!r}")
        values = {key: self.decode(node) for key, node in stored.items()}
        built = self._classes[name](**{key: value for key, value in values.items() if fields[key].init})
        for key, value in values.items():
            if not fields[key].init:
                object.__setattr__(built, key, value)
        return built
