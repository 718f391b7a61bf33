"""Actions with parts, as vectors of numbers. An exported policy holds a copy of this file, so it needs only NumPy.

Each cell of the action space is a part. A *categorical* part holds the index of one of its values. An *amount* holds a
real or whole number within its bounds. Combinations are not listed. The learners that need few actions get a small
*menu* of vectors instead, and know each by its index.

The description is JSON: {"type": "menu", "space": SPACE, "max_active": K or null, "rows": [vector, ...]}. SPACE is as
in `workers.spaces.numbering`, with one more type for a Box: {"type": "amounts", "shape", "dtype", "low", "high"}.
A compiled simulator takes the vector itself, and its SPACE says so by "flat": true.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

UNBOUNDED = 1e9  # A bound of this size or more gives no scale, and is only a limit.
LARGEST_WHOLE = 2.0**24  # The same for a whole number, which single precision holds exactly up to here.
MAX_COMPLETE_MENU = 512  # Up to this many combinations, the menu lists them all.
OFF_MENU = -1  # A policy gives this in place of an index when it has written a vector of its own.


class ActionParts:
    def __init__(self, description: dict[str, Any], whole_type: type = int) -> None:
        """`whole_type` is the type of a Discrete's values."""
        self.description, self._whole_type = description, whole_type
        self.max_active: int | None = description["max_active"]
        names, sizes, lows, highs, whole, starts = zip(*_cells(description["space"], ""), strict=True)
        self.names, self.whole = list(names), np.array(whole)
        self.sizes = np.array(sizes, np.int64)  # A categorical part's number of values, and 0 for an amount.
        self.low, self.high = _inward(np.array(lows), np.inf), _inward(np.array(highs), -np.inf)
        self.high = np.maximum(self.high, self.low)
        self.idle = -np.array(starts, np.float32)  # What the vector holds where the simulator gets 0.
        self.mask_starts = np.cumsum(self.sizes) - self.sizes  # A mask has a flag for each categorical value.
        self.menu = np.array(description["rows"], np.float32).reshape(-1, len(sizes))
        self.native = _decoder(description["space"], 0, whole_type)[0]  # From a vector to the simulator's own value.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.description, self._whole_type)

    @property
    def combinations(self) -> float:
        """How many actions there are. It is infinite if a part is a real number."""
        if not self.whole.all():
            return math.inf
        values = (self.high.astype(float) - self.low + 1).tolist()
        if self.max_active is None:
            return math.prod(values)
        ways = np.eye(1, min(self.max_active, len(values)) + 1)[0]  # By the number of parts that are other than 0.
        for count in values:
            ways[1:] = np.minimum(ways[1:] + ways[:-1] * (count - 1), 1e200)
        return float(ways.sum())

    def has_bounds(self) -> tuple[Any, Any]:
        """Whether each part has a lower bound that tells its scale, and whether it has an upper one."""
        limit = np.where(self.whole, LARGEST_WHOLE, UNBOUNDED)
        return self.low > -limit, self.high < limit

    def are_quantities(self) -> Any:
        """Whether each part is an amount between 0 and an upper bound."""
        return (self.sizes == 0) & (self.low == 0) & self.has_bounds()[1]

    def scale(self) -> tuple[Any, Any]:
        """Each amount's centre and half-range. A side without a bound lies 2 from the other, or 1 from zero."""
        has_low, has_high = self.has_bounds()
        low = np.where(has_low, self.low, np.where(has_high, self.high - 2.0, -1.0)).astype(float)
        high = np.where(has_high, self.high, low + 2.0).astype(float)
        return (low + high) / 2, np.maximum((high - low) / 2, 1e-30)

    def permitted(self, vectors: Any, flags: Any) -> Any:
        """Replace each value that the mask forbids by 0 if that is allowed, or else by the first value that is.

        If that makes more than `max_active` parts other than 0, the last of those that may be 0 give way.

        vectors: [lanes, parts]; flags: [lanes, values of all categorical parts]. Raises LookupError with the name of
        a part that has no allowed value.
        """
        parts = np.flatnonzero(self.sizes)
        chosen = np.take_along_axis(flags, self.mask_starts[parts] + vectors[:, parts].astype(np.int64), axis=1)
        if chosen.all():
            return vectors
        vectors = vectors.copy()
        for lane, column in np.argwhere(chosen == 0):
            part = parts[column]
            allowed = np.flatnonzero(flags[lane, self.mask_starts[part] :][: self.sizes[part]])
            if not len(allowed):
                raise LookupError(self.names[part])
            vectors[lane, part] = self.idle[part] if self.idle[part] in allowed else allowed[0]
        if self.max_active is not None:
            forced = np.zeros(vectors.shape, bool)
            forced[:, parts] = flags[:, self.mask_starts[parts] + self.idle[parts].astype(np.int64)] == 0
            counts = np.cumsum((vectors != self.idle) & ~forced, axis=1) + forced.sum(axis=1, keepdims=True)
            vectors = np.where((counts > self.max_active) & ~forced, self.idle, vectors)
        return vectors

    def vector_of(self, value: Any) -> Any:
        """The inverse of `native`. Raises ValueError with the cause if the value is no action of the space."""
        given = np.concatenate(list(_numbers(self.description["space"], value, "the action"))) + self.idle
        slack = np.where(self.whole, 0, 1e-6 * np.abs(given))  # The bounds are rounded to single precision.
        fits = np.isfinite(given) & (given >= self.low - slack) & (given <= self.high + slack)
        for part in np.flatnonzero(~fits | (self.whole & (given != np.round(given))))[:1]:
            low, high, shown = np.array([self.low[part], self.high[part], given[part]]) - self.idle[part]
            kind = "a whole number" if self.whole[part] else "a number"
            raise ValueError(f"{self.names[part]} is {shown:g}, and must be {kind} from {low:g} to {high:g}")
        return np.clip(given, self.low, self.high).astype(np.float32)

    def nearest(self, vector: Any) -> int:
        """The index of the menu's action that is most like this one."""
        gaps = np.where(self.sizes > 0, self.menu != vector, np.abs(self.menu - vector) / self.scale()[1])
        return int(gaps.sum(axis=1).argmin())

    def describe(self, vector: Any) -> str:
        """A short name for an action."""
        values = [f"{value:.3g}" for value in (vector - self.idle).tolist()]
        if len(values) <= 12:
            return f"[{', '.join(values)}]"
        active = [f"{name}={value}" for name, value in zip(self.names, values, strict=True) if value != "0"]
        more = f" and {len(active) - 3} more" if len(active) > 3 else ""
        return ", ".join(active[:3]) + more if active else "all 0"


def _cells(space: dict[str, Any], name: str) -> Iterator[tuple[str, int, float, float, bool, int]]:
    """Each part's name, number of values, lowest and highest entry, whether it is whole, and its first value."""
    kind = space["type"]
    if kind == "discrete":
        yield name or "action", space["size"], 0, space["size"] - 1, True, space["start"]
    elif kind in ("dict", "tuple"):
        for key, part in zip(space.get("keys", range(len(space["parts"]))), space["parts"], strict=True):
            own = f"{name}.{key}".lstrip(".") if isinstance(key, str) else f"{name or 'action'}[{key}]"
            yield from _cells(part, own)
    else:
        cells = list(np.ndindex(*space["shape"]))
        for i, cell in enumerate(cells):
            own = (name or "action") + (f"[{','.join(map(str, cell))}]" if len(cells) > 1 else "")
            if kind == "integers":
                yield from _cells(space["parts"][i], own)
            else:
                yield own, 0, space["low"][i], space["high"][i], np.dtype(space["dtype"]).kind != "f", 0


def _numbers(space: dict[str, Any], value: Any, name: str) -> Iterator[Any]:
    """Yield the numbers of each Discrete and each array in a value, in the order of `_cells`."""
    is_flat = space.get("flat") and not isinstance(value, Mapping)
    if space["type"] == "dict" and not is_flat:
        if not isinstance(value, Mapping) or set(value) != set(space["keys"]):
            raise ValueError(f"{name} must be a dict with the keys {space['keys']!r:.200}")
        for key, part in zip(space["keys"], space["parts"], strict=True):
            yield from _numbers(part, value[key], str(key))
    elif space["type"] == "tuple" or is_flat:
        if not (isinstance(value, (tuple, list)) or np.ndim(value)) or len(value) != len(space["parts"]):
            raise ValueError(f"{name} must be a sequence of {len(space['parts'])} items")
        for number, part in enumerate(space["parts"]):
            yield from _numbers(part, value[number], f"item {number} of {name}")
    else:
        array, cells = np.asarray(getattr(value, "value", value)), math.prod(space.get("shape", ()))
        if array.size != cells or array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be {f'{cells} numbers' if cells > 1 else 'a number'}")
        yield array.astype(float).ravel()


def _inward(bounds: Any, direction: float) -> Any:
    """In single precision, rounded so that they allow nothing which the exact bounds do not."""
    rounded = bounds.astype(np.float32)
    outside = rounded < bounds if direction > 0 else rounded > bounds
    return np.where(outside, np.nextafter(rounded, np.float32(direction)), rounded)


def _decoder(space: dict[str, Any], first: int, whole_type: type) -> tuple[Callable[[Any], Any], int]:
    """The function that reads this space's value from a vector, in which it begins at `first`; and where it ends."""
    kind = space["type"]
    if space.get("flat"):
        return lambda vector: vector.astype(float), len(space["parts"])
    if kind == "discrete":
        return lambda vector: whole_type(int(vector[first]) + space["start"]), first + 1
    if kind in ("integers", "amounts"):
        shape, dtype = tuple(space["shape"]), np.dtype(space["dtype"])
        end, starts = first + int(np.prod(shape)), np.array([part["start"] for part in space.get("parts", ())])
        if starts.any():
            return lambda vector: (vector[first:end].astype(np.int64) + starts).astype(dtype).reshape(shape), end
        return lambda vector: vector[first:end].astype(dtype).reshape(shape), end
    readers, end = [], first
    for part in space["parts"]:
        reader, end = _decoder(part, end, whole_type)
        readers.append(reader)
    if kind == "tuple":
        return lambda vector: tuple(read(vector) for read in readers), end
    return lambda vector: {key: read(vector) for key, read in zip(space["keys"], readers, strict=True)}, end
