"""A table written as assignments with wildcards, where later ones override earlier ones.

Wildcards are expanded only at the end, and never for a zero, so the cost is proportional to the non-zero entries.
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

ANY = -1  # This index stands for the wildcard `*`.


class _Group(NamedTuple):
    """The last assignment to each cell, among those whose wildcards are on the same axes."""

    named: tuple[bool, ...]  # For each axis, this is True if the assignments give an index, and False for a wildcard.
    keys: NDArray[np.int64]  # Each cell's flat index, with 0 on the wildcard axes, in ascending order.
    order: NDArray[np.int64]  # Each assignment's position in the file.


class Assignments:
    """The assignments to one table, in the order of the file. `subject` names the table in error messages."""

    def __init__(self, subject: str, shape: tuple[int, ...]) -> None:
        self.subject, self.shape = subject, shape
        # Rows x states x observations stays below 2**63 at the limits.
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._cells, self._values, self._origins = array("i"), array("d"), array("q")

    def set(self, cell: Sequence[int], value: float, origin: int) -> None:
        """Record one assignment. `cell` has an index or ANY for each axis. `origin` is its offset in the text."""
        self._cells.extend(cell)
        self._values.append(value)
        self._origins.append(origin)

    def set_block(self, prefix: Sequence[int], at: NDArray[Any], values: NDArray[Any], origin: int) -> None:
        """Overwrite every cell under `prefix`, with `values` [n] at the flat indices `at` [n] and zero elsewhere."""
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
        patterns = (cells != ANY) @ (1 << np.arange(len(self.shape)))
        groups = []
        for pattern in np.flatnonzero(np.bincount(patterns)):
            newest_first = np.flatnonzero(patterns == pattern)[::-1]
            keys, last = np.unique(np.maximum(cells[newest_first], 0) @ self._strides, return_index=True)
            groups.append(_Group(tuple(cells[newest_first[0]] != ANY), keys, newest_first[last]))
        return groups

    @cached_property
    def _value_of(self) -> NDArray[np.float64]:
        """Each assignment's value, by position in the file. The index -1 means no assignment, and gives 0."""
        return np.append(self._values, 0.0)

    @property
    def names_last_axis(self) -> bool:
        return any(group.named[-1] for group in self._groups)

    def _latest(self, cells: Sequence[NDArray[Any]], groups: list[_Group]) -> NDArray[np.int64]:
        """Return the position of the last assignment in `groups` that covers each cell, or -1 if none does."""
        latest = np.full(len(cells[0]), -1)
        for named, keys, order in groups:
            wanted = np.zeros(len(latest), np.int64)
            for axis in np.flatnonzero(named).tolist():
                wanted += cells[axis].astype(np.int64) * self._strides[axis]
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            np.maximum(latest, order[at], out=latest, where=keys[at] == wanted)
        return latest

    def at(self, cells: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        """Look up the final values of n cells. `cells` has an index array [n] for each axis."""
        return self._value_of[self._latest(cells, self._groups)]

    def origin(self, row: int) -> int | None:
        """Return the text offset of the last assignment that touched a row. The table must have three axes."""
        columns = np.arange(self.shape[2])
        latest = self._latest(np.unravel_index(row * len(columns) + columns, self.shape), self._groups).max()
        return self._origins[latest] if latest >= 0 else None

    def rows(self) -> csr_array:
        """Expand a table with three axes into the sparse matrix [first * second, third]."""
        row_count, column_count = self.shape[0] * self.shape[1], self.shape[2]
        whole_rows = [group for group in self._groups if not group.named[2]]
        last_whole_row = self._latest(np.divmod(np.arange(row_count), self.shape[1]), whole_rows)
        filled = np.flatnonzero(self._value_of[last_whole_row])
        count = len(filled) * column_count
        check_limit("entries", count, self.subject)
        candidates = [spans(filled * column_count, np.full(len(filled), column_count))]
        oldest = last_whole_row.min()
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
        offsets = np.searchsorted(keys, np.arange(row_count + 1) * column_count)
        return csr_array(
            (values, (keys % column_count).astype(np.int32), offsets.astype(np.int32)), shape=(row_count, column_count)
        )
