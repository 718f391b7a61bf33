"""The notation that schemas are written in, and the check of a tree against one.

| A schema                    | Allows                                                                     |
| None, bool, int, float, str | that type. An int has 64 bits, and a float may be given as an int          |
| Whole(1, 9), Real(0, 1)     | a number in that closed range. A Real is finite                            |
| {"a", "b"}                  | one of these strings                                                       |
| [S], (S, T)                 | a list of any length; a tuple of these two                                 |
| {str: S}                    | a dict with any keys                                                       |
| {"a": S, "b?": T}           | a dict with the key "a", perhaps "b", and any others                       |
| Kind("Name", {...})         | a record of that stored name, with such fields and no others               |
| Either(S, T), Maybe(S)      | the first of these whose outermost type fits; S or None                    |
| Array("int64", "n m")       | an array of that dtype, whose axes have these named lengths                |
| PLAIN                       | anything without arrays or records                                         |

Fields are checked in the schema's order. A dimension takes its length from its first use, and keeps it within that
record. "tree.nodes" is the dimension "nodes" of the record in the earlier field "tree". Dimensions that the caller
gives, or that a kind `shares`, hold throughout the file.
"""

from __future__ import annotations

import math
import reprlib
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage.records import Record, Unknown

Sizes = dict[str, int]
# A rule takes a record's fields and dimensions, and yields a message for each fault.
Rule = Callable[[dict[str, Any], Sizes], Iterator[str]]

PLAIN = object()
MAX_DEPTH = 40  # A plain value may be nested this deep, so that code which walks it cannot overflow the stack.


@dataclass(frozen=True)
class Real:
    low: float = -sys.float_info.max
    high: float = sys.float_info.max


@dataclass(frozen=True)
class Whole:
    low: int = 0
    high: int = 2**63 - 1


@dataclass(frozen=True)
class Array:
    dtypes: str  # The allowed dtypes are separated by spaces.
    axes: str  # Each axis is a dimension's name, a number, or _ for any length. They are separated by spaces.
    below: str | None = None  # If this is given, the values must be valid indices into that dimension.
    within: Real | None = None


@dataclass(frozen=True)
class Kind:
    name: str
    fields: dict[str, Any]
    rule: Rule | None = None  # This checks what types cannot express. It runs after the fields have passed.
    shares: Callable[[dict[str, Any]], Sizes] | None = None


class Either:
    def __init__(self, *options: Any) -> None:
        self.options = options


class Maybe(Either):
    def __init__(self, *options: Any) -> None:
        super().__init__(*options, None)


class Mismatch(ValueError):
    path = ""  # The path from the root to the value is filled in as the error propagates.

    def __str__(self) -> str:
        return f"{self.path.lstrip('.') or 'it'} {self.args[0]}"


def check(schema: Any, tree: Any, sizes: Mapping[str, int] | None = None) -> None:
    """Check a tree against a schema. Raises Mismatch, or Unknown for a record's field that the schema lacks."""
    checker = _Checker(dict(sizes or {}))
    checker.check(schema, tree, {})


class _Checker:
    def __init__(self, shared: Sizes) -> None:
        self._shared = shared
        # This cache ensures that a shared record is checked only once against each kind.
        self._passed: dict[tuple[int, Record], Sizes] = {}

    def check(self, schema: Any, value: Any, sizes: Sizes) -> Sizes:
        """Check one value, given the enclosing record's `sizes`. If the value is a record, return its own sizes."""
        if not _fits(schema, value):
            raise Mismatch(f"is {_show(value)}, but must be {_describe(schema)}")
        match schema:
            case Either():
                return self.check(next(each for each in schema.options if _fits(each, value)), value, sizes)
            case Kind():
                if (id(schema), value) not in self._passed:
                    self._passed[id(schema), value] = self._check_record(schema, value.fields)
                return self._passed[id(schema), value]
            case Array():
                self._check_array(schema, value, sizes)
            case list() | tuple():
                for i, part in enumerate(value):
                    self._check_part(i, schema[i if isinstance(schema, tuple) else 0], part, sizes)
            case dict():
                self._check_fields(schema, value, sizes)
            case _ if schema is PLAIN:
                _check_plain(value, MAX_DEPTH)
        return {}

    def _check_part(self, key: int | str, schema: Any, value: Any, sizes: Sizes) -> Sizes:
        try:
            return self.check(schema, value, sizes)
        except Mismatch as error:
            error.path = (f".{key}" if isinstance(key, str) and key.isidentifier() else f"[{key!r:.40}]") + error.path
            raise

    def _check_fields(self, schema: dict[Any, Any], fields: dict[str, Any], sizes: Sizes) -> None:
        if str in schema:
            for name, value in fields.items():
                self._check_part(name, schema[str], value, sizes)
            return
        for key, part in schema.items():
            if (name := key.removesuffix("?")) in fields:
                inner = self._check_part(name, part, fields[name], sizes)
                sizes.update({f"{name}.{dimension}": length for dimension, length in inner.items()})
            elif name == key:
                raise Mismatch(f"lacks {name!r}")

    def _check_record(self, kind: Kind, fields: dict[str, Any]) -> Sizes:
        if unknown := [name for name in fields if name.endswith("?") or not kind.fields.keys() & {name, f"{name}?"}]:
            raise Unknown(f"its {kind.name} has a field {unknown[0]!r:.40}")
        sizes: Sizes = {}
        self._check_fields(kind.fields, fields, sizes)
        for name, length in (kind.shares(fields) if kind.shares else {}).items():
            if self._shared.setdefault(name, length) != length:
                raise Mismatch(f"has {name} = {length}, but the problem has {self._shared[name]}")
        for complaint in kind.rule(fields, self._shared | sizes) if kind.rule else ():
            raise Mismatch(complaint)
        return sizes

    def _length(self, name: str, sizes: Sizes) -> int | None:
        if "." in name:
            # A dotted name must already be known. Otherwise a misspelt one would pass as a new dimension.
            return sizes[name]
        return int(name) if name.isdigit() else self._shared.get(name, sizes.get(name))

    def _check_array(self, schema: Array, array: Any, sizes: Sizes) -> None:
        for name, length in zip(schema.axes.split(), array.shape, strict=True):
            if name == "_":
                continue
            if (wanted := self._length(name, sizes)) is None:
                sizes[name] = length
            elif length != wanted:
                raise Mismatch(f"has shape {array.shape}, but its axis {name!r} must have length {wanted}")
        if schema.below:
            _check_range(array, 0, (self._shared | sizes)[schema.below] - 1)
        if schema.within:
            _check_range(array, schema.within.low, schema.within.high)


def _check_range(array: Any, low: float, high: float) -> None:
    for extreme in (array.min().item(), array.max().item()) if array.size else ():  # Python's numbers never overflow.
        if not low <= extreme <= high:
            raise Mismatch(f"holds {extreme}, but each value must be {_describe(Real(low, high))}")


def _check_plain(value: Any, depth: int) -> None:
    if isinstance(value, list | tuple | dict):
        if not depth:
            raise Mismatch(f"is nested more than {MAX_DEPTH} deep")
        for part in value.values() if isinstance(value, dict) else value:
            _check_plain(part, depth - 1)
    elif isinstance(value, Record | np.ndarray):
        raise Mismatch(f"holds {_show(value)}, but must be plain data")


def _fits(schema: Any, value: Any) -> bool:
    """Check only the value's outermost type, and not its contents."""
    match schema:
        case Either():
            return any(_fits(option, value) for option in schema.options)
        case Kind():
            return isinstance(value, Record) and value.kind == schema.name
        case Array():
            if not isinstance(value, np.ndarray) or not value.dtype.isnative:
                return False
            return value.dtype.name in schema.dtypes.split() and value.ndim == len(schema.axes.split())
        case Whole():  # Narrow NumPy integers are refused, because their products would overflow.
            return type(value) in (int, np.int64) and schema.low <= value <= schema.high
        case Real():
            return _fits(float, value) and math.isfinite(value) and schema.low <= float(value) <= schema.high
        case set():
            return isinstance(value, str) and value in schema
        case tuple():
            return isinstance(value, tuple) and len(value) == len(schema)
        case list() | dict() | None:
            return isinstance(value, type(schema))
    if schema is int:
        return isinstance(value, np.integer) or (type(value) is int and -(2**63) <= value < 2**63)
    if schema is float:
        return isinstance(value, float | np.floating) or _fits(int, value)
    return schema is PLAIN or isinstance(value, (bool, np.bool_) if schema is bool else schema)


def _describe(schema: Any) -> str:
    match schema:
        case Either():
            return " or ".join(map(_describe, schema.options))
        case Kind():
            return f"a {schema.name}"
        case Array():
            return f"an array [{', '.join(schema.axes.split())}] of {' or '.join(schema.dtypes.split())}"
        case Whole():
            return f"a whole number from {schema.low} " + ("up" if schema.high == Whole.high else f"to {schema.high}")
        case Real():
            limits = f" from {schema.low} " + ("up" if schema.high == Real.high else f"to {schema.high}")
            return "a finite number" if schema == Real() else f"a number{limits}"
        case set():
            return " or ".join(map(repr, sorted(schema)))
        case list() | tuple() | dict():
            return f"a {type(schema).__name__}"
    return {None: "null", bool: "true or false", int: "a whole number", float: "a number", str: "a string"}[schema]


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array {list(value.shape)} of {value.dtype}"
    if isinstance(value, Record):
        return f"a {value.kind!r:.40}"
    return f"a {type(value).__name__}" if isinstance(value, list | tuple | dict) else reprlib.repr(value)
