"""A table written as assignments with wildcards, where later ones override earlier ones.

Wildcards stay unexpanded until the end, and zeros for good, so the cost follows the non-zero entries.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.models.tables import spans

ANY = -1


class _Group(NamedTuple):
    """The last assignment to each cell, among those whose wildcards are on the same axes."""

    named: tuple[bool, ...]  # for each axis
    keys: NDArray[np.int64]  # sorted: the cell's flat index, with 0 on the wild axes
    order: NDArray[np.int64]  # the assignment's place in the file


class Assignments:
    def __init__(self, subject: str, shape: tuple[int, ...]) -> None:
        self.subject, self.shape = subject, shape
        # Rows x states x observations stays below 2**63 at the limits.
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._cells, self._values, self._origins = array("i"), array("d"), array("q")

    def set(self, cell: Sequence[int], value: float, origin: int) -> None:
        """`cell` has an index or ANY for each axis. `origin` is kept for error messages."""
        self._cells.extend(cell)
        self._values.append(value)
        self._origins.append(origin)

    def set_block(self, prefix: Sequence[int], at: NDArray[Any], values: NDArray[Any], origin: int) -> None:
        """Replace all that lies under `prefix`: `values` [n] at the flat indices `at` [n], and zero elsewhere."""
        rest = self.shape[len(prefix) :]
        check_limit("entries", len(self._values) + len(at), self.subject)
        self.set([*prefix, *[ANY] * len(rest)], 0.0, origin)
        cells = np.empty((len(at), len(self.shape)), np.intc)
        cells[:, : len(prefix)] = prefix
        cells[:, len(prefix) :] = np.transpose(np.unravel_index(at, rest))
        self._cells.frombytes(cells.tobytes())
        self._values.frombytes(values.astype(np.float64).tobytes())
        self._origins.extend(array("q", [origin]) * len(at))

    @cached_property
    def _groups(self) -> list[_Group]:
        cells = np.array(self._cells).reshape(-1, len(self.shape))
        kinds = (cells != ANY) @ (1 << np.arange(len(self.shape)))
        groups = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            newest_first = np.flatnonzero(kinds == kind)[::-1]
            keys, last = np.unique(np.maximum(cells[newest_first], 0) @ self._strides, return_index=True)
            groups.append(_Group(tuple(cells[newest_first[0]] != ANY), keys, newest_first[last]))
        return groups

    @cached_property
    def _value_of(self) -> NDArray[np.float64]:
        """By place in the file; -1, for no assignment, gives 0."""
        return np.append(self._values, 0.0)

    @property
    def names_last_axis(self) -> bool:
        return any(group.named[-1] for group in self._groups)

    def _latest(self, cells: Sequence[NDArray[Any]], groups: list[_Group]) -> NDArray[np.int64]:
        latest = np.full(len(cells[0]), -1)
        for named, keys, order in groups:
            wanted = np.zeros(len(latest), np.int64)
            for axis in np.flatnonzero(named).tolist():
                wanted += cells[axis].astype(np.int64) * self._strides[axis]
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            np.maximum(latest, order[at], out=latest, where=keys[at] == wanted)
        return latest

    def at(self, cells: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        """The final values. cells: an index array [n] for each axis."""
        return self._value_of[self._latest(cells, self._groups)]

    def origin(self, row: int) -> int | None:
        """Of the last assignment that touched a row of a table with three axes."""
        columns = np.arange(self.shape[2])
        latest = self._latest(np.unravel_index(row * len(columns) + columns, self.shape), self._groups).max()
        return self._origins[latest] if latest >= 0 else None

    def rows(self) -> csr_array:
        """A table with three axes, as [first * second, third]."""
        height, width = self.shape[0] * self.shape[1], self.shape[2]
        whole_rows = [group for group in self._groups if not group.named[2]]
        row_set = self._latest(np.divmod(np.arange(height), self.shape[1]), whole_rows)
        filled = np.flatnonzero(self._value_of[row_set])
        count = len(filled) * width
        check_limit("entries", count, self.subject)
        candidates = [spans(filled * width, np.full(len(filled), width))]
        oldest = row_set.min()
        for named, keys, order in self._groups:
            if named[2]:
                keys = keys[(self._value_of[order] != 0) & (order > oldest)]
                wild = [axis for axis in (0, 1) if not named[axis]]
                count += len(keys) * math.prod(self.shape[axis] for axis in wild)
                check_limit("entries", count, self.subject)
                for axis in wild:
                    keys = np.add.outer(keys, np.arange(self.shape[axis]) * self._strides[axis]).ravel()
                candidates.append(keys)
        keys = np.sort(np.concatenate(candidates))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        values = self.at(np.unravel_index(keys, self.shape))
        keys, values = keys[values != 0], values[values != 0]
        offsets = np.searchsorted(keys, np.arange(height + 1) * width)
        return csr_array((values, (keys % width).astype(np.int32), offsets.astype(np.int32)), shape=(height, width))
