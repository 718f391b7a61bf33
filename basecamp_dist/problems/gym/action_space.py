"""Describes a Gymnasium action space: as a numbered list if it is small, and otherwise by its parts."""

from __future__ import annotations

import math
from typing import Any

from gymnasium import spaces

from basecamp_dist.problems.gym.description import brief, describe_listed, leaves, subspaces
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.problem import Senses
from basecamp_dist.problems.symbols.menus import MAX_ACTION_PARTS, amounts, with_menu
from storage.errors import InputError
from workers.spaces.numbering import space_of

MAX_LISTED = 2**16 - 1  # An action's index must fit in 16 bits.
FEW_COMBINATIONS = 32  # With more than this, learning each part's effect takes fewer steps than trying them all.


def listed_actions(space: spaces.Space[Any]) -> dict[str, Any] | None:
    """Return the description that numbers every action, or None if they are real numbers or too many."""
    count = 1.0
    for leaf in leaves(_checked(space)):
        if isinstance(leaf, spaces.Box):
            if leaf.dtype.kind == "f" or not leaf.is_bounded():
                return None
            count *= math.prod((leaf.high.astype(float) - leaf.low + 1).ravel().tolist())
        elif isinstance(leaf, spaces.MultiBinary):
            count *= 2.0 ** min(math.prod(leaf.shape), 64)
        elif isinstance(leaf, spaces.MultiDiscrete):
            count *= math.prod(leaf.nvec.astype(float).ravel().tolist())
        elif isinstance(leaf, spaces.Discrete):
            count *= float(leaf.n)
    return describe_listed(space) if count <= MAX_LISTED else None


def describe_actions(space: spaces.Space[Any], senses: Senses, prefer_list: bool) -> dict[str, Any]:
    """With `prefer_list`, the actions are numbered whenever they can be, as a mask over combinations needs."""
    listed, stored = listed_actions(space), (senses.like or {}).get("actions")
    if listed and isinstance(stored, dict):
        is_listed = stored.get("type") != "menu"
    elif listed and senses.max_active is None:
        is_listed = prefer_list or listed["type"] == "discrete" or space_of(listed).size <= FEW_COMBINATIONS
    else:
        is_listed = False
    return listed if listed and is_listed else with_menu(_by_parts(space, ""), senses.max_active, senses.like)


def _checked(space: spaces.Space[Any], name: str = "") -> spaces.Space[Any]:
    """Raise InputError for a part that cannot be played."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        if not space.spaces or not all(type(key) in (str, int) for key in subspaces(space)):
            raise InputError(
                f"{printable(name or 'the action')} must have some parts, with strings or integers as keys"
            )
        for key, part in subspaces(space).items():
            _checked(part, _part_name(name, key))
    elif not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box):
        raise InputError(
            f"{printable(name or 'the action')} has the space {brief(space)}, which is not supported. An action's "
            "parts may be Gymnasium's Discrete, MultiDiscrete, MultiBinary and Box, in any Tuple or Dict"
        )
    elif not math.prod(space.shape or ()):
        raise InputError(f"{printable(name or 'the action')} is an empty array")
    if not name and (count := sum(math.prod(leaf.shape or ()) for leaf in leaves(space))) > MAX_ACTION_PARTS:
        raise InputError(f"the action has {count:,} parts; the limit is {MAX_ACTION_PARTS:,}")
    return space


def _part_name(name: str, key: str | int) -> str:
    return f"{name}.{key}".lstrip(".") if isinstance(key, str) else f"{name or 'action'}[{key}]"


def _by_parts(space: spaces.Space[Any], name: str) -> dict[str, Any]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = [_by_parts(part, _part_name(name, key)) for key, part in subspaces(space).items()]
        if isinstance(space, spaces.Dict):
            return {"type": "dict", "keys": list(space), "parts": parts}
        return {"type": "tuple", "parts": parts}
    if isinstance(space, spaces.Box):
        return amounts(name or "action", space.low, space.high, space.dtype)
    return describe_listed(space)
