"""The schema of a vocabulary, which says what a problem's action and observation indices stand for.

Policies and run.json hold one, and `workers.spaces.numbering` reads it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from storage.records import Unknown
from storage.schemas.actions import DTYPE, action_sizes
from storage.schemas.language import PLAIN, Either, Maybe, Mismatch, Real, Whole, check

VOCABULARY = {"kind": {"tabular", "gym"}, "actions": PLAIN, "observations": PLAIN, "numpy_actions?": bool}
VOCABULARY |= {"parts?": PLAIN, "alphabet?": PLAIN, "see_rewards?": bool, "masks?": PLAIN, "sampled?": Whole()}
VOCABULARY |= {"reward_cuts?": [Real()], "unseen_at_start?": [str], "lenient?": bool}

_MAX_VALUES = 2**31  # A space's values must be numbered in 32 bits.
_MAX_CELLS = 2**12  # An array space may have this many elements, which bounds the work of reading one.
_MAX_AXES = 32  # NumPy limits the axes of an array.
_SIZE = Whole(1, _MAX_VALUES)
_AXES = [Whole(0, _MAX_CELLS)]
SPACES: dict[str, dict[str, Any]] = {
    "discrete": {"size": _SIZE, "start": Whole(-(2**63), 2**63 - _MAX_VALUES), "names?": [str], "missing?": bool},
    "bins": {"size": _SIZE, "low": Real(), "high": Real(), "clip": bool, "missing?": bool},
    "integers": {"shape": _AXES, "dtype": DTYPE, "parts": [{"type": {"discrete"}}]},
    # With up to `most` 1s, a space has at least 2 ** most values, hence the limit of 31.
    "hot": {"shape": _AXES, "dtype": DTYPE, "most": Whole(1, 31), "missing?": bool},
    "box": {"shape": _AXES, "parts": [{"type": {"discrete", "bins"}}]},
    "tuple": {"parts": [{}]},
    "dict": {"keys": [Either(str, int)], "parts": [{}]},
    "ignored": {},
}


def check_vocabulary(vocabulary: dict[str, Any], shape: dict[str, Any]) -> None:
    """Check that the vocabulary numbers exactly the shape's actions and observations.

    Both must already have passed their own schemas.
    """
    gym = vocabulary["kind"] == "gym"
    if not gym == shape["first_observation"] == shape["terminates"] or (vocabulary.get("numpy_actions") and not gym):
        raise Mismatch(f"has a {vocabulary['kind']} vocabulary, but another kind of problem")
    for part, wanted in (("actions", shape["actions"]), ("observations", shape["observations"] - gym)):
        try:
            if part == "actions" and shape.get("action_space"):
                size = _count_menu(vocabulary, shape)
            else:
                size = _count_values(vocabulary[part], part == "actions") if gym else _count_names(vocabulary[part])
            size *= _count_leaves(vocabulary, shape) if part == "observations" else 1
            if size != wanted:
                raise Mismatch(f"has {size} values, but the problem has {wanted}")
        except Mismatch as error:
            error.path = f".vocabulary.{part}{error.path}"
            raise


def _count_menu(vocabulary: dict[str, Any], shape: dict[str, Any]) -> int:
    action_sizes(shape["action_space"])
    if vocabulary["actions"] != shape["action_space"] or "parts" not in vocabulary:
        raise Mismatch("differs from the problem's action space")
    return len(shape["action_space"]["rows"])


def _count_leaves(vocabulary: dict[str, Any], shape: dict[str, Any]) -> int:
    """Check how parts and rewards are read, and return the number of the alphabet's leaves or of reward bins."""
    sizes, flags = shape.get("parts", []), (shape.get("sees_rewards", False), shape.get("masks", False))
    if "reward_cuts" in vocabulary:
        cuts = vocabulary["reward_cuts"]
        if sizes or flags != (True, False) or "parts" in vocabulary or shape["terminates"] or cuts != sorted(cuts):
            raise Mismatch("has ranges of rewards that do not fit the problem")
        return len(cuts) + 1
    if "parts" not in vocabulary:
        if sizes or any(flags):
            raise Mismatch("does not say how to read the problem's parts")
        return 1
    tree = {"part": [Whole(-1, len(sizes) - 1)], "cut": [Real()], "left": [Whole()]}
    check({"alphabet": tree, "see_rewards": bool, "masks": Maybe({"part", "method", "info"})}, vocabulary)
    found = _count_parts(vocabulary["parts"]) + vocabulary["see_rewards"]
    agree = flags == (vocabulary["see_rewards"], bool(vocabulary["masks"])) and vocabulary["kind"] == "gym"
    if not (agree and 0 < found == len(sizes) == len(shape.get("part_names", ()))):
        raise Mismatch("has parts that differ from the problem's")
    part, cut, left = (vocabulary["alphabet"][key] for key in tree)
    nodes = list(enumerate(zip(part, left, strict=False)))
    leaves = sorted(to for _, (at, to) in nodes if at < 0)
    children_come_later = all(i < to < len(part) - 1 for i, (at, to) in nodes if at >= 0)
    if not (
        leaves and children_come_later and len(part) == len(cut) == len(left) and leaves == list(range(len(leaves)))
    ):
        raise Mismatch("has an alphabet that is not a tree")
    return len(leaves)


def _count_parts(space: Any) -> int:
    """Check a space that is read as parts, and count them. Its values may be too many to number."""
    check({"type": {*SPACES, "reals"} - {"bins", "box"}}, space)
    whole = {"size": Whole(1), "start": int}
    leaf = SPACES | {"reals": {"shape": _AXES}, "discrete": whole, "integers": {"shape": _AXES, "parts": [whole]}}
    check(leaf[kind := space["type"]], space)
    if kind in ("tuple", "dict"):
        count = sum(map(_count_parts, space["parts"]))
        if count > _MAX_CELLS or len(space.get("keys", space["parts"])) != len(space["parts"]):
            raise Mismatch("has too many parts, or not one key for each")
        return count
    count = int(kind == "discrete") if kind in ("discrete", "ignored") else _count_cells(space["shape"])
    if kind == "integers" and count != len(space["parts"]):
        raise Mismatch("does not have one part for each cell")
    return count


def _count_names(names: Any) -> int:
    check(Either([str], _SIZE), names)
    return len(names) if isinstance(names, list) else int(names)


def _count_values(space: Any, is_action: bool) -> int:
    """Check a space, and count its values.

    An action space gets stricter checks, because its values must be constructed and not only recognised.
    """
    check({"type": str, "parts?": [{}]}, space)
    if (kind := space["type"]) not in SPACES:
        raise Unknown(f"it has a space of the type {kind!r:.40}")
    check(SPACES[kind], space)
    parts, size = space.get("parts", []), 1
    for i, part in enumerate(parts):
        try:
            size *= _count_values(part, is_action)
        except Mismatch as error:
            error.path = f".parts[{i}]{error.path}"
            raise
        if size > _MAX_VALUES:
            raise Mismatch(f"has more than {_MAX_VALUES:,} values")
    missing = bool(space.get("missing"))
    if missing and is_action:
        raise Mismatch("has an action that stands for a missing reading")
    match kind:
        case "discrete":
            if "names" in space and len(space["names"]) != space["size"]:
                raise Mismatch("does not have one name for each value")
            return int(space["size"]) + missing
        case "bins":
            span = float(space["high"]) - float(space["low"])
            if not (0 < span < math.inf and math.isfinite(space["size"] / span)):
                raise Mismatch("has a range that cannot be cut into bins")
            return int(space["size"]) + missing
        case "hot":
            if space["most"] > (cells := _count_cells(space["shape"])):
                raise Mismatch("has more 1s than cells")
            return sum(math.comb(cells, ones) for ones in range(space["most"] + 1)) + missing
        case "ignored":
            return 1
        case "integers" | "box" if _count_cells(space["shape"]) != len(parts):
            raise Mismatch("does not have one part for each cell")
        case "integers" if is_action and np.dtype(space["dtype"]).kind in "iu":
            limits = np.iinfo(space["dtype"])
            if any(not limits.min <= part["start"] <= limits.max - part["size"] + 1 for part in parts):
                raise Mismatch(f"has values that {space['dtype']} cannot hold")
        case "dict" if not len(parts) == len(space["keys"]) == len(set(space["keys"])):
            raise Mismatch("does not have one key for each part")
    return size


def _count_cells(axes: list[int]) -> int:
    if len(axes) > _MAX_AXES or math.prod(int(length) or 1 for length in axes) > _MAX_CELLS:
        raise Mismatch(f"has more than {_MAX_AXES} axes or {_MAX_CELLS:,} cells")
    return math.prod(axes)
