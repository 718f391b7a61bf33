"""The schema of an action space with parts, which `workers.spaces.actions` reads."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from storage.schemas.language import Either, Maybe, Mismatch, Real, Whole, check

_MAX_PARTS = 2**12
_MAX_VALUES = 2**16  # Of all the categorical parts together.
_AXES = [Whole(1, _MAX_PARTS)]
DTYPE = {np.dtype(code).name for code in "?bhiqBHIQefdg"}
_DISCRETE = {"size": Whole(1, _MAX_VALUES), "start": Whole(-(2**62), 2**62)}
_SPACES: dict[str, dict[str, Any]] = {
    "discrete": _DISCRETE,
    "integers": {"shape": _AXES, "dtype": DTYPE, "parts": [{"type": {"discrete"}}]},
    "amounts": {"shape": _AXES, "dtype": DTYPE, "low": [Real(-1e18, 1e18)], "high": [Real(-1e18, 1e18)]},
    "tuple": {"parts": [{}], "flat?": bool},
    "dict": {"keys": [Either(str, int)], "parts": [{}], "flat?": bool},
}


def action_sizes(description: Any) -> list[int]:
    """Check a description and its menu, and return each part's number of values, which is 0 for an amount."""
    check({"type": {"menu"}, "space": {}, "max_active": Maybe(Whole(1)), "rows": [[Real()]]}, description)
    parts, rows = _parts(description["space"]), description["rows"]
    if not 0 < len(parts) <= _MAX_PARTS or not rows or any(len(row) != len(parts) for row in rows):
        raise Mismatch("has a menu that does not fit the action's parts")
    sizes, low, high = np.array(parts).T
    if sizes.sum() > _MAX_VALUES or not ((low <= rows) & (rows <= high)).all():
        raise Mismatch("has actions outside their space")
    return [int(size) for size in sizes]


def _parts(space: Any) -> list[tuple[int, float, float]]:
    """Return each part's number of values, and its lowest and highest entry in a vector."""
    check({"type": set(_SPACES)}, space)
    check(_SPACES[kind := space["type"]], space)
    if kind == "discrete":
        return [(space["size"], 0, space["size"] - 1)]
    if kind == "amounts":
        if not math.prod(space["shape"]) == len(space["low"]) == len(space["high"]):
            raise Mismatch("does not have bounds for each cell")
        return [(0, low, high) for low, high in zip(space["low"], space["high"], strict=True)]
    wanted = math.prod(space["shape"]) if kind == "integers" else len(space.get("keys", space["parts"]))
    if wanted != len(space["parts"]):
        raise Mismatch("does not have one part for each cell or key")
    return [part for inner in space["parts"] for part in _parts(inner)]
