"""Numbers the values of a Gymnasium space, given its description as JSON. Needs no Gymnasium itself.

| "type"   | Stands for                | Other keys                                            |
| discrete | Discrete                  | size, start, and perhaps the values' `names`          |
| integers | an array of whole numbers | shape, dtype, and `parts`: a "discrete" for each cell |
| hot      | a Box of 0s with a few 1s | shape, dtype, and `most`: how many 1s there can be    |
| box      | a binned Box              | shape, and `parts`: a "bins" for each cell            |
| bins     | one dimension of a Box    | size, low, high, clip                                 |
| tuple    | Tuple                     | parts                                                 |
| dict     | Dict                      | keys, parts                                           |
| menu     | an action with parts      | see `workers.spaces.actions`                          |
| ignored  | a part that is left out   |                                                       |

The parts of a space are the digits of its mixed-radix index, the first being the most significant. The classes are in
`workers.spaces.scalars` and `workers.spaces.composites`, and other packages import what they need from here.

A "discrete", "bins" or "hot" with `"missing": true` has one more index, its last, for "no reading". Without it, a
missing reading shares the index 0. Any other reading that has no index of its own gets that of the nearest one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from workers.spaces.composites import MAX_CELLS, Box, Hot, Integers, Keyed, Product
from workers.spaces.menu import Menu
from workers.spaces.scalars import Bins, Discrete, DiscreteReading, Ignored, NumpyDiscrete, Space
from workers.spaces.values import OutsideSpace, is_missing, numbers_in, show

__all__ = [
    "MAX_CELLS",
    "Discrete",
    "OutsideSpace",
    "Space",
    "is_missing",
    "numbers_in",
    "observations_of",
    "part_name",
    "show",
    "space_of",
]


def part_name(path: Sequence[Any]) -> str:
    """Return the name, for users, of the part of an observation that these keys lead to."""
    keys = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in path)
    return keys[1:] if path and isinstance(path[0], str) else f"observation{keys}"


def observations_of(vocabulary: dict[str, Any]) -> Space:
    """Return the exact numbering of a simulator's observations, which is the one without any learned alphabet."""
    return space_of(vocabulary["observations"], lenient=vocabulary.get("lenient", False))


def space_of(
    description: dict[str, Any], numpy: bool = False, lenient: bool = False, path: tuple[Any, ...] = ()
) -> Space:
    """Build the space that a description stands for.

    With `numpy`, a Discrete's values are NumPy's integers instead of Python's. With `lenient`, a Discrete accepts
    numbers outside its range, as a Box of floats always does. `path` holds the keys that lead to this space from the
    whole observation, and names it in warnings.
    """
    inner = description.get("parts", ())
    lenient = lenient or description["type"] == "box" or description.get("dtype", "").startswith("float")
    single_cell = "shape" in description and len(inner) == 1
    keys = zip(description.get("keys", range(len(inner))), inner, strict=True)
    parts = [space_of(part, numpy, lenient, path if single_cell else (*path, key)) for key, part in keys]
    match description["type"]:
        case "discrete" if numpy:
            return NumpyDiscrete(description["size"], description["start"], description.get("names", ()))
        case "discrete":
            return DiscreteReading(description, lenient, part_name(path))
        case "bins":
            return Bins(description, part_name(path))
        case "integers":
            return Integers(parts, description["shape"], description["dtype"])
        case "hot":
            return Hot(description, part_name(path))
        case "menu":
            return Menu(description, numpy)
        case "ignored":
            return Ignored()
        case "box":
            return Box(parts, description["shape"], "float64")
        case "tuple":
            return Product(parts)
        case "dict":
            return Keyed(parts, description["keys"])
    raise ValueError(f"unknown type of space {description['type']!r}")
