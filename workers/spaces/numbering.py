"""Numbers the values of a Gymnasium space, given its description as JSON. Needs no Gymnasium itself.

| "type"   | Stands for                | Other keys                                            |
| discrete | Discrete                  | size, start, and perhaps the values' `names`          |
| integers | an array of whole numbers | shape, dtype, and `parts`: a "discrete" for each cell |
| hot      | a Box of 0s with a few 1s | shape, dtype, and `most`: how many 1s there can be    |
| box      | a binned Box              | shape, and `parts`: a "bins" for each cell            |
| bins     | one dimension of a Box    | size, low, high, clip                                 |
| tuple    | Tuple                     | parts                                                 |
| dict     | Dict                      | keys, parts                                           |
| ignored  | a part that is left out   |                                                       |

The parts of a space are the digits of its index, the first being the most significant.

A "discrete", "bins" or "hot" with `"missing": true` has one more index, its last, for "no reading". Without it, a
missing reading shares the index 0. Any other reading that has no index of its own gets that of the nearest one.
"""

from __future__ import annotations

import math
import operator
import reprlib
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.readings import FLOAT32_MAX
from workers.spaces import strays

# A value may pass its Box's bound by this share of the range, as float32 rounding makes it do.
_SLACK = 1e-5
_SEQUENCES = (tuple, list)
_MOST_REMEMBERED = 2**20  # arrays whose index an encoder keeps
MOST_CELLS = 2**12  # in one array: an image is refused before its cells are listed


class OutsideSpace(ValueError):
    """The message says which part of the value is wrong."""


def show(value: Any) -> str:
    """A short, printable form of a value from the user's code."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def is_missing(value: Any) -> bool:
    """Whether it is None or NaN, either of which can stand for a whole array, tuple or dict."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))


def numbers_in(value: Any, cells: int) -> NDArray[np.float64]:
    """[cells], with NaN for each reading that is missing. Raises ValueError if it holds anything else."""
    if is_missing(value):
        return np.full(cells, np.nan)
    array = np.asarray(value)
    if array.dtype.kind == "O":
        array = np.array([_number(item) for item in array.ravel()])
    if array.size != cells or array.dtype.kind not in "biuf":
        raise ValueError(f"{show(value)} is not {cells} numbers")
    return array.astype(np.float64).ravel()


def _number(item: Any) -> float:
    item = item.value if isinstance(item, Enum) else item
    if isinstance(item, str | bytes) or not (item is None or hasattr(item, "__float__")):
        raise ValueError(f"{show(item)} is not a number")
    try:
        return math.nan if item is None else float(item)
    except OverflowError:
        return math.inf if item > 0 else -math.inf


def _in_lanes(batch: Any, lanes: NDArray[np.intp]) -> NDArray[Any]:
    return np.full(len(lanes), np.nan) if is_missing(batch) else np.asarray(batch)[lanes]


class Space(ABC):
    size: int

    @abstractmethod
    def index(self, value: Any) -> int:
        """Raises OutsideSpace."""

    @abstractmethod
    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        """`index` for some lanes of a vector environment's batch. Returns [lanes]."""

    @abstractmethod
    def value(self, index: int) -> Any:
        """A new native value. For a bin, its middle."""

    @abstractmethod
    def name(self, index: int) -> str: ...

    def encoder(self) -> Callable[[Any], int]:
        """The quickest equal of `index`, for a loop over steps."""
        return self.index

    def decoder(self) -> Callable[[int], Any]:
        """The quickest equal of `value`."""
        return self.value


class Discrete(Space):
    def __init__(self, size: int, start: int = 0, names: Sequence[str] = ()) -> None:
        self.size, self._values, self._start, self._names = size, size, start, names

    def index(self, value: Any) -> int:
        try:
            index = operator.index(value) - self._start
        except TypeError:
            if isinstance(value, np.ndarray) and value.size == 1:
                return self.index(value.item())
            if isinstance(value, _SEQUENCES) and len(value) == 1:
                return self.index(value[0])
            if isinstance(value, Enum):
                return self.index(value.value)
            whole = isinstance(value, float | np.floating | np.bool_) and float(value).is_integer()
            index = int(value) - self._start if whole else -1
        return index if 0 <= index < self._values else self._unusual(value)

    @property
    def _expected(self) -> str:
        return f"a whole number from {self._start} to {self._start + self._values - 1}"

    def _unusual(self, value: Any) -> int:
        raise OutsideSpace(f"{show(value)} is not {self._expected}")

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        values = _in_lanes(batch, lanes)
        if values.ndim == 1 and values.dtype.kind in "biu":
            found = values.astype(np.int64) - self._start
            if ((found >= 0) & (found < self._values)).all():
                return found
        return np.array([self.index(value) for value in values], np.int64)

    def value(self, index: int) -> int:
        return index + self._start

    def name(self, index: int) -> str:
        return self._names[index] if self._names else str(index + self._start)

    def decoder(self) -> Callable[[int], Any]:
        return partial(operator.add, self._start)


class DiscreteReading(Discrete):
    """A part of an observation, which may be missing or infinite. If `lenient`, it may be any other number too."""

    def __init__(self, description: dict[str, Any], lenient: bool, part: str) -> None:
        super().__init__(description["size"], description["start"], description.get("names", ()))
        self.size += bool(description.get("missing"))
        self._lenient, self._part = lenient, part

    def _unusual(self, value: Any) -> int:
        try:
            number = numbers_in(value, 1).item()
        except (TypeError, ValueError):
            return super()._unusual(value)
        if math.isnan(number):
            return self._values % self.size
        if abs(number) <= FLOAT32_MAX:
            if not self._lenient:
                return super()._unusual(value)
            strays.note(self._part, f"{number:g}", self._expected)
        return int(min(max(number - self._start + 0.5, 0), self._values - 1))

    def name(self, index: int) -> str:
        return "missing" if index == self._values else super().name(index)


class NumpyDiscrete(Discrete):
    """Its values are NumPy's integers, as a Discrete space's own samples are."""

    def value(self, index: int) -> Any:
        return np.int64(index + self._start)

    def decoder(self) -> Callable[[int], Any]:
        return list(np.arange(self.size, dtype=np.int64) + self._start).__getitem__


class Ignored(Space):
    size = 1

    def index(self, value: Any) -> int:
        return 0

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        return np.zeros(len(lanes), np.int64)

    def value(self, index: int) -> str:
        return ""

    def name(self, index: int) -> str:
        return "any"


class Bins(Space):
    """Equal bins from `low` to `high`. Values beyond them fall into the outer bins, which only `clip` expects."""

    def __init__(self, description: dict[str, Any], part: str) -> None:
        self.bins, self.low, self._high, self._clip = (description[key] for key in ("size", "low", "high", "clip"))
        self.size, self._part = self.bins + bool(description.get("missing")), part
        self.scale = self.bins / (self._high - self.low)
        slack = math.inf if self._clip else _SLACK * (self._high - self.low)
        self._least, self._most = self.low - slack, self._high + slack

    def index(self, value: Any) -> int:
        if self.low <= value < self._high:
            index = int((value - self.low) * self.scale)
            return index if index < self.bins else self.bins - 1
        if math.isnan(value):
            return self.bins % self.size
        if not self._least <= value <= self._most and abs(value) <= FLOAT32_MAX:
            strays.note(self._part, f"{value:g}", f"within {self.low:g} to {self._high:g}")
        return 0 if value < self.low else self.bins - 1

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        values = _in_lanes(batch, lanes).astype(np.float64, copy=False)
        if not ((values >= self._least) & (values <= self._most)).all():
            return np.array([self.index(value) for value in values], np.int64)
        with np.errstate(over="ignore"):
            return np.minimum(np.maximum((values - self.low) * self.scale, 0), self.bins - 1).astype(np.int64)

    def value(self, index: int) -> float:
        return self.low + (index + 0.5) / self.scale

    def name(self, index: int) -> str:
        if index == self.bins:
            return "missing"
        low = "" if self._clip and index == 0 else f"{self.low + index / self.scale:.3g}"
        high = "" if self._clip and index == self.bins - 1 else f"{self.low + (index + 1) / self.scale:.3g}"
        return f"{low}..{high}" if low or high else "any"


class Product(Space):
    """A Tuple, and the base of the other spaces with parts."""

    def __init__(self, parts: Sequence[Space]) -> None:
        self._parts, self.size = parts, math.prod(part.size for part in parts)
        self._digits = [(part.size, part.index) for part in parts]

    def _split(self, value: Any) -> Sequence[Any]:
        """One value for each part."""
        items = value.tolist() if type(value) is np.ndarray else value
        if isinstance(items, _SEQUENCES) and len(items) == len(self._parts):
            return items
        if is_missing(value):
            return [None] * len(self._parts)
        raise OutsideSpace(f"{show(value)} is not a tuple of {len(self._parts)}")

    def _split_batch(self, batch: Any) -> Sequence[Any]:
        return self._split(batch)

    def _unravel(self, index: int) -> list[tuple[Space, int]]:
        digits = []
        for part in reversed(self._parts):
            index, digit = divmod(index, part.size)
            digits.append((part, digit))
        return digits[::-1]

    def index(self, value: Any) -> int:
        index = 0
        for (size, digit), item in zip(self._digits, self._split(value)):  # noqa: B905 (a keyword slows each step)
            index = index * size + digit(item)
        return index

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        found = np.zeros(len(lanes), np.int64)
        for part, items in zip(self._parts, self._split_batch(batch), strict=True):
            found = found * part.size + part.indices(items, lanes)
        return found

    def value(self, index: int) -> Any:
        return tuple(part.value(digit) for part, digit in self._unravel(index))

    def _names(self, index: int) -> list[str]:
        return [part.name(digit) for part, digit in self._unravel(index)]

    def name(self, index: int) -> str:
        return f"({', '.join(self._names(index))})"


class Keyed(Product):
    def __init__(self, parts: Sequence[Space], keys: Sequence[Any]) -> None:
        super().__init__(parts)
        self._keys = keys

    def _split(self, value: Any) -> Sequence[Any]:
        try:
            if len(value) == len(self._keys):
                return [value[key] for key in self._keys]
        except (LookupError, TypeError):
            if is_missing(value):
                return [None] * len(self._keys)
        raise OutsideSpace(f"{show(value)} is not a dict with the keys {show(self._keys)}")

    def value(self, index: int) -> dict[Any, Any]:
        return dict(zip(self._keys, super().value(index), strict=True))

    def name(self, index: int) -> str:
        return "{" + ", ".join(f"{key}: {name}" for key, name in zip(self._keys, self._names(index), strict=True)) + "}"


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


class Array(Product):
    def __init__(self, parts: Sequence[Space], shape: Sequence[int], dtype: str) -> None:
        super().__init__(parts)
        self._shape, self._dtype = tuple(shape), np.dtype(dtype)
        self._values: dict[int, NDArray[Any]] = {}

    def _numbers(self, value: Any, leading_axes: int) -> NDArray[Any]:
        try:
            array = np.asarray(value)
            shape = array.shape[leading_axes:]
            fits = shape == self._shape or _squeezed(shape) == _squeezed(self._shape)
            if fits and array.dtype.kind in "biuf":
                return array
            if fits:
                return numbers_in(array, array.size).reshape(array.shape)
            if not leading_axes and is_missing(value):
                return np.full(self._shape, np.nan)
        except (TypeError, ValueError):  # It is ragged, or holds something other than numbers.
            pass
        raise OutsideSpace(f"{show(value)} is not an array of numbers with shape {self._shape}")

    def _split(self, value: Any) -> Sequence[Any]:
        return self._numbers(value, 0).ravel().tolist()

    def _split_batch(self, batch: Any) -> Sequence[Any]:
        if is_missing(batch):
            return [None] * len(self._parts)
        return list(self._numbers(batch, 1).reshape(len(batch), len(self._parts)).T)

    def value(self, index: int) -> NDArray[Any]:
        if index not in self._values:
            self._values[index] = np.array(super().value(index), self._dtype).reshape(self._shape)
        return self._values[index].copy()  # the environment may change it in place

    def name(self, index: int) -> str:
        return f"[{', '.join(self._names(index))}]"


class Integers(Array):
    def encoder(self) -> Callable[[Any], int]:
        """Remembers each array that it has checked."""
        known: dict[tuple[Any, ...], int] = {}
        careful, vector = self.index, np.ndarray

        def encode(value: Any) -> int:
            if type(value) is not vector or value.dtype.hasobject:
                return careful(value)
            key = value.tobytes(), value.dtype, value.shape
            if (index := known.get(key)) is None:
                index = careful(value)
                if len(known) < _MOST_REMEMBERED:
                    known[key] = index
            return index

        return encode


class Hot(Integers):
    """One-hot vectors, or `most` of them end to end. Numbered by how many 1s there are, and then by their places."""

    def __init__(self, description: dict[str, Any], part: str) -> None:
        shape, dtype, most = description["shape"], description["dtype"], description["most"]
        self._cells, self._most, self._part = math.prod(shape), most, part
        if not 0 < most <= self._cells <= MOST_CELLS:
            raise ValueError(f"{most} of {self._cells} cells cannot be hot")
        super().__init__((), shape, dtype)
        counts = (math.comb(self._cells, ones) for ones in range(most + 1))
        *self._firsts, self._patterns = accumulate(counts, initial=0)
        self.size = self._patterns + bool(description.get("missing"))

    def index(self, value: Any) -> int:
        cells = self._numbers(value, 0).ravel()
        places = np.flatnonzero(cells).tolist()
        if len(places) > self._most or (cells[places] != 1).any():
            if np.isnan(cells := cells.astype(float)).any() and not (cells > 0.5).any():
                return self._patterns % self.size
            if np.isfinite(cells).all():
                strays.note(self._part, show(value), f"all 0s with at most {self._most} of them set to 1")
            places = sorted(int(at) for at in np.argsort(-cells, kind="stable")[: self._most] if cells[at] > 0.5)
        return self._firsts[len(places)] + sum(math.comb(place, rank) for rank, place in enumerate(places, 1))

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        return np.array([self.index(value) for value in _in_lanes(batch, lanes)], np.int64)

    def value(self, index: int) -> NDArray[Any]:
        cells, ones = np.zeros(self._cells, self._dtype), bisect_right(self._firsts, index) - 1
        index -= self._firsts[ones]
        for place in reversed(range(self._cells)):
            if ones and math.comb(place, ones) <= index:
                cells[place], index, ones = 1, index - math.comb(place, ones), ones - 1
        return cells.reshape(self._shape)

    def name(self, index: int) -> str:
        if index == self._patterns:
            return "missing"
        return f"hot {' '.join(map(str, np.flatnonzero(self.value(index)))) or 'none'}"


class Box(Array):
    def encoder(self) -> Callable[[Any], int]:
        """Skips `index`'s calls and checks for the usual value: a float vector inside all its ranges."""
        parts = [part for part in self._parts if isinstance(part, Bins)]
        if self._shape != (len(parts),):
            return self.index
        digits = [(cell, part.size, part.bins, part.low, part.scale, part.index) for cell, part in enumerate(parts)]
        shape, careful, vector, floor = self._shape, self.index, np.ndarray, math.floor

        def encode(value: Any) -> int:
            if type(value) is not vector or value.shape != shape or value.dtype.kind != "f":
                return careful(value)
            index, numbers = 0, value.tolist()
            for cell, size, bins, low, scale, part_index in digits:
                place = (numbers[cell] - low) * scale
                index = index * size + (floor(place) if 0.0 <= place < bins else part_index(numbers[cell]))
            return index

        return encode


def part_name(path: Sequence[Any]) -> str:
    """What the part of an observation that these keys lead to is called."""
    keys = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in path)
    return keys[1:] if path and isinstance(path[0], str) else f"observation{keys}"


def observations_of(vocabulary: dict[str, Any]) -> Space:
    """The exact numbering of a simulator's observations."""
    return space_of(vocabulary["observations"], lenient=vocabulary.get("lenient", False))


def space_of(
    description: dict[str, Any], numpy: bool = False, lenient: bool = False, path: tuple[Any, ...] = ()
) -> Space:
    """With `numpy`, a Discrete's values are NumPy's integers, not Python's.

    With `lenient`, a Discrete takes numbers outside its range, as a Box of floats always does. `path` names the space.
    """
    inner = description.get("parts", ())
    lenient = lenient or description["type"] == "box" or description.get("dtype", "").startswith("float")
    alone = "shape" in description and len(inner) == 1
    keys = zip(description.get("keys", range(len(inner))), inner, strict=True)
    parts = [space_of(part, numpy, lenient, path if alone else (*path, key)) for key, part in keys]
    match description["type"]:
        case "discrete" if numpy:
            return NumpyDiscrete(description["size"], description["start"], description.get("names", ()))
        case "discrete":
            return DiscreteReading(description, lenient, part_name(path))
        case "bins":
            return Bins(description, part_name(path))
        case "integers":
            return Integers(parts, description["shape"], description["dtype"])
        case "hot":
            return Hot(description, part_name(path))
        case "ignored":
            return Ignored()
        case "box":
            return Box(parts, description["shape"], "float64")
        case "tuple":
            return Product(parts)
        case "dict":
            return Keyed(parts, description["keys"])
    raise ValueError(f"unknown type of space {description['type']!r}")
