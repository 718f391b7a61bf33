"""From Gymnasium's spaces, and the user's `--bins`, to the JSON that `workers.simulators.gym.spaces` reads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from basecamp_dist.problems.names import quoted
from storage.errors import InputError

MOST_CELLS = 2**12  # in one array: an image is refused before its cells are listed
MOST_BINS = 2**20
UNBOUNDED = 1e30  # environments often write float32's largest number for infinity
SYNTAX = "COUNT or COUNT:LOW:HIGH, either once for all Box dimensions or once for each, separated by commas"


class Binning(NamedTuple):
    bins: int
    span: tuple[float, float] | None  # None: the Box's own bounds


def describe_actions(space: spaces.Space[Any]) -> dict[str, Any]:
    if _box_dimensions(space):
        raise InputError(
            f"the action space {_brief(space)} is continuous, and --bins covers observations only; "
            "wrap the environment so that it takes a finite set of actions"
        )
    return _describe(space, iter(()))


def describe_observations(space: spaces.Space[Any], bins: int | str | None) -> dict[str, Any]:
    dimensions = _box_dimensions(space)
    if bins is None:
        if dimensions:
            raise InputError(f"the observation space {_brief(space)} needs --bins (bins= in Python): {SYNTAX}")
        return _describe(space, iter(()))
    if not dimensions:
        raise InputError(f"--bins is for Box observations, but the observation space is {_brief(space)}")
    binnings = [_binning(entry) for entry in _entries(bins)]
    if len(binnings) not in (1, dimensions):
        raise InputError(f"--bins has {len(binnings)} entries, but the observations have {dimensions} Box dimensions")
    return _describe(space, enumerate(binnings if len(binnings) > 1 else repeat(binnings[0])))


def _entries(bins: Any) -> list[str]:
    if not isinstance(bins, str | Integral):
        raise InputError(f"bins must be a whole number or a string, not {bins!r}: {SYNTAX}")
    return str(bins).split(",")


def _binning(entry: str) -> Binning:
    count, *span = entry.split(":")
    try:
        low, high = map(float, span) if span else (0.0, 1.0)
        if 1 <= int(count) <= MOST_BINS and low < high and math.isfinite(high - low):
            return Binning(int(count), (low, high) if span else None)
    except ValueError:
        raise InputError(f"--bins: {quoted(entry)} is not of the form COUNT or COUNT:LOW:HIGH") from None
    raise InputError(
        f"--bins: in {quoted(entry)}, COUNT must be from 1 to {MOST_BINS:,}, and LOW below HIGH, both finite"
    )


def _box_dimensions(space: spaces.Space[Any]) -> int:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return sum(map(_box_dimensions, _parts(space)))
    return math.prod(space.shape) if isinstance(space, spaces.Box) else 0


def _parts(space: spaces.Tuple | spaces.Dict) -> list[spaces.Space[Any]]:
    return list(space.values() if isinstance(space, spaces.Dict) else space)


def _describe(space: spaces.Space[Any], binnings: Iterator[tuple[int, Binning]]) -> dict[str, Any]:
    """`binnings` gives each Box dimension's number and entry, in the order in which they are met."""
    if isinstance(space, spaces.Discrete):
        return _discrete(space.n, space.start)
    if isinstance(space, spaces.Tuple):
        return {"type": "tuple", "parts": [_describe(part, binnings) for part in _parts(space)]}
    if isinstance(space, spaces.Dict):
        if not all(type(key) in (str, int) for key in space):
            raise InputError(f"the keys of {_brief(space)} must be strings or integers, to be stored with the policy")
        return {"type": "dict", "keys": list(space), "parts": [_describe(part, binnings) for part in _parts(space)]}
    if not isinstance(space, spaces.Box | spaces.MultiBinary | spaces.MultiDiscrete):
        supported = "Discrete, MultiDiscrete, MultiBinary, Box, Tuple and Dict"
        raise InputError(f"the space {_brief(space)} is not supported; the supported ones are Gymnasium's {supported}")

    shape, cells = [int(length) for length in space.shape], math.prod(space.shape)
    if cells > MOST_CELLS:
        raise InputError(f"the space {_brief(space)} has {cells:,} dimensions; the limit is {MOST_CELLS:,}")
    if isinstance(space, spaces.Box):
        bounds = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
        whole = not np.issubdtype(space.dtype, np.floating)
        return {"type": "box", "shape": shape, "parts": [_bins(*next(binnings), *bound, whole) for bound in bounds]}
    if isinstance(space, spaces.MultiBinary):
        parts = [_discrete(2, 0) for _ in range(cells)]
    else:
        parts = list(map(_discrete, space.nvec.ravel(), space.start.ravel()))
    return {"type": "integers", "shape": shape, "dtype": str(space.dtype), "parts": parts}


def _discrete(size: Any, start: Any) -> dict[str, Any]:
    return {"type": "discrete", "size": int(size), "start": int(start)}


def _bins(dimension: int, binning: Binning, low: float, high: float, whole: bool) -> dict[str, Any]:
    count, span = binning
    if span is None and (count == 1 or low == high):
        count, span = 1, (0.0, 1.0)  # the dimension is ignored
    if span is not None:
        return {"type": "bins", "size": count, "low": span[0], "high": span[1], "clip": True}
    if max(-low, high) >= (2**62 if whole else UNBOUNDED):
        raise InputError(
            f"Box dimension {dimension} (counting from 0) of the observations is unbounded, "
            f"so its entry in --bins needs a range, such as {count}:-3:3; --bins takes {SYNTAX}"
        )
    if whole:
        if count > high - low:
            return _discrete(high - low + 1, low)
        low, high = low - 0.5, high + 0.5
    return {"type": "bins", "size": count, "low": low, "high": high, "clip": False}


def _brief(space: object) -> str:
    text = " ".join(repr(space).split())
    return text if len(text) <= 160 else f"{text[:157]}..."
