"""A POMDP given by factors."""

from __future__ import annotations

import itertools
import math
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
    rows: NDArray[np.int32]  # [each parent's values]: a row of `table`
    table: Any  # a csr_array [rows, the child's values], or an array of rewards [rows]

    def at(self, values: dict[int, NDArray[Any]], count: int) -> NDArray[np.int32]:
        """[count]: the rows for these values of the variables."""
        return np.broadcast_to(self.rows[tuple(values[parent] for parent in self.parents)], count)


@dataclass(frozen=True, eq=False)
class FactoredModel:
    """Variables are known by their place in `variables`. Each list of factors has parents before their children."""

    variables: list[Variable]  # the actions, the state before a step, the state after it, and the observations
    actions: range
    before: range
    after: range
    observations: range
    visible: list[int]  # those of `after` that are fully observed
    start: list[Factor]  # over `after`
    transition: list[Factor]
    sensor: list[Factor]
    rewards: list[Factor]
    discount: float
    source: bytes  # the file, unpacked

    def sizes(self, slots: Any) -> tuple[int, ...]:
        return tuple(len(self.variables[slot].values) for slot in slots)

    def names(self, slots: Any) -> tuple[str, ...]:
        """Of each combination of these variables' values."""
        return tuple(map(" ".join, itertools.product(*(self.variables[slot].values for slot in slots))))

    @property
    def shown(self) -> list[int]:
        return [*self.visible, *self.observations]

    @property
    def states(self) -> int:
        return math.prod(self.sizes(self.after))

    @cached_property
    def action_names(self) -> tuple[str, ...]:
        return self.names(self.actions)

    def endings(self) -> list[tuple[int, int]]:
        """The variables' values that are never left, and at which every reward is 0. They end an episode."""
        found = []
        for factor in self.transition:
            assert factor.child is not None and isinstance(factor.table, csr_array)
            old, table = factor.child - len(self.after), factor.table
            if old in factor.parents:
                sure = np.where(np.diff(table.indptr) == 1, table.indices[table.indptr[:-1]], -1)[factor.rows]
                sure = np.moveaxis(sure, factor.parents.index(old), 0).reshape(table.shape[1], -1)
                kept = np.flatnonzero((sure == np.arange(len(sure))[:, None]).all(axis=1)).tolist()
                found += [
                    (factor.child, value) for value in kept if self._pays_nothing({old: value, factor.child: value})
                ]
        return found

    def _pays_nothing(self, given: dict[int, int]) -> bool:
        terms = (term.table[term.rows[tuple(given.get(p, slice(None)) for p in term.parents)]] for term in self.rewards)
        return not any(np.any(each) for each in terms)
