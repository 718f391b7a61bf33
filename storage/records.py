"""Stores a tree of plain values as a zip of one JSON document and .npy arrays.

Nothing is pickled, and no class is instantiated. In the document a list, string, finite number, boolean or null stands
for itself. Anything else is an object with one key that names its kind. Arrays and records are stored once and referred
to by number.
"""

from __future__ import annotations

import io
import json
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

DOCUMENT = "record.json"
JSON_SHARE = 32  # The document may take 1 / JSON_SHARE of the size cap, since parsing can enlarge it about that much.
MEMBER_COST = 1024  # Listing and opening a zip member takes about this many bytes of memory, however small it is.
_HEADER = re.compile(rb"\{'descr': '([<|][biuf][1248])', 'fortran_order': False, 'shape': \(([\d, ]*)\), \} *\n")


@dataclass(eq=False, repr=False)
class Record:
    """A stored object, bound to no class. Several places in a tree may share one."""

    kind: str
    fields: dict[str, Any]


class Unknown(ValueError):
    """The file may be valid, but holds something that this version does not know."""


class TooLarge(ValueError):
    """The file exceeds its size cap."""


def records_in(tree: Any, kind: str | None = None) -> list[Record]:
    """List each record of the tree once, children first, or only those of one kind. Migrations edit them in place."""
    seen: set[Record] = set()

    def walk(node: Any) -> Iterator[Record]:
        if isinstance(node, list | tuple | dict):
            for part in node.values() if isinstance(node, dict) else node:
                yield from walk(part)
        elif isinstance(node, Record) and node not in seen:
            seen.add(node)
            yield from walk(node.fields)
            yield node

    return [record for record in walk(tree) if kind in (None, record.kind)]


def pack(tree: Any, version: int, cap: int, compress: bool = False) -> bytes:
    """Serialise a tree.

    Equal trees give equal bytes, provided that their dicts have the same order and the same objects are shared.
    """
    encoder = _Encoder()
    document = {"format_version": version, "value": encoder.encode(tree), "objects": encoder.objects}
    buffer = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1 if compress else None) as archive:
        with archive.open(DOCUMENT, "w") as member:  # A member that is opened by name gets a fixed date.
            member.write(json.dumps(document, allow_nan=False, separators=(",", ":")).encode())
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, np.asarray(array, order="C"), version=(1, 0), allow_pickle=False)
        _check_size(archive, cap)
    return buffer.getvalue()


def unpack(data: bytes, newest: int, cap: int) -> tuple[Any, int]:
    """Return the tree and its format version. Damaged data raises whatever the zip and JSON readers raise."""
    if data.count(b"PK\1\2") > cap // MEMBER_COST:  # Each entry of a zip's directory begins with these bytes.
        raise TooLarge(f"it has more than {cap // MEMBER_COST:,} members")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(archive, cap)
        with archive.open(DOCUMENT) as member:
            # Without a length, `read` would decompress everything before truncating it to the declared size.
            document = json.loads(member.read(archive.getinfo(DOCUMENT).file_size))
        version = document["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError("it has no format version")
        if version > newest:
            raise Unknown(f"it has format version {version}")
        return _Decoder(archive, document["objects"]).decode(document["value"]), version


def _check_size(archive: zipfile.ZipFile, cap: int) -> None:
    """Check the members' declared sizes against the cap. That suffices, since none is read past its declared size."""
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        # The readers of other methods ignore the requested length, so their memory use has no bound.
        raise ValueError("it is compressed by a method other than deflate")
    for subject, size, most in (
        ("it", sum(member.file_size for member in members), cap),
        (f"its {DOCUMENT}", archive.getinfo(DOCUMENT).file_size, cap // JSON_SHARE),
    ):
        if size > most:
            raise TooLarge(f"{subject} unpacks to {size:,} bytes, and the limit is {most:,}")


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, dict[str, int]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):  # This comes first, because np.float64 is also a float.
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
            self._seen[id(value)] = self._store(value)
        return self._seen[id(value)]

    def _store(self, value: Any) -> dict[str, int]:
        if isinstance(value, np.ndarray) and re.fullmatch("[<|][biuf][1248]", value.dtype.str):
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, Record):
            fields = {name: self.encode(part) for name, part in value.fields.items()}
            self.objects.append({"class": value.kind, "fields": fields})
            return {"object": len(self.objects) - 1}
        raise TypeError(f"a record cannot hold this {type(value).__name__}")


class _Decoder:
    def __init__(self, archive: zipfile.ZipFile, objects: list[dict[str, Any]]) -> None:
        self._archive = archive
        self._arrays: dict[str, NDArray[Any]] = {}
        self._records: list[Record] = []
        for stored in objects:  # Each object comes after those that it refers to, so there are no cycles.
            self._records.append(Record(str(stored["class"]), self.decode({"dict": stored["fields"]})))

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(part) for part in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind, content:
            case "float", "inf" | "-inf" | "nan":
                return float(content)
            case "scalar", [str(dtype), number] if re.fullmatch(r"bool|(u?int|float)\d\d?", dtype):
                with np.errstate(over="raise"):
                    return np.array(self.decode(number), dtype).reshape(())[()]
            case "tuple", list():
                return tuple(self.decode(content))
            case "dict", dict():
                return {key: self.decode(part) for key, part in content.items()}
            case "array", int():
                if (name := f"{content}.npy") not in self._arrays:
                    self._arrays[name] = self._read(name)
                return self._arrays[name]
            case "object", int() if 0 <= content < len(self._records):
                return self._records[content]
        raise ValueError(f"it holds a malformed {kind[:40]!r}")

    def _read(self, name: str) -> NDArray[Any]:
        with self._archive.open(name) as member:
            # NumPy's own parser takes any Python literal for a header, so it is shown only those that we write.
            known = npy.read_magic(member) == (1, 0)
            header = known and _HEADER.fullmatch(member.read(int.from_bytes(member.read(2), "little")))
            if not header:
                raise ValueError(f"{name} is not an array of little-endian numbers in C order")
            size = math.prod(map(int, re.findall(rb"\d+", header[2]))) * np.dtype(header[1].decode()).itemsize
            if member.tell() + size != self._archive.getinfo(name).file_size:
                # This is checked before NumPy allocates the array.
                raise ValueError(f"{name} is not the size that it declares")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
