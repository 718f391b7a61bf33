"""Describe Gymnasium's spaces, and the user's `--bins`, in the JSON that `workers.spaces.numbering` reads.

"The trial" is the short random play before a run: see `trial.py`. A "part" is one scalar of an observation.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from basecamp_dist.problems.names import quoted
from basecamp_dist.problems.symbols.vocabulary import discrete, with_missing
from storage.errors import InputError
from storage.readings import FLOAT32_MAX
from workers.spaces.numbering import MAX_CELLS, is_missing, numbers_in

# A Box of up to this many bits is not treated as one-hot. Enumerating all its patterns costs little and assumes
# nothing.
MAX_ENUMERATED_BITS = 4
MAX_OUT_OF_BOUNDS_SHARE = 0.01  # A Box that leaves its bounds in a greater share of the trial is read as real numbers.
MAX_BINS = 2**20  # --bins may give one dimension at most this many bins.
UNBOUNDED = 1e30  # A bound this large counts as infinite, since environments often write the largest float32 for that.
SYNTAX = "COUNT or COUNT:LOW:HIGH, either once for all Box dimensions or once for each, separated by commas"

log = logging.getLogger("basecamp_dist")


class Binning(NamedTuple):
    """One entry of --bins."""

    bins: int
    span: tuple[float, float] | None  # The range (low, high) to divide. None means the Box's own bounds.


class Evidence(NamedTuple):
    """What is known about a space's values besides its declaration."""

    seen: Sequence[Any] = ()  # The values that the trial observed.
    # A stored run's description of the space. If given, it decides how a Box is read.
    like: dict[str, Any] | None = None
    must_enumerate: bool = False  # The values cannot be read as real numbers, as in a vector environment.

    def part(self, key: Any, place: int) -> Evidence:
        """Return the evidence for the subspace at `key`, which is number `place` in its Tuple or Dict."""
        values = []
        with suppress(LookupError, TypeError):  # The run itself reports an observation that does not fit its space.
            values = [None if is_missing(observation) else observation[key] for observation in self.seen]
        parts = (self.like or {}).get("parts", ())
        return Evidence(values, parts[place] if place < len(parts) else None, self.must_enumerate)

    def rows(self, cells: int) -> NDArray[np.float64]:
        """Return the values as [observations, cells], with NaN where missing. It is empty if any does not fit."""
        with suppress(TypeError, ValueError):
            return np.array([numbers_in(value, cells) for value in self.seen]).reshape(len(self.seen), cells)
        return np.empty((0, cells))


NO_EVIDENCE = Evidence()


def as_gymnasium_space(space: Any) -> Any:
    """Convert a space of the old `gym` package, or a plain dict, list or tuple of spaces, to Gymnasium's."""
    old = {cls.__name__ for cls in type(space).__mro__ if cls.__module__.startswith("gym.")}
    if "Dict" in old or isinstance(space, dict | spaces.Dict):
        return spaces.Dict([(key, as_gymnasium_space(part)) for key, part in getattr(space, "spaces", space).items()])
    if "Tuple" in old or isinstance(space, list | tuple | spaces.Tuple):
        return spaces.Tuple([as_gymnasium_space(part) for part in getattr(space, "spaces", space)])
    if "Discrete" in old:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "Box" in old:
        return spaces.Box(space.low, space.high, space.shape, space.dtype)
    if "MultiDiscrete" in old:
        return spaces.MultiDiscrete(space.nvec, space.dtype)
    if "MultiBinary" in old:
        return spaces.MultiBinary(space.n)
    if "Text" in old:
        return spaces.Text(space.max_length)
    if not isinstance(space, spaces.Space):
        raise InputError(f"{brief(space)} is not a space; use one of gymnasium.spaces, such as Discrete(4)")
    return space


def describe_listed(space: spaces.Space[Any]) -> dict[str, Any]:
    """Describe a space whose values can all be numbered."""
    return _describe(space, None, NO_EVIDENCE)


def describe_observations(
    space: spaces.Space[Any], bins: int | str | None, evidence: Evidence = NO_EVIDENCE
) -> dict[str, Any]:
    """Describe an observation space.

    `evidence` tells which parts can be missing, and whether a Box without bins is one-hot or holds whole numbers.
    """
    if all(map(_is_text, leaves(space))) and leaves(space):
        raise InputError(f"observations that are only text are not supported: make {brief(space)} a Discrete space")
    if bins is None:
        return _describe(space, None, evidence)
    dimensions = sum(math.prod(leaf.shape) for leaf in leaves(space) if isinstance(leaf, spaces.Box))
    if not dimensions:
        raise InputError(f"--bins is for Box observations, but the observation space is {brief(space)}")
    binnings = [_binning(entry) for entry in _entries(bins)]
    if len(binnings) not in (1, dimensions):
        raise InputError(f"--bins has {len(binnings)} entries, but the observations have {dimensions} Box dimensions")
    return _describe(space, enumerate(binnings if len(binnings) > 1 else repeat(binnings[0])), evidence)


def stays_in_range(space: spaces.Space[Any], evidence: Evidence) -> bool:
    """Return whether every discrete subspace kept to its declared values. Missing and infinite ones are allowed."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = enumerate(subspaces(space).items())
        return all(stays_in_range(part, evidence.part(key, place)) for place, (key, part) in parts)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return True
    sizes = 2 if isinstance(space, spaces.MultiBinary) else np.ravel(getattr(space, "nvec", getattr(space, "n", 0)))
    rows = evidence.rows(math.prod(space.shape or ())) - np.ravel(getattr(space, "start", 0))
    rows = np.where(np.abs(rows) <= FLOAT32_MAX, rows, 0)
    return bool(((rows >= 0) & (rows < sizes) & (rows == rows.round())).all())


def bounds_of(space: spaces.Space[Any]) -> list[tuple[float, float]]:
    """Return (low, high) for each part. Parts that are not in a Box count as unbounded."""
    bounds = []
    for leaf in (leaf for leaf in leaves(space) if not _is_text(leaf)):
        if isinstance(leaf, spaces.Box):
            limits = np.clip(np.array([leaf.low.ravel(), leaf.high.ravel()], float), -UNBOUNDED, UNBOUNDED)
            bounds += list(zip(*limits.tolist(), strict=True))
        else:
            bounds += [(-math.inf, math.inf)] * math.prod(leaf.shape or ())
    return bounds


def _entries(bins: Any) -> list[str]:
    if not isinstance(bins, str | Integral):
        raise InputError(f"bins must be a whole number or a string, not {bins!r}: {SYNTAX}")
    return str(bins).split(",")


def _binning(entry: str) -> Binning:
    count, *span = entry.split(":")
    try:
        low, high = map(float, span) if span else (0.0, 1.0)
        if 1 <= int(count) <= MAX_BINS and low < high and math.isfinite(high - low):
            return Binning(int(count), (low, high) if span else None)
    except ValueError:
        raise InputError(f"--bins: {quoted(entry)} is not of the form COUNT or COUNT:LOW:HIGH") from None
    raise InputError(
        f"--bins: in {quoted(entry)}, COUNT must be from 1 to {MAX_BINS:,}, and LOW below HIGH, both finite"
    )


def leaves(space: spaces.Space[Any]) -> list[spaces.Space[Any]]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [leaf for part in subspaces(space).values() for leaf in leaves(part)]
    return [space]


def subspaces(space: spaces.Tuple | spaces.Dict) -> dict[Any, spaces.Space[Any]]:
    return space.spaces if isinstance(space, spaces.Dict) else dict(enumerate(space))


def _is_text(space: spaces.Space[Any]) -> bool:
    """Judge by the dtype and not by the class, because MiniGrid's missions have a class of their own."""
    return space.dtype is not None and space.dtype.kind == "U"


def _describe(
    space: spaces.Space[Any], binnings: Iterator[tuple[int, Binning]] | None, evidence: Evidence
) -> dict[str, Any]:
    """Describe a space recursively. `binnings` yields the index and the --bins entry of each Box dimension in turn."""
    if isinstance(space, spaces.Discrete):
        return with_missing(discrete(space.n, space.start), iter([np.isnan(evidence.rows(1)).any()]))
    if isinstance(space, spaces.Tuple | spaces.Dict):
        items = enumerate(subspaces(space).items())
        parts = [_describe_part(key, part, binnings, evidence.part(key, place)) for place, (key, part) in items]
        if isinstance(space, spaces.Tuple):
            return {"type": "tuple", "parts": parts}
        if not all(type(key) in (str, int) for key in space):
            raise InputError(f"the keys of {brief(space)} must be strings or integers, to be stored with the policy")
        return {"type": "dict", "keys": list(space), "parts": parts}
    if not isinstance(space, spaces.Box | spaces.MultiBinary | spaces.MultiDiscrete):
        supported = "Discrete, MultiDiscrete, MultiBinary, Box, Tuple and Dict"
        raise InputError(f"the space {brief(space)} is not supported; the supported ones are Gymnasium's {supported}")

    shape, cells = [int(length) for length in space.shape], math.prod(space.shape)
    if cells > MAX_CELLS:
        raise InputError(
            f"the space {brief(space)} has {cells:,} dimensions; the limit is {MAX_CELLS:,}, "
            "since camera images are out of scope. Wrap the environment to show a few features instead"
        )
    rows = evidence.rows(cells)
    missing = iter(np.isnan(rows).sum(axis=0) > 0)
    if isinstance(space, spaces.Box):
        bounds = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
        if binnings is not None:
            parts = [_bins(*next(binnings), *bound, space.dtype.kind != "f") for bound in bounds]
            return with_missing({"type": "box", "shape": shape, "parts": parts}, missing)
        if most := evidence.like.get("most") if evidence.like else _count_hot_cells(space, rows):
            return with_missing({"type": "hot", "shape": shape, "dtype": str(space.dtype), "most": most}, missing)
        whole = (
            evidence.like.get("type") == "integers"
            if evidence.like
            else _is_discrete(space, rows, evidence.must_enumerate)
        )
        if not (whole and _has_whole_bounds(space)):
            return {"type": "reals", "shape": shape}
        parts = [discrete(high - low + 1, low) for low, high in bounds]
    elif isinstance(space, spaces.MultiBinary):
        parts = [discrete(2, 0) for _ in range(cells)]
    else:
        parts = list(map(discrete, space.nvec.ravel(), space.start.ravel()))
    return with_missing({"type": "integers", "shape": shape, "dtype": str(space.dtype), "parts": parts}, missing)


def _describe_part(
    key: Any, part: spaces.Space[Any], binnings: Iterator[tuple[int, Binning]] | None, evidence: Evidence
) -> dict[str, Any]:
    if _is_text(part):
        log.warning("the part %r of the observations is text, so it is left out: the policy does not see it", key)
        return {"type": "ignored"}
    return _describe(part, binnings, evidence)


def _has_whole_bounds(box: spaces.Box) -> bool:
    bounds = np.array([box.low, box.high], np.float64)
    return bool(box.is_bounded() and (np.abs(bounds) < 2**62).all() and (bounds == bounds.round()).all())


def _varies_in_whole_numbers(rows: NDArray[np.float64]) -> bool:
    """Return whether all values that are not missing are whole numbers, and the observations are not all the same."""
    known = np.where(np.isnan(rows), 0, rows)
    return bool((known == known.round()).all() and ((known != known[:1]).any() or np.isnan(rows).any()))


def _is_discrete(box: spaces.Box, rows: NDArray[np.float64], must_enumerate: bool) -> bool:
    """Return whether to treat a Box as discrete, with one value for each whole number within its bounds."""
    beyond = ((rows < box.low.ravel()) | (rows > box.high.ravel())).any(axis=1)
    if not must_enumerate and (
        beyond.sum() > MAX_OUT_OF_BOUNDS_SHARE * len(rows) or (np.abs(rows) > FLOAT32_MAX).any()
    ):
        return False
    return box.dtype.kind != "f" or _varies_in_whole_numbers(rows)


def _count_hot_cells(box: spaces.Box, rows: NDArray[np.float64]) -> int:
    """Return k if the Box looks k-hot, and otherwise 0.

    That needs every observation that is not all zeros to have exactly k ones.
    """
    rows = rows[~np.isnan(rows).all(axis=1)]
    if not (np.isin(rows, (0, 1)).all() and _varies_in_whole_numbers(rows)):
        return 0
    counts = set(rows.sum(axis=1).tolist()) - {0}
    if len(counts) != 1:
        return 0
    is_bits = (box.low == 0).all() and (box.high == 1).all()
    # An example is Box(-inf, inf). Whole-number bounds would suggest counts or positions.
    is_loose = not _has_whole_bounds(box)
    return (
        int(counts.pop())
        if (is_bits and box.low.size > MAX_ENUMERATED_BITS) or (is_loose and box.dtype.kind == "f")
        else 0
    )


def _bins(dimension: int, binning: Binning, low: float, high: float, whole: bool) -> dict[str, Any]:
    count, span = binning
    if span is None and (count == 1 or low == high):
        count, span = 1, (0.0, 1.0)  # A single bin makes the policy ignore this dimension.
    if span is not None:
        return {"type": "bins", "size": count, "low": span[0], "high": span[1], "clip": True}
    if max(-low, high) >= (2**62 if whole else UNBOUNDED):
        raise InputError(
            f"Box dimension {dimension} (counting from 0) of the observations is unbounded, "
            f"so its entry in --bins needs a range, such as {count}:-3:3; --bins takes {SYNTAX}"
        )
    if whole:
        if count > high - low:
            return discrete(high - low + 1, low)
        low, high = low - 0.5, high + 0.5
    return {"type": "bins", "size": count, "low": low, "high": high, "clip": False}


def brief(space: object) -> str:
    text = " ".join(repr(space).split())
    return text if len(text) <= 160 else f"{text[:157]}..."
