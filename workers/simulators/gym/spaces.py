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

# A value may pass its Box's bound by this share of the range, as float32 rounding makes it do.
_SLACK = 1e-5
_SEQUENCES = (tuple, list)
MOST_CELLS = 2**12  # in one array: an image is refused before its cells are listed


class OutsideSpace(ValueError):
    """The message says which part of the value is wrong."""


def show(value: Any) -> str:
    """A short, printable form of a value from the user's code."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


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
        self.size, self._start, self._names = size, start, names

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
        if 0 <= index < self.size:
            return index
        raise OutsideSpace(f"{show(value)} is not a whole number from {self._start} to {self._start + self.size - 1}")

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        values = np.asarray(batch)[lanes]
        if values.ndim == 1 and values.dtype.kind in "biu":
            found = values.astype(np.int64) - self._start
            if ((found >= 0) & (found < self.size)).all():
                return found
        return np.array([self.index(value) for value in values], np.int64)

    def value(self, index: int) -> int:
        return index + self._start

    def name(self, index: int) -> str:
        return self._names[index] if self._names else str(index + self._start)

    def decoder(self) -> Callable[[int], Any]:
        return partial(operator.add, self._start)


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
    """Equal bins from `low` to `high`. With `clip`, values beyond them fall into the outer bins."""

    def __init__(self, size: int, low: float, high: float, clip: bool) -> None:
        self.size, self.low, self._high, self._clip = size, low, high, clip
        self.scale = size / (high - low)
        slack = math.inf if clip else _SLACK * (high - low)
        self._least, self._most = low - slack, high + slack

    def index(self, value: Any) -> int:
        if self.low <= value < self._high:
            index = int((value - self.low) * self.scale)
            return index if index < self.size else self.size - 1
        if self._least <= value <= self._most:
            return 0 if value < self.low else self.size - 1
        if math.isnan(value):
            raise OutsideSpace("it holds a NaN")
        raise OutsideSpace(f"{value:g} is not within {self.low:g} to {self._high:g} (a range in --bins would clip it)")

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        values = np.asarray(batch, np.float64)[lanes]
        if not ((values >= self._least) & (values <= self._most)).all():
            return np.array([self.index(value) for value in values], np.int64)
        return np.minimum(np.maximum((values - self.low) * self.scale, 0), self.size - 1).astype(np.int64)

    def value(self, index: int) -> float:
        return self.low + (index + 0.5) / self.scale

    def name(self, index: int) -> str:
        low = "" if self._clip and index == 0 else f"{self.low + index / self.scale:.3g}"
        high = "" if self._clip and index == self.size - 1 else f"{self.low + (index + 1) / self.scale:.3g}"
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
            pass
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
            if (shape == self._shape or _squeezed(shape) == _squeezed(self._shape)) and array.dtype.kind in "biuf":
                return array
        except ValueError:  # ragged
            pass
        raise OutsideSpace(f"{show(value)} is not an array of numbers with shape {self._shape}")

    def _split(self, value: Any) -> Sequence[Any]:
        return self._numbers(value, 0).ravel().tolist()

    def _split_batch(self, batch: Any) -> Sequence[Any]:
        return list(self._numbers(batch, 1).reshape(len(batch), len(self._parts)).T)

    def value(self, index: int) -> NDArray[Any]:
        if index not in self._values:
            self._values[index] = np.array(super().value(index), self._dtype).reshape(self._shape)
        return self._values[index].copy()  # the environment may change it in place

    def name(self, index: int) -> str:
        return f"[{', '.join(self._names(index))}]"


class Integers(Array):
    def index(self, value: Any) -> int:
        try:
            return super().index(value)
        except OutsideSpace as error:
            cure = " (this Box held only whole numbers when it was tried; other numbers need --bins)"
            raise OutsideSpace(f"{error}{cure * (self._dtype.kind == 'f')}") from None

    def encoder(self) -> Callable[[Any], int]:
        """Remembers each array that it has checked."""
        known: dict[tuple[Any, ...], int] = {}
        careful, vector = self.index, np.ndarray

        def encode(value: Any) -> int:
            if type(value) is not vector:
                return careful(value)
            key = value.tobytes(), value.dtype, value.shape
            if (index := known.get(key)) is None:
                index = known[key] = careful(value)
            return index

        return encode


class Hot(Integers):
    """One-hot vectors, or `most` of them end to end. Numbered by how many 1s there are, and then by their places."""

    def __init__(self, shape: Sequence[int], dtype: str, most: int) -> None:
        self._cells = math.prod(shape)
        if not 0 < most <= self._cells <= MOST_CELLS:
            raise ValueError(f"{most} of {self._cells} cells cannot be hot")
        super().__init__((), shape, dtype)
        *self._firsts, self.size = accumulate((math.comb(self._cells, ones) for ones in range(most + 1)), initial=0)

    def index(self, value: Any) -> int:
        cells = self._numbers(value, 0).ravel()
        places = np.flatnonzero(cells).tolist()
        if len(places) >= len(self._firsts) or (cells[places] != 1).any():
            seen = f"0s with at most {len(self._firsts) - 1} of them set to 1"
            raise OutsideSpace(f"this Box held only {seen} when it was tried; other values need --bins")
        return self._firsts[len(places)] + sum(math.comb(place, rank) for rank, place in enumerate(places, 1))

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> NDArray[np.int64]:
        return np.array([self.index(value) for value in np.asarray(batch)[lanes]], np.int64)

    def value(self, index: int) -> NDArray[Any]:
        cells, ones = np.zeros(self._cells, self._dtype), bisect_right(self._firsts, index) - 1
        index -= self._firsts[ones]
        for place in reversed(range(self._cells)):
            if ones and math.comb(place, ones) <= index:
                cells[place], index, ones = 1, index - math.comb(place, ones), ones - 1
        return cells.reshape(self._shape)

    def name(self, index: int) -> str:
        return f"hot {' '.join(map(str, np.flatnonzero(self.value(index)))) or 'none'}"


class Box(Array):
    def encoder(self) -> Callable[[Any], int]:
        """Skips `index`'s calls and checks for the usual value: a float vector inside all its ranges."""
        parts = [part for part in self._parts if isinstance(part, Bins)]
        if self._shape != (len(parts),):
            return self.index
        digits = [(cell, part.size, part.low, part.scale, part.index) for cell, part in enumerate(parts)]
        shape, careful, vector, floor = self._shape, self.index, np.ndarray, math.floor

        def encode(value: Any) -> int:
            if type(value) is not vector or value.shape != shape or value.dtype.kind != "f":
                return careful(value)
            index, numbers = 0, value.tolist()
            for cell, size, low, scale, part_index in digits:
                place = (numbers[cell] - low) * scale
                index = index * size + (floor(place) if 0.0 <= place < size else part_index(numbers[cell]))
            return index

        return encode


def space_of(description: dict[str, Any], numpy: bool = False) -> Space:
    """With `numpy`, a Discrete's values are NumPy's integers, not Python's."""
    parts = [space_of(part, numpy) for part in description.get("parts", ())]
    match description["type"]:
        case "discrete":
            return (NumpyDiscrete if numpy else Discrete)(
                description["size"], description["start"], description.get("names", ())
            )
        case "bins":
            return Bins(description["size"], description["low"], description["high"], description["clip"])
        case "integers":
            return Integers(parts, description["shape"], description["dtype"])
        case "hot":
            return Hot(description["shape"], description["dtype"], description["most"])
        case "ignored":
            return Ignored()
        case "box":
            return Box(parts, description["shape"], "float64")
        case "tuple":
            return Product(parts)
        case "dict":
            return Keyed(parts, description["keys"])
    raise ValueError(f"unknown type of space {description['type']!r}")
