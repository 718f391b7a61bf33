"""The `Space` interface, and the spaces that have no parts. `workers.spaces.numbering` builds them."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.readings import FLOAT32_MAX
from workers.arrays import Ints
from workers.spaces import strays
from workers.spaces.values import OutsideSpace, is_missing, numbers_in, show

# A value may pass its Box's bound by this share of the range, as float32 rounding makes it do.
_SLACK = 1e-5
SEQUENCES = (tuple, list)


def in_lanes(batch: Any, lanes: NDArray[np.intp]) -> NDArray[Any]:
    """Select some lanes of a vector environment's batch. A batch that is missing gives NaN in each."""
    return np.full(len(lanes), np.nan) if is_missing(batch) else np.asarray(batch)[lanes]


class Space(ABC):
    """Numbers the values of a space from 0 to `size` - 1."""

    size: int

    @abstractmethod
    def index(self, value: Any) -> int:
        """Return the value's index. Raises OutsideSpace if it has none."""

    @abstractmethod
    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        """`index` for some lanes of a vector environment's batch. Returns [lanes]."""

    @abstractmethod
    def value(self, index: int) -> Any:
        """Return a new value with this index, in the environment's own form. For a bin, that is its midpoint."""

    @abstractmethod
    def name(self, index: int) -> str: ...

    def encoder(self) -> Callable[[Any], int]:
        """Return the fastest function that does what `index` does, for use in a loop over steps."""
        return self.index

    def decoder(self) -> Callable[[int], Any]:
        """Return the fastest function that does what `value` does."""
        return self.value


class Discrete(Space):
    def __init__(self, size: int, start: int = 0, names: Sequence[str] = ()) -> None:
        self.size, self._value_count, self._start, self._names = size, size, start, names

    def index(self, value: Any) -> int:
        try:
            index = operator.index(value) - self._start
        except TypeError:
            if isinstance(value, np.ndarray) and value.size == 1:
                return self.index(value.item())
            if isinstance(value, SEQUENCES) and len(value) == 1:
                return self.index(value[0])
            if isinstance(value, Enum):
                return self.index(value.value)
            whole = isinstance(value, float | np.floating | np.bool_) and float(value).is_integer()
            index = int(value) - self._start if whole else -1
        return index if 0 <= index < self._value_count else self._index_outside_range(value)

    @property
    def _expected(self) -> str:
        return f"a whole number from {self._start} to {self._start + self._value_count - 1}"

    def _index_outside_range(self, value: Any) -> int:
        raise OutsideSpace(f"{show(value)} is not {self._expected}")

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        values = in_lanes(batch, lanes)
        if values.ndim == 1 and values.dtype.kind in "biu":
            found = values.astype(np.int64) - self._start
            if ((found >= 0) & (found < self._value_count)).all():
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

    def _index_outside_range(self, value: Any) -> int:
        try:
            number = numbers_in(value, 1).item()
        except (TypeError, ValueError):
            return super()._index_outside_range(value)
        if math.isnan(number):
            return self._value_count % self.size  # This is the index for "missing" if there is one, and otherwise 0.
        if abs(number) <= FLOAT32_MAX:
            if not self._lenient:
                return super()._index_outside_range(value)
            strays.note(self._part, f"{number:g}", self._expected)
        return int(min(max(number - self._start + 0.5, 0), self._value_count - 1))

    def name(self, index: int) -> str:
        return "missing" if index == self._value_count else super().name(index)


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

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        return np.zeros(len(lanes), np.int64)

    def value(self, index: int) -> str:
        return ""

    def name(self, index: int) -> str:
        return "any"


class Bins(Space):
    """Equal bins from `low` to `high`.

    A value outside that range goes to the nearest bin. Unless `clip` is set, the run then warns of it.
    """

    def __init__(self, description: dict[str, Any], part: str) -> None:
        self.bins, self.low, self._high, self._clip = (description[key] for key in ("size", "low", "high", "clip"))
        self.size, self._part = self.bins + bool(description.get("missing")), part
        self.scale = self.bins / (self._high - self.low)
        slack = math.inf if self._clip else _SLACK * (self._high - self.low)
        self._lowest_expected, self._highest_expected = self.low - slack, self._high + slack

    def index(self, value: Any) -> int:
        if self.low <= value < self._high:
            index = int((value - self.low) * self.scale)
            return index if index < self.bins else self.bins - 1
        if math.isnan(value):
            return self.bins % self.size  # This is the index for "missing" if there is one, and otherwise 0.
        if not self._lowest_expected <= value <= self._highest_expected and abs(value) <= FLOAT32_MAX:
            strays.note(self._part, f"{value:g}", f"within {self.low:g} to {self._high:g}")
        return 0 if value < self.low else self.bins - 1

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        values = in_lanes(batch, lanes).astype(np.float64, copy=False)
        if not ((values >= self._lowest_expected) & (values <= self._highest_expected)).all():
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
