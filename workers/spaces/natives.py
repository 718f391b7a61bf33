"""Between a simulator's own values and ours, in the direction that a user's rule needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from storage.readings import unmarked
from workers.arrays import Floats, Singles
from workers.spaces.numbering import Discrete, Space, space_of
from workers.spaces.sensor import parts_of


def strict_actions(vocabulary: dict[str, Any]) -> Space:
    """Return the numbering of a problem's actions. Unlike one of observations, it has no index for None or NaN."""
    actions = vocabulary["actions"]
    if vocabulary["kind"] == "tabular":
        return Discrete(actions) if isinstance(actions, int) else Discrete(len(actions), 0, actions)
    return space_of(actions, numpy=True)


def observation_maker(vocabulary: dict[str, Any]) -> Callable[[Singles], Any]:
    """Return the function from a sensor's row to the observation that it was read from, in single precision."""
    starts = np.array(parts_of(vocabulary)[2])

    def make(row: Singles) -> Any:
        return _built(vocabulary["parts"], unmarked(row[: len(starts)]) + starts, 0)[0]

    return make


def _built(space: dict[str, Any], numbers: Floats, first: int) -> tuple[Any, int]:
    """Return the value of a space whose numbers begin at `first`, and where they end."""
    kind = space["type"]
    if kind == "ignored":
        return None, first
    if kind == "discrete":
        number = float(numbers[first])
        return int(number) if number.is_integer() else None if math.isnan(number) else number, first + 1
    if kind not in ("dict", "tuple"):
        end = first + int(np.prod(space["shape"]))
        array = numbers[first:end].reshape(space["shape"])
        return array.astype(space.get("dtype", "float32") if np.isfinite(array).all() else "float32"), end
    items = []
    for part in space["parts"]:
        item, first = _built(part, numbers, first)
        items.append(item)
    return tuple(items) if kind == "tuple" else dict(zip(space["keys"], items, strict=True)), first
