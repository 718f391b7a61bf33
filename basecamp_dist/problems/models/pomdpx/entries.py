"""Builds a factor's table from the entries of one <Parameter>.

A row that a wildcard repeats is stored once, so wildcards cost little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.models.pomdp.text import ROUNDED_ZERO, as_number, not_a_number
from basecamp_dist.problems.models.pomdpx.elements import Element, Fault
from basecamp_dist.problems.models.pomdpx.model import Variable
from basecamp_dist.problems.models.tables import normalised
from basecamp_dist.problems.names import quoted, suggestion
from storage.errors import InputError
from workers.shape import LARGEST_REWARD

MAX_ROWS = 40_000_000  # This limits the combinations of parents over all factors, and so the memory.
MAX_WRITES = 1_000_000_000  # This limits the rows that all the entries set, and so the time to read a file.
_EVERY = slice(None)


class _Edit(NamedTuple):
    """A distribution, given as an earlier one with some of its probabilities replaced."""

    base: int  # The earlier distribution's index. Distribution 0 is all zeros.
    values: Sequence[int]
    probabilities: Sequence[float]
    line: int  # The line of the file that made this edit.


class Allowance:
    """Counts the memory and time that reading one file takes, and stops it at the limits."""

    def __init__(self) -> None:
        self._left = {"rows": MAX_ROWS, "writes": MAX_WRITES, "entries": LIMITS["entries"]}
        self._limits = dict(self._left)

    def spend(self, kind: str, count: int, element: Element) -> None:
        self._left[kind] -= count
        if self._left[kind] < 0:
            what = {"rows": "combinations of parents", "writes": "cells set by entries", "entries": "probabilities"}
            element.fail(f"the tables are too large: the limit is {self._limits[kind]:,} {what[kind]}")


class Table:
    """One factor's table, built entry by entry. `child` is None for a reward.

    For each combination of the parents' values, `rows` holds the index of a distribution or a reward. Index 0 is all
    zeros.
    """

    def __init__(self, element: Element, parents: Sequence[Variable], child: Variable | None, left: Allowance) -> None:
        self._element, self._parents, self._child, self._left = element, parents, child, left
        self._axes = [*parents, *filter(None, [child])]
        self._value_indices = cache(lambda axis: {value: i for i, value in enumerate(self._axes[axis].values)})
        left.spend("rows", math.prod(len(each.values) for each in parents), element)
        self.rows = np.zeros([len(each.values) for each in parents], np.int32)
        self._edits = [_Edit(0, (), (), element.line)]
        self._rewards = [0.0]

    def add(self, entry: Element) -> None:
        """Apply one <Entry>.

        In its <Instance>, `*` uses one number for all of a variable's values, and `-` lists a number for each.
        """
        instance = entry.only("Instance", "ProbTable", "ValueTable").one("Instance")
        words, numbers = instance.words(), entry.one("ProbTable", "ValueTable")
        if len(words) != len(self._axes):
            names = " ".join(each.name for each in self._axes) or "no variable"
            instance.fail(f"<Instance> needs {len(self._axes)} words, for {quoted(names)}, and has {len(words)}")
        index = tuple(self._value_index(axis, word, instance) for axis, word in enumerate(words))
        runs = [len(each.values) if word == "-" else 1 for each, word in zip(self._axes, words, strict=True)]
        at = index[: len(self._parents)]
        shape = [run for run, place in zip(runs, at, strict=False) if place is _EVERY]
        self._left.spend("writes", self.rows[at].size, entry)
        if self._child is None:
            first = len(self._rewards)
            self._rewards += _numbers(numbers, math.prod(runs), signed=True)
            self.rows[at] = np.arange(first, len(self._rewards)).reshape(shape)
        elif index[-1] is _EVERY:
            self.rows[at] = self._add_distributions(numbers, math.prod(shape), words[-1] == "-").reshape(shape)
        else:
            uniform = _keyword(numbers) == "uniform"
            chances = [1 / len(self._child.values)] * math.prod(runs) if uniform else _numbers(numbers, math.prod(runs))
            self._left.spend("writes", 20 * self.rows[at].size, entry)  # These rows cost more, as they are sorted.
            pairs = self.rows[at].astype(np.int64) * len(chances) + np.arange(len(chances)).reshape(shape)
            distinct, which = np.unique(pairs, return_inverse=True)
            self._left.spend("entries", 10 * len(distinct), entry)
            self.rows[at] = len(self._edits) + which.reshape(pairs.shape)
            for old, i in (divmod(pair, len(chances)) for pair in distinct.tolist()):
                self._edits.append(_Edit(old, (cast(int, index[-1]),), (chances[i],), numbers.line))

    def _value_index(self, axis: int, word: str, instance: Element) -> int | slice:
        if word in ("*", "-"):
            return _EVERY
        if word not in (places := self._value_indices(axis)):
            instance.fail(f"{quoted(self._axes[axis].name)} has no value {quoted(word)}{suggestion(word, places)}")
        return places[word]

    def _add_distributions(self, numbers: Element, count: int, listed: bool) -> NDArray[np.int64]:
        """Add `count` complete distributions, and return their indices. `listed` says that the child has a `-`."""
        size, keyword, first = len(self._axes[-1].values), _keyword(numbers), len(self._edits)
        if keyword == "identity":
            if not listed or count != size:
                numbers.fail("'identity' needs a - for the variable, and for parents that have as many values")
            self._left.spend("entries", 10 * count, numbers)
            self._edits += [_Edit(0, (value,), (1.0,), numbers.line) for value in range(size)]
            return first + np.arange(count)
        given = [1 / size] if keyword == "uniform" else _numbers(numbers, count * (size if listed else 1))
        rows = np.reshape(given, (1, 1) if keyword == "uniform" else (count, -1))
        self._left.spend("entries", int(np.count_nonzero(rows)) * size // rows.shape[1] + 10 * len(rows), numbers)
        for row in rows:
            values = np.flatnonzero(whole := np.broadcast_to(row, size) if row.any() else row)
            self._edits.append(_Edit(0, values.tolist(), whole[values].tolist(), numbers.line))
        return first + np.arange(count) % len(rows)

    def rewards(self) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """Return the index for each combination of the parents, and the rewards that the indices refer to."""
        return self.rows, np.array(self._rewards) + 0.0

    def distributions(self) -> tuple[NDArray[np.int32], csr_array]:
        """Return `rows`, renumbered to skip unused distributions, and the checked table that it indexes."""
        wanted = np.zeros(len(self._edits), bool)
        wanted[self.rows] = True
        used, offsets, values, chances = np.flatnonzero(wanted), [0], list[int](), list[float]()
        for number in used.tolist():
            row: dict[int, float] = {}
            while number:
                number, own, given, _ = self._edits[number]
                self._left.spend("entries", len(own), self._element)
                row.update((value, chance) for value, chance in zip(own, given, strict=True) if value not in row)
            values += (kept := sorted(value for value in row if row[value]))
            chances += [row[value] for value in kept]
            offsets.append(len(values))
        table = csr_array(
            (np.array(chances), np.array(values, np.int32), offsets), (len(used), len(self._axes[-1].values))
        )
        line = self._element.line

        def describe(row: int) -> str:
            nonlocal line
            line = self._edits[used[row]].line
            first = np.unravel_index((self.rows == used[row]).argmax(), self.rows.shape)
            given = ", ".join(f"{each.name}={each.values[i]}" for each, i in zip(self._parents, first, strict=True))
            subject = f"the probabilities of {quoted(self._axes[-1].name)}"
            return f"{subject} given {given[:200]!r}" if given else subject

        try:
            return np.asarray((np.cumsum(wanted) - 1).astype(np.int32)[self.rows]), normalised(table, describe)
        except InputError as error:
            raise Fault(line, str(error)) from None


def _keyword(element: Element) -> str | None:
    """Return a table's only word in lower case, or None if it has several."""
    return words[0].lower() if len(words := element.words()) == 1 else None


def _numbers(element: Element, count: int, signed: bool = False) -> list[float]:
    values = []
    for word in element.words():
        if (value := as_number(word)) is None:
            element.fail(not_a_number(word))
        if not abs(value) <= LARGEST_REWARD or (value < -ROUNDED_ZERO and not signed):
            element.fail(f"the {'reward' if signed else 'probability'} {quoted(word)} is out of range")
        values.append(value if signed else max(value, 0.0))
    if len(values) != count:
        noun = "numbers" if count > 1 else "number"
        element.fail(f"<{element.tag}> needs {count:,} {noun} for its <Instance>, and has {len(values):,}")
    return values
