"""A factored POMDP: a dynamic Bayesian network with a reward that is a sum of terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array


class Variable(NamedTuple):
    name: str
    values: tuple[str, ...]


class Factor(NamedTuple):
    """A variable's distribution given its parents, or a term of the reward."""

    child: int | None  # None for a reward
    parents: tuple[int, ...]
    rows: NDArray[np.int32]  # This has an axis for each parent, and holds indices of rows of `table`.
    table: Any  # a csr_array [rows, the child's values], or an array of rewards [rows]

    def at(self, values: dict[int, NDArray[Any]], count: int) -> NDArray[np.int32]:
        """Return the rows of `table`, [count], for `count` assignments of values to the variables."""
        return np.broadcast_to(self.rows[tuple(values[parent] for parent in self.parents)], count)


@dataclass(frozen=True, eq=False)
class FactoredModel:
    """A factored POMDP.

    A variable is referred to by its slot, which is its index in `variables`. Each list of factors has parents before
    their children.
    """

    variables: list[Variable]  # the actions, the state before a step, the state after it, and the observations
    actions: range
    before: range
    after: range
    observations: range
    visible: list[int]  # These are the variables of `after` that are fully observed.
    start: list[Factor]  # The start distribution is over the variables of `after`.
    transition: list[Factor]
    sensor: list[Factor]
    rewards: list[Factor]
    discount: float
    source: bytes  # This is the file's content, decompressed.

    def sizes(self, slots: Iterable[int]) -> tuple[int, ...]:
        return tuple(len(self.variables[slot].values) for slot in slots)

    def names(self, slots: Iterable[int]) -> tuple[str, ...]:
        """Return a name for each combination of these variables' values."""
        return tuple(map(" ".join, itertools.product(*(self.variables[slot].values for slot in slots))))

    @property
    def shown(self) -> list[int]:
        """The variables that the agent observes."""
        return [*self.visible, *self.observations]

    @property
    def states(self) -> int:
        return math.prod(self.sizes(self.after))

    @cached_property
    def action_names(self) -> tuple[str, ...]:
        return self.names(self.actions)

    def endings(self) -> list[tuple[int, int]]:
        """Return the (variable, value) pairs that are absorbing and make every reward 0. They end an episode."""
        found = []
        for factor in self.transition:
            assert factor.child is not None and isinstance(factor.table, csr_array)
            previous, table = factor.child - len(self.after), factor.table
            if previous in factor.parents:
                certain_next = np.where(np.diff(table.indptr) == 1, table.indices[table.indptr[:-1]], -1)[factor.rows]
                certain_next = np.moveaxis(certain_next, factor.parents.index(previous), 0).reshape(table.shape[1], -1)
                absorbing = np.flatnonzero((certain_next == np.arange(len(certain_next))[:, None]).all(axis=1)).tolist()
                found += [
                    (factor.child, value)
                    for value in absorbing
                    if self._pays_nothing({previous: value, factor.child: value})
                ]
        return found

    def _pays_nothing(self, given: dict[int, int]) -> bool:
        terms = (term.table[term.rows[tuple(given.get(p, slice(None)) for p in term.parents)]] for term in self.rewards)
        return not any(np.any(each) for each in terms)
