"""Reads an observation into a row of numbers, and gives it its symbol. A simulator and an agent use the same sensor."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.simulators.gym.spaces import Discrete, OutsideSpace, show, space_of

MASK = "action_mask"  # the key of a mask, in an observation or in info


class Field(NamedTuple):
    """A Discrete or an array within the observation. Each of its cells is a part."""

    path: tuple[Any, ...]  # of keys, from the whole observation
    shape: tuple[int, ...] | None  # None for a Discrete
    sizes: list[int]  # each part's number of values, or 0 for a real number
    starts: list[int]  # each part's first value, which is stored as 0

    @property
    def name(self) -> str:
        keys = [f".{key}" if isinstance(key, str) else f"[{key}]" for key in self.path]
        return "".join(keys)[1:] if self.path and isinstance(self.path[0], str) else "".join(["observation", *keys])

    def names(self) -> list[str]:
        if self.shape is None or len(self.sizes) == 1:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, cell))}]" for cell in np.ndindex(self.shape)]


def fields_of(description: dict[str, Any], path: tuple[Any, ...] = ()) -> Iterator[Field]:
    """`description` is that of `spaces`, in which a Box of real numbers is {"type": "reals", "shape": ...}."""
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
        yield Field(path, tuple(description["shape"]), [2 * (kind == "hot")] * cells, [0] * cells)


def parts_of(vocabulary: dict[str, Any]) -> tuple[list[str], list[int], list[int]]:
    """Each part's name, size and first value. A reward that the policy sees is the last part."""
    fields = [*fields_of(vocabulary["parts"]), *[Field(("reward",), None, [0], [0])] * vocabulary["see_rewards"]]
    names = [name for field in fields for name in field.names()]
    return names, [size for f in fields for size in f.sizes], [start for f in fields for start in f.starts]


class Alphabet:
    """The symbols of a learned tree over the parts, combined with an exact numbering if there is one.

    Node i sends a row to node `left[i]`, or to the one after if its part `part[i]` is above `cut[i]`. At a leaf, `part`
    is -1, and `left` is the leaf's number.
    """

    def __init__(self, vocabulary: dict[str, Any]) -> None:
        self.exact, tree = space_of(vocabulary["observations"]), vocabulary["alphabet"]
        self._nodes = list(zip(tree["part"], tree["cut"], tree["left"], strict=True))
        self._leaves, self._has_exact = tree["part"].count(-1), self.exact.size > 1
        self.size, self._encode = self.exact.size * self._leaves, self.exact.index
        self._names, self._sizes, self._starts = parts_of(vocabulary)

    def symbol(self, seen: Any, row: Any, exact: int | None = None) -> int:
        """`exact` is the observation's number, if that is known already."""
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
        return ", ".join([self.exact.name(exact)] * self._has_exact + rules) or "any"

    def _rule(self, part: int, low: float, high: float) -> str:
        name, low, high = self._names[part], low + self._starts[part], high + self._starts[part]
        if math.isinf(high):
            return f"{name} > {low:.3g}"
        return f"{name} ≤ {high:.3g}" if math.isinf(low) else f"{low:.3g} < {name} ≤ {high:.3g}"


class Sensor:
    """`row` holds the latest step: the parts, then the action that led to it or -1, then any mask."""

    def __init__(self, vocabulary: dict[str, Any]) -> None:
        self.alphabet, self.masks = Alphabet(vocabulary), vocabulary["masks"]
        self.sees_rewards, self._fields, at = vocabulary["see_rewards"], [], 0
        for field in fields_of(vocabulary["parts"]):
            cells, starts = len(field.sizes), np.array(field.starts) if any(field.starts) else None
            index = Discrete(field.sizes[0], field.starts[0]).index if field.shape is None else None
            self._fields.append((field, field.path, index, at if index else slice(at, at + cells), cells, starts))
            at += cells
        self._action_at, self._actions = at + self.sees_rewards, Masks(vocabulary["actions"])
        self.row = np.zeros(self._action_at + 1 + (self._actions.count if self.masks else 0), np.float32)
        self._rng, self._cells = random.Random(0), self.row.data  # which is quicker than the array for single numbers
        # Where all parts are Discrete and numbered, reading them numbers the observation too.
        self._counts = vocabulary["observations"] == vocabulary["parts"] and all(each[2] for each in self._fields)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cells": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cells=state["row"].data)

    def start(self, key: int) -> None:
        if self.masks:
            self._rng.seed(key)

    def read(self, seen: Any, action: int, reward: Any, mask: Any) -> int:
        """The observation's symbol. Raises OutsideSpace. Whether the numbers are finite is left to `not_finite`."""
        row, exact = self.row, 0
        single: Any = self._cells
        for field, path, index, at, cells, starts in self._fields:
            try:
                value = seen
                for key in path:
                    value = value[key]
                if index:
                    single[at] = digit = index(value)
                    exact = exact * field.sizes[0] + digit
                elif (value := np.asarray(value)).size == cells and value.dtype.kind in "biuf":
                    row[at] = value.ravel() if starts is None else value.ravel() - starts
                else:
                    raise ValueError
            except OutsideSpace as error:
                raise OutsideSpace(f"in {field.name}, {error}" if path else str(error)) from None
            except (LookupError, TypeError, ValueError):
                wanted = "a whole number" if index else f"an array of numbers with shape {field.shape}"
                raise OutsideSpace(f"{field.name} is missing, or is not {wanted}") from None
        single[self._action_at] = action
        if self.sees_rewards:
            row[self._action_at - 1] = reward
        if self.masks:
            row[self._action_at + 1 :] = self._actions.allowed(seen[MASK] if self.masks == "part" else mask)
        return self.alphabet.symbol(seen, single, exact if self._counts else None)

    def permitted(self, action: int) -> int:
        """The action if the mask allows it, or else any that it does, at random."""
        mask = self.row[self._action_at + 1 :]
        if mask[action]:
            return action
        if not mask.any():
            raise OutsideSpace("the mask allows no action")
        return int(self._rng.choice(np.flatnonzero(mask)))


class Masks:
    """A mask has a flag for each action, or for MultiDiscrete actions, one for each value of each dimension."""

    def __init__(self, actions: dict[str, Any]) -> None:
        self._sizes = [size for field in fields_of(actions) for size in field.sizes]
        self.count = math.prod(self._sizes)

    def allowed(self, mask: Any) -> NDArray[np.bool_]:
        """[actions]"""
        try:
            flags = np.hstack(mask) if isinstance(mask, tuple) else np.asarray(mask).ravel()
        except ValueError:
            flags = np.array([None])
        if flags.dtype.kind in "biuf":
            if len(self._sizes) > 1 and len(flags) == sum(self._sizes):
                return reduce(np.logical_and.outer, np.split(flags != 0, np.cumsum(self._sizes)[:-1])).ravel()
            if len(flags) == self.count:
                return flags != 0
        raise OutsideSpace(f"the mask {show(mask)} does not have one flag for each of the {self.count} actions")


def not_finite(rows: NDArray[np.float32], names: list[str]) -> tuple[int, str] | None:
    """The first of these rows that holds NaN or an infinity, and what is wrong with it."""
    if (sound := np.isfinite(rows[:, : len(names)])).all():
        return None
    row, part = np.argwhere(~sound)[0]
    return int(row), f"{names[part]} is {'NaN' if np.isnan(rows[row, part]) else 'infinite, or above 3e38 in size'}"
