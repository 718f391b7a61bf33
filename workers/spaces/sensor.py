"""Reads an observation into a row of numbers, and gives it its symbol. A simulator and an agent use the same sensor."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from storage.errors import RunError
from storage.readings import INFINITE, LARGEST, MISSING
from workers.arrays import Singles
from workers.spaces.actions import OFF_MENU, ActionParts
from workers.spaces.marking import mark
from workers.spaces.mask_forms import BadMask, MaskForm
from workers.spaces.numbering import (
    Discrete,
    OutsideSpace,
    is_missing,
    numbers_in,
    observations_of,
    part_name,
    show,
    space_of,
)

MASK = "action_mask"  # This is the key of an action mask, in an observation or in `info`.


class NoMask(RunError):
    """An action had to be chosen at a step that came without a mask."""


class Field(NamedTuple):
    """A Discrete or an array within the observation. Each of its cells is a part."""

    path: tuple[Any, ...]  # The keys that lead to it from the whole observation.
    shape: tuple[int, ...] | None  # It is None for a Discrete.
    sizes: list[int]  # Each part's number of values, or 0 for a real number.
    starts: list[int]  # Each part's lowest value, which a row holds as 0.

    @property
    def name(self) -> str:
        return part_name(self.path)

    def names(self) -> list[str]:
        if self.shape is None or len(self.sizes) == 1:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, cell))}]" for cell in np.ndindex(self.shape)]


def fields_of(description: dict[str, Any], path: tuple[Any, ...] = ()) -> Iterator[Field]:
    """Yield the fields of a space.

    `description` is as in `workers.spaces.numbering`, except that a Box of real numbers is {"type": "reals", "shape":
    ...}.
    """
    kind, parts = description["type"], description.get("parts", [])
    if kind in ("dict", "tuple"):
        for key, part in zip(description.get("keys", range(len(parts))), parts, strict=True):
            yield from fields_of(part, (*path, key))
    elif kind == "discrete":
        yield Field(path, None, [description["size"]], [description["start"]])
    elif kind == "integers":
        yield Field(path, tuple(description["shape"]), [p["size"] for p in parts], [p["start"] for p in parts])
    elif kind != "ignored":
        cells = math.prod(description["shape"])
        yield Field(path, tuple(description["shape"]), [2 if kind == "hot" else 0] * cells, [0] * cells)


def parts_of(vocabulary: dict[str, Any]) -> tuple[list[str], list[int], list[int]]:
    """Return the parts' names, sizes and lowest values. A reward that the policy sees is the last part."""
    fields = list(fields_of(vocabulary["parts"]))
    if vocabulary["see_rewards"]:
        fields.append(Field(("reward",), None, [0], [0]))
    names = [name for field in fields for name in field.names()]
    return names, [size for f in fields for size in f.sizes], [start for f in fields for start in f.starts]


class Alphabet:
    """Discretises observations by a learned decision tree over their parts.

    An observation's symbol combines its leaf with its index in the exact numbering, if there is one. Node i sends a row
    to node `left[i]`, or to `left[i] + 1` if `row[part[i]] > cut[i]`. At a leaf, `part` is -1, and `left` is the leaf's
    number.
    """

    def __init__(self, vocabulary: dict[str, Any]) -> None:
        self.exact, tree = observations_of(vocabulary), vocabulary["alphabet"]
        self._nodes = list(zip(tree["part"], tree["cut"], tree["left"], strict=True))
        self._leaves, self._has_exact = tree["part"].count(-1), self.exact.size > 1
        self.size, self._encode = self.exact.size * self._leaves, self.exact.index
        self._names, self._sizes, self._starts = parts_of(vocabulary)

    def symbol(self, seen: Any, row: Any, exact: int | None = None) -> int:
        """Return the observation's symbol. `exact` is its index in the exact numbering, if that is known already."""
        part, cut, left = self._nodes[0]
        while part >= 0:
            part, cut, left = self._nodes[left + (row[part] > cut)]
        if not self._has_exact:
            return int(left)
        return int((self._encode(seen) if exact is None else exact) * self._leaves + left)

    def name(self, index: int) -> str:
        exact, leaf = divmod(index, self._leaves)
        ranges: dict[int, list[float]] = {}
        node = next(i for i, (part, _, left) in enumerate(self._nodes) if part < 0 and left == leaf)
        for parent, (part, cut, left) in reversed(list(enumerate(self._nodes))):
            if part >= 0 and node in (left, left + 1):
                low, high = ranges.get(part, (-math.inf, math.inf))
                ranges[part], node = [max(low, cut), high] if node > left else [low, min(high, cut)], parent
        rules = [self._rule(part, *ranges[part]) for part in sorted(ranges)]
        if self._has_exact:
            rules.insert(0, self.exact.name(exact))
        return ", ".join(rules) or "any"

    def _rule(self, part: int, low: float, high: float) -> str:
        name = self._names[part]
        if high < -LARGEST:
            kinds = ["missing"] if low < MISSING else []
            if high >= -INFINITE:
                kinds.append("-inf")
            return f"{name} is {' or '.join(kinds)}"
        if low >= LARGEST:
            return f"{name} is inf"
        if low < -LARGEST and high >= LARGEST:
            return f"{name} is {'not missing' if low == MISSING and high > LARGEST else 'finite'}"
        low = -math.inf if low < -LARGEST else low + self._starts[part]
        high = math.inf if high >= LARGEST else high + self._starts[part]
        if math.isinf(high):
            return f"{name} > {low:.3g}"
        return f"{name} ≤ {high:.3g}" if math.isinf(low) else f"{low:.3g} < {name} ≤ {high:.3g}"


class Sensor:
    """Reads each observation into `row`, and gives its symbol.

    The row holds the parts, then the action that led to them (-1 after reset), then any mask, and then that action's
    own parts if it has any. Missing and infinite readings are written as the markers of `storage.readings`.
    """

    def __init__(self, vocabulary: dict[str, Any]) -> None:
        self.alphabet, self.masks = Alphabet(vocabulary), vocabulary["masks"]
        self.sees_rewards, self._fields, at = vocabulary["see_rewards"], [], 0
        for field in fields_of(vocabulary["parts"]):
            cells, starts = len(field.sizes), np.array(field.starts) if any(field.starts) else None
            index = Discrete(field.sizes[0], field.starts[0]).index if field.shape is None else None
            # These are plain tuples because `read` unpacks them at every step, and a named tuple unpacks more slowly.
            self._fields.append((field, field.path, index, at if index else slice(at, at + cells), cells, starts))
            at += cells
        self._action_at, self._mask_form = at + self.sees_rewards, MaskForm(vocabulary["actions"])
        self._mask_at = slice(self._action_at + 1, self._action_at + 1 + self._mask_form.count * bool(self.masks))
        self.action_parts: ActionParts | None = None
        if vocabulary["actions"]["type"] == "menu":
            self.action_parts = ActionParts(vocabulary["actions"], np.int64 if vocabulary.get("numpy_actions") else int)
        self._vector_at = slice(self._mask_at.stop, None)
        self.row = np.zeros(self._mask_at.stop + (len(self.action_parts.names) if self.action_parts else 0), np.float32)
        # These are the readings as the environment gave them, before they are marked.
        self._readings = np.zeros(self._action_at)
        self._rng, self._lenient, self._has_mask = random.Random(0), vocabulary.get("lenient", False), True
        all_discrete = all(field.shape is None for field, *_ in self._fields)
        self._needs_marking = self.sees_rewards or not all_discrete
        # If all parts are Discrete, and the exact numbering is just their mixed-radix index, `read` computes that index
        # as it goes.
        combinations = math.prod(field.sizes[0] for field, *_ in self._fields) if all_discrete else 0
        self._indexes_while_reading = (
            vocabulary["observations"] == vocabulary["parts"] and combinations == self.alphabet.exact.size
        )
        self._make_views()

    def _make_views(self) -> None:
        """A memoryview is quicker than an array for single numbers."""
        self._views: Any = self.row.data, (self._readings if self._needs_marking else self.row).data

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()

    def start(self, key: int) -> None:
        if self.masks:
            self._rng.seed(key)

    def read(self, seen: Any, action: int, reward: Any, mask: Any) -> int:
        """Write the observation to `row`, and return its symbol. Raises OutsideSpace if it does not fit its space."""
        readings, (row_view, scalar_view), exact = self._readings, self._views, 0
        needs_marking, has_index = self._needs_marking, self._indexes_while_reading
        try:
            for field, path, index, at, cells, starts in self._fields:
                value = seen
                for key in path:
                    value = value[key]
                if index:
                    scalar_view[at] = digit = index(value)
                    exact = exact * field.sizes[0] + digit
                elif (value := np.asarray(value)).size == cells and value.dtype.kind in "biuf":
                    value = value if value.ndim == 1 else value.ravel()
                    readings[at] = value if starts is None else value - starts
                else:
                    raise ValueError
        except (LookupError, TypeError, ValueError):
            self._read_carefully(seen)
            needs_marking, has_index = True, False
        if needs_marking:
            if self.sees_rewards:
                readings[-1] = reward
            mark(readings, self.row)
        row_view[self._action_at] = action
        if action < 0:
            self.row[self._vector_at] = 0
        if self.masks:
            self._read_mask(_part_at(seen, (MASK,)) if self.masks == "part" else mask)
        return self.alphabet.symbol(seen, row_view, exact if has_index else None)

    def _read_carefully(self, seen: Any) -> None:
        """The slow path of `read`, for an observation in which something is None or a Discrete is out of range."""
        for field, path, index, at, cells, _ in self._fields:
            try:
                value = _part_at(seen, path)
                if index and not is_missing(value):  # This refuses or notes a number that is out of range.
                    own = {"type": "discrete", "size": field.sizes[0], "start": field.starts[0]}
                    space_of(own, lenient=self._lenient, path=path).index(value)
                numbers = numbers_in(value, cells) - field.starts
                self._readings[at] = numbers[0] if index else numbers
            except OutsideSpace as error:
                raise OutsideSpace(f"in {field.name}, {error}" if path else str(error)) from None
            except (LookupError, TypeError, ValueError):
                wanted = "a whole number" if index else f"an array of numbers with shape {field.shape}"
                raise OutsideSpace(f"{field.name} is missing, or is not {wanted}") from None

    def _read_mask(self, mask: Any) -> None:
        """An episode's last step needs no mask, so its absence is an error only once an action is wanted."""
        self._has_mask = mask is not None
        try:
            self.row[self._mask_at] = self._has_mask and self._mask_form.allowed(mask)
        except BadMask as error:
            raise OutsideSpace(f"the mask {show(mask)} {error}") from None

    def permitted(self, action: int) -> int:
        """Return the action if the mask allows it, and otherwise a uniformly drawn action that it does allow."""
        mask = self.row[self._mask_at]
        if mask[action]:
            return action
        self._require_mask()
        if not mask.any():
            raise OutsideSpace("the mask allows no action")
        return int(self._rng.choice(np.flatnonzero(mask)))

    def permitted_parts(self, action: int, own: Singles) -> Singles:
        """Return the vector to play for an action with parts, and keep it for the next row.

        That is the menu's vector, or the policy's `own` if the action is OFF_MENU, changed as any mask demands.
        """
        assert self.action_parts is not None
        vector = own if action == OFF_MENU else self.action_parts.menu[action]
        if self.masks:
            self._require_mask()
            try:
                vector = self.action_parts.permitted(vector[None], self.row[None, self._mask_at])[0]
            except LookupError as error:
                raise OutsideSpace(f"the mask allows no value of {error.args[0]}") from None
        self.row[self._vector_at] = vector
        return vector

    def _require_mask(self) -> None:
        if not self._has_mask:
            raise NoMask("the mask is missing or None at a step that needs an action; give one with every observation")


def _part_at(seen: Any, path: tuple[Any, ...]) -> Any:
    """The part that the keys lead to, or None if it or something that holds it is missing."""
    for key in path:
        if is_missing(seen):
            return None
        seen = seen[key]
    return seen
