"""Which parts of a problem belong together as units, and which inputs each unit gets."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage.readings import INFINITE, MISSING
from workers.arrays import Ints
from workers.policies.history import Inputs
from workers.shape import Shape

MAX_CATEGORIES = 16  # A part with more values than this is given to the network as an amount.
MAX_CODES = 256  # Such a part also gets a flag for each value, while a unit has at most this many.
MAX_SUMS = 200  # A unit gets sums of the readings by action only if there would be at most this many.
_UNIT = re.compile(r"(.*?)(?:\[([\d,]+)\]|___(\w+))(.*)")  # As in "stock[2]", "pumps[2].age" or RDDL's "stock___b".


class Grouping(NamedTuple):
    readings: Ints  # [units, own readings]: the parts of the observation that belong to each unit.
    shared: list[int]  # Those that belong to none, and that every unit sees.
    slots: Ints  # [units, slots]: the parts of the action that each unit chooses.


def one_unit(shape: Shape) -> Grouping:
    slots = np.arange(len(shape.action_columns))[None]
    return Grouping(np.zeros((1, 0), np.int64), list(range(len(shape.parts))), slots)


def alike_units(shape: Shape) -> Grouping | None:
    """If every part of the action has an index that some arrays of the observation have too, each index is a unit."""
    actions, readings = _families(shape.action_parts.names), _families(shape.part_names)
    units = list(next(iter(actions.values()), {}))

    def spans_units(family: dict[str, int], sizes: Sequence[int]) -> bool:
        return family.keys() == set(units) and len({sizes[part] for part in family.values()}) == 1

    slots = [family for family in actions.values() if spans_units(family, shape.action_parts.sizes.tolist())]
    own = [family for family in readings.values() if spans_units(family, shape.parts)]
    if len(units) < 2 or not own or len(slots) * len(units) < shape.action_size:
        return None
    by_unit = (np.array([[family[unit] for family in families] for unit in units]) for families in (own, slots))
    taken = {part for family in own for part in family.values()}
    return Grouping(next(by_unit), [part for part in range(len(shape.parts)) if part not in taken], next(by_unit))


def _families(names: Sequence[str]) -> dict[str, dict[str, int]]:
    """The parts whose names differ only in their index: for each such name, the part that has each index."""
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for part, name in enumerate(names):
        if found := _UNIT.fullmatch(name):
            families[f"{found[1]}|{found[4]}"][found[2] or found[3]] = part
    return families


def inputs_of(shape: Shape, grouping: Grouping, gaps: set[int], with_codes: bool = True) -> Inputs:
    """`gaps` are the parts of the observation that have been seen to be missing or infinite.

    Without `with_codes`, a large category is only an amount.
    """
    units, first_action = len(grouping.slots), shape.action_columns.start
    found: list[tuple[Ints, bool, float]] = []  # The entries of `Inputs.columns`, `is_amount` and `matches`.
    codes: list[tuple[int, int]] = []

    def add(column: Ints, size: int) -> range:
        """A category gets an input for each value, of which a binary one needs only the second."""
        values = range(1 if size == 2 else 0, size) if size <= MAX_CATEGORIES else range(0)
        if with_codes and size > MAX_CATEGORIES and len(codes) + size <= MAX_CODES:
            codes.extend((len(found), value) for value in range(size))
        found.extend((column, not values, value) for value in values or [0])
        return range(len(found) - len(values), len(found))

    readings = [*grouping.readings.T, *(np.full(units, part) for part in grouping.shared)]
    summed: list[int] = []
    for number, column in enumerate(readings):
        before = len(found)
        add(column, shape.parts[column[0]])
        if number < grouping.readings.shape[1] or units == 1:
            summed += range(before, len(found))
        if gaps.intersection(column.tolist()):
            found += [(column, False, marker) for marker in (MISSING, -INFINITE, INFINITE)]
    gates = [gate for slot in grouping.slots.T for gate in add(first_action + slot, shape.action_parts.sizes[slot[0]])]
    summed = summed if 0 < len(gates) * len(summed) <= MAX_SUMS else []
    columns, is_amount, matches = zip(*found, strict=True)
    return Inputs(
        np.column_stack(columns).astype(np.int64),
        np.array(is_amount),
        np.array(matches, np.float32),
        np.array(gates, np.int64),
        np.array(summed, np.int64),
        np.array(codes, np.int64).reshape(-1, 2),
    )
