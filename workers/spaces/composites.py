"""The spaces that have parts: tuples, dicts and arrays. `workers.spaces.numbering` builds them."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints
from workers.spaces import strays
from workers.spaces.scalars import SEQUENCES, Bins, Space, in_lanes
from workers.spaces.values import OutsideSpace, is_missing, numbers_in, show

_MAX_CACHED_INDICES = 2**20  # An encoder caches the indices of at most this many arrays, to bound its memory.
MAX_CELLS = 2**12  # An array may have at most this many cells, so that an image is refused before they are listed.


class Product(Space):
    """A Tuple, and the base of the other spaces with parts. The parts are the digits of a mixed-radix index."""

    def __init__(self, parts: Sequence[Space]) -> None:
        self._parts, self.size = parts, math.prod(part.size for part in parts)
        self._digits = [(part.size, part.index) for part in parts]

    def _split(self, value: Any) -> Sequence[Any]:
        """Split a value into one value for each part."""
        items = value.tolist() if type(value) is np.ndarray else value
        if isinstance(items, SEQUENCES) and len(items) == len(self._parts):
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

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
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
    """A Dict, whose parts are in the order of `keys`."""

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
    """An array of a fixed shape, each of whose cells is a part."""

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
        return self._values[index].copy()  # The environment may change it in place.

    def name(self, index: int) -> str:
        return f"[{', '.join(self._names(index))}]"


class Integers(Array):
    def encoder(self) -> Callable[[Any], int]:
        """The encoder caches the index of each array that it has checked."""
        known: dict[tuple[Any, ...], int] = {}
        checked_index, ndarray = self.index, np.ndarray

        def encode(value: Any) -> int:
            if type(value) is not ndarray or value.dtype.hasobject:
                return checked_index(value)
            key = value.tobytes(), value.dtype, value.shape
            if (index := known.get(key)) is None:
                index = checked_index(value)
                if len(known) < _MAX_CACHED_INDICES:
                    known[key] = index
            return index

        return encode


class Hot(Integers):
    """Binary arrays with at most `most` 1s, such as one-hot vectors laid end to end.

    They are ordered by how many 1s they have, and then by the places of those, in the combinatorial number system.
    """

    def __init__(self, description: dict[str, Any], part: str) -> None:
        shape, dtype, most = description["shape"], description["dtype"], description["most"]
        self._cells, self._most, self._part = math.prod(shape), most, part
        if not 0 < most <= self._cells <= MAX_CELLS:
            raise ValueError(f"{most} of {self._cells} cells cannot be hot")
        super().__init__((), shape, dtype)
        counts = (math.comb(self._cells, ones) for ones in range(most + 1))
        *self._first_indices, self._pattern_count = accumulate(counts, initial=0)
        self.size = self._pattern_count + bool(description.get("missing"))

    def index(self, value: Any) -> int:
        cells = self._numbers(value, 0).ravel()
        places = np.flatnonzero(cells).tolist()
        if len(places) > self._most or (cells[places] != 1).any():
            if np.isnan(cells := cells.astype(float)).any() and not (cells > 0.5).any():
                return self._pattern_count % self.size
            if np.isfinite(cells).all():
                strays.note(self._part, show(value), f"all 0s with at most {self._most} of them set to 1")
            places = sorted(int(at) for at in np.argsort(-cells, kind="stable")[: self._most] if cells[at] > 0.5)
        return self._first_indices[len(places)] + sum(math.comb(place, rank) for rank, place in enumerate(places, 1))

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        return np.array([self.index(value) for value in in_lanes(batch, lanes)], np.int64)

    def value(self, index: int) -> NDArray[Any]:
        cells, ones = np.zeros(self._cells, self._dtype), bisect_right(self._first_indices, index) - 1
        index -= self._first_indices[ones]
        for place in reversed(range(self._cells)):
            if ones and math.comb(place, ones) <= index:
                cells[place], index, ones = 1, index - math.comb(place, ones), ones - 1
        return cells.reshape(self._shape)

    def name(self, index: int) -> str:
        if index == self._pattern_count:
            return "missing"
        return f"hot {' '.join(map(str, np.flatnonzero(self.value(index)))) or 'none'}"


class Box(Array):
    def encoder(self) -> Callable[[Any], int]:
        """The encoder skips the calls and checks of `index` for the usual value, a float vector within its ranges."""
        parts = [part for part in self._parts if isinstance(part, Bins)]
        if self._shape != (len(parts),):
            return self.index
        digits = [(cell, part.size, part.bins, part.low, part.scale, part.index) for cell, part in enumerate(parts)]
        shape, checked_index, ndarray, floor = self._shape, self.index, np.ndarray, math.floor

        def encode(value: Any) -> int:
            if type(value) is not ndarray or value.shape != shape or value.dtype.kind != "f":
                return checked_index(value)
            index, numbers = 0, value.tolist()
            for cell, size, bins, low, scale, part_index in digits:
                place = (numbers[cell] - low) * scale
                index = index * size + (floor(place) if 0.0 <= place < bins else part_index(numbers[cell]))
            return index

        return encode
