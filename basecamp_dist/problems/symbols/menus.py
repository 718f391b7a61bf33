"""Checks an action space with parts, and chooses the menu of actions for the learners that need a short list."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from basecamp_dist.problems.names import printable
from storage.errors import InputError
from workers.arrays import Singles
from workers.spaces.actions import LARGEST_WHOLE, MAX_COMPLETE_MENU, UNBOUNDED, ActionParts

MAX_ACTION_PARTS = 2**12
MAX_CATEGORY_VALUES = 2**16  # Of all the categorical parts together, since a network has an output for each.
LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)  # A partial menu begins with actions whose parts all lie this far up their ranges.
PARTIAL_MENU = 12  # It is filled up to this size with random actions.


def with_menu(space: dict[str, Any], max_active: int | None, like: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the description of an action space with parts. Raises InputError, naming the part, if it is unplayable.

    `like` is a stored run's vocabulary. If it is for the same space, its limit and its menu are kept.
    """
    stored = (like or {}).get("actions")
    if isinstance(stored, dict) and stored.get("space") == space:
        return stored
    description: dict[str, Any] = {"type": "menu", "space": space, "max_active": max_active, "rows": []}
    parts = ActionParts(description)
    _check(parts)
    rows = _all_combinations(parts) if parts.combinations <= MAX_COMPLETE_MENU else _examples(parts)
    return description | {"rows": rows.tolist()}


def _check(parts: ActionParts) -> None:
    if parts.sizes.sum() > MAX_CATEGORY_VALUES:
        raise InputError(
            f"the action's parts have {parts.sizes.sum():,} values in all, and the limit is {MAX_CATEGORY_VALUES:,}. "
            f"The largest is {printable(parts.names[parts.sizes.argmax()])}; if it is a quantity, make it a Box"
        )
    for name, low, high, idle in zip(parts.names, parts.low, parts.high, parts.idle, strict=True):
        if parts.max_active is not None and not low <= idle <= high:
            raise InputError(
                f"--max-active needs parts that can be 0, but {printable(name)} goes from {low - idle:g} "
                f"to {high - idle:g}"
            )


def amounts(name: str, low: Any, high: Any, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Describe an array of quantities with these bounds, which may be infinite."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    for cell in np.argwhere(~(low <= high) | (low == math.inf) | (high == -math.inf))[:1].tolist():
        part = name + f"[{','.join(map(str, cell))}]" * (low.size > 1)
        raise InputError(
            f"{printable(part)} has the bounds {low[*cell]:g} and {high[*cell]:g}; "
            "they must be numbers, and the lower must come first"
        )
    # Vectors are in single precision, which holds whole numbers exactly only so far.
    limit = min(float(np.finfo(dtype).max), UNBOUNDED**2) if dtype.kind == "f" else LARGEST_WHOLE
    if (low > limit).any() or (high < -limit).any():
        raise InputError(f"{printable(name)} allows no value between -{limit:g} and {limit:g}; scale it down")
    bounds = {"low": low.clip(-limit, limit).ravel().tolist(), "high": high.clip(-limit, limit).ravel().tolist()}
    return {"type": "amounts", "shape": list(low.shape), "dtype": dtype.name} | bounds


def _all_combinations(parts: ActionParts) -> Singles:
    """In the order of their mixed-radix index, without those in which too many parts are active."""
    rows = np.zeros((1, 0), np.float32)
    for part, (low, high) in enumerate(zip(parts.low.tolist(), parts.high.tolist(), strict=True), 1):
        values = np.arange(low, high + 1, dtype=np.float32)
        rows = np.column_stack([np.repeat(rows, len(values), axis=0), np.tile(values, len(rows))])
        rows = rows[(rows != parts.idle[:part]).sum(axis=1) <= (parts.max_active or part)]
    return rows


def _examples(parts: ActionParts) -> Singles:
    """A few actions that span the space. The first is the nearest to doing nothing."""
    count, rng = len(parts.names), np.random.RandomState(0)  # This generator's stream is fixed for all time.
    centre, half_range = parts.scale()
    half_range = half_range + 0.499 * parts.whole  # So that rounding makes the end values as likely as the others.
    shares = np.vstack([np.outer(LEVELS, np.ones(count)), rng.random_sample((2 * PARTIAL_MENU, count))])
    rows = np.vstack([parts.idle, centre + half_range * (2 * shares - 1)])
    rows = np.where(parts.whole, rows.round(), rows).clip(parts.low, parts.high).astype(np.float32) + 0
    if parts.max_active is not None:
        for row in rows:
            dropped = rng.permutation(np.flatnonzero(row != parts.idle))[parts.max_active :]
            row[dropped] = parts.idle[dropped]
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])[:PARTIAL_MENU]]
