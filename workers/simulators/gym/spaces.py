"""Numbers the values of a Gymnasium space, given its description as JSON. Needs no Gymnasium itself.

| "type"   | Stands for                | Other keys                                            |
| discrete | Discrete                  | size, start                                           |
| integers | MultiDiscrete/MultiBinary | shape, dtype, and `parts`: a "discrete" for each cell |
| box      | a binned Box              | shape, and `parts`: a "bins" for each cell            |
| bins     | one dimension of a Box    | size, low, high, clip                                 |
| tuple    | Tuple                     | parts                                                 |
| dict     | Dict                      | keys, parts                                           |

The parts of a space are the digits of its index, the first being the most significant.
"""

from __future__ import annotations

import math
import operator
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A value may pass its Box's bound by this share of the range, as float32 rounding makes it do.
_SLACK = 1e-5
_SEQUENCES = (tuple, list)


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
    def __init__(self, size: int, start: int = 0) -> None:
        self.size, self._start = size, start

    def index(self, value: Any) -> int:
        try:
            index = operator.index(value) - self._start
        except TypeError:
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
        return str(index + self._start)

    def decoder(self) -> Callable[[int], Any]:
        return partial(operator.add, self._start)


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


class Array(Product):
    def __init__(self, parts: Sequence[Space], shape: Sequence[int], dtype: str) -> None:
        super().__init__(parts)
        self._shape, self._dtype = tuple(shape), np.dtype(dtype)
        self._values: dict[int, NDArray[Any]] = {}

    def _numbers(self, value: Any, leading_axes: int) -> NDArray[Any]:
        try:
            array = np.asarray(value)
            if array.shape[leading_axes:] == self._shape and array.dtype.kind in "biuf":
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


def space_of(description: dict[str, Any]) -> Space:
    parts = [space_of(part) for part in description.get("parts", ())]
    match description["type"]:
        case "discrete":
            return Discrete(description["size"], description["start"])
        case "bins":
            return Bins(description["size"], description["low"], description["high"], description["clip"])
        case "integers":
            return Array(parts, description["shape"], description["dtype"])
        case "box":
            return Box(parts, description["shape"], "float64")
        case "tuple":
            return Product(parts)
        case "dict":
            return Keyed(parts, description["keys"])
    raise ValueError(f"unknown type of space {description['type']!r}")
