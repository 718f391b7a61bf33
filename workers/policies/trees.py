"""Policies whose action scores are a sum of shallow trees over features of the episode so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from workers.compiled import bare_kernel, frozen, inline, kernel
from workers.draws import MEMBER, U, word
from workers.policies.features import Memory, observe, record_cell
from workers.shape import Shape
from workers.tape import Tables, Tape

_NODE = np.dtype([("feature", np.int32), ("cut", np.float32), ("left", np.int32), ("row", np.int32)])


@dataclass(frozen=True)
class Forest:
    """Node i goes on to node `left[i]`, or to the one after if its feature is above its cut.

    At a leaf the feature is -1, and `left` is its row of `values`.
    """

    feature: NDArray[np.int32]  # [nodes]
    cut: NDArray[np.float32]  # [nodes]
    left: NDArray[np.int32]  # [nodes]
    values: NDArray[np.float32]  # [leaves, outputs]
    roots: NDArray[np.int32]  # [trees]

    @staticmethod
    def empty(outputs: int) -> Forest:
        none = np.zeros(0, np.int32)
        return Forest(none, np.zeros(0, np.float32), none, np.zeros((0, outputs), np.float32), none)

    def __add__(self, other: Forest) -> Forest:
        shift = np.where(other.feature < 0, len(self.values), len(self.feature)).astype(np.int32)
        moved = replace(other, left=other.left + shift, roots=other.roots + np.int32(len(self.feature)))
        return Forest(*map(np.concatenate, zip(vars(self).values(), vars(moved).values(), strict=True)))

    def latest(self, trees: int) -> Forest:
        """Each tree's nodes and leaves follow those of the one before."""
        first = self.roots[-trees:][0]
        feature, left = self.feature[first:], self.left[first:]
        leaves = left[feature < 0].min()
        left = left - np.where(feature < 0, leaves, first)
        return Forest(feature, self.cut[first:], left, self.values[leaves:], self.roots[-trees:] - first)

    def scaled(self, factor: float) -> Forest:
        return replace(self, values=self.values * np.float32(factor))

    @property
    def arrays(self) -> tuple[NDArray[Any], ...]:
        return tuple(map(frozen, vars(self).values()))

    def packed(self) -> NDArray[Any]:
        """[nodes], each in one place. A leaf leads to itself."""
        leaf, nodes = self.feature < 0, np.empty(len(self.feature), _NODE)
        nodes["feature"], nodes["cut"] = np.maximum(self.feature, 0), np.where(leaf, np.inf, self.cut)
        nodes["left"], nodes["row"] = np.where(leaf, np.arange(len(leaf)), self.left), self.left
        return nodes

    def __call__(self, x: NDArray[np.float32]) -> NDArray[np.float32]:
        """From [rows, features] to [rows, outputs]."""
        return _predict(x, *self.arrays)


@inline
def _add_trees(x: Any, nodes: Any, values: Any, roots: Any, at: Any, out: Any) -> None:
    """All trees go down together, so that their waits for memory overlap. A simulator's step empties the cache."""
    for tree in range(len(roots)):
        at[tree] = roots[tree]
    moved = len(x) > 0
    while moved:
        moved = False
        for tree in range(len(roots)):
            node = nodes[U(at[tree])]
            onward = node.left + np.int32(x[U(node.feature)] > node.cut)
            moved, at[tree] = moved | (onward != at[tree]), onward
    for tree in range(len(roots)):
        leaf = U(nodes[U(at[tree])].row)
        for output in range(len(out)):
            out[output] += values[leaf, output]


@kernel
def _predict(x: Any, feature: Any, cut: Any, left: Any, values: Any, roots: Any) -> Any:
    out = np.zeros((len(x), values.shape[1]), np.float32)
    for first in range(0, len(x), 128):  # so few rows stay in the cache while each tree passes over them
        for root in roots:
            for i in range(first, min(first + 128, len(x))):
                node = U(root)
                while feature[node] >= 0:
                    node = U(left[node]) + U(x[i, U(feature[node])] > cut[node])
                for output in range(out.shape[1]):
                    out[i, output] += values[U(left[node]), output]
    return out


@dataclass(frozen=True)
class TreeController:
    """An action's score is the forest's output for it, plus the table's entry for its own record.

    That table serves all actions, so that a lesson such as "do not repeat yourself" is learned once.
    """

    reads_parts: ClassVar[bool] = True

    features: NDArray[np.int32]  # [features, 3]: see `workers.policies.features`
    forest: Forest
    table: NDArray[np.float32]  # flat, of shape RECORDS
    watched: int  # the part whose readings an action's record sums
    low: float  # of those readings
    high: float
    greedy: bool  # plays the highest score; otherwise draws from their softmax
    gains: NDArray[np.float64]  # [features]: how much the splits on each explained, for reports

    def trimmed(self) -> TreeController:
        """The same policy without the features that no tree asks about."""
        feature = self.forest.feature
        used = np.unique(feature[feature >= 0])
        forest = replace(self.forest, feature=np.where(feature < 0, -1, used.searchsorted(feature)).astype(np.int32))
        return replace(self, features=self.features[used], forest=forest, gains=self.gains[used])

    @property
    def step_cost(self) -> float:
        return 500.0 + len(self.features) + len(self.forest.roots) * (5 + self.forest.values.shape[1] / 16)

    def player(self, shape: Shape, row: NDArray[np.float32] | None = None) -> TreePlayer:
        if row is None:
            raise InputError("a policy of trees needs an environment whose observations are read as parts")
        return TreePlayer(self, shape, row)

    def team(self, shape: Shape) -> TreeTeam:
        return TreeTeam(self, shape)

    def laid_out(self, shape: Shape) -> tuple[tuple[NDArray[Any], ...], tuple[NDArray[Any], ...]]:
        """The first arguments of `_choose`, and its last, which are scratch."""
        numbers, forest = np.array([self.watched, self.low, self.high, self.greedy], np.float64), self.forest
        # Numba takes a writable array in much less time than a read-only one, so these are copies.
        fixed = map(np.array, (self.features, forest.packed(), forest.values, forest.roots, self.table, numbers))
        return tuple(fixed), (np.array(forest.roots), np.zeros(shape.actions, np.float32))

    def roll(self, tables: Tables, tape: Tape) -> None:
        raise InputError("a policy of trees cannot play a tabular model")


class TreePlayer:
    """It reads the sensor's row, and so ignores the symbols that it is given."""

    def __init__(self, controller: TreeController, shape: Shape, row: NDArray[np.float32]) -> None:
        self._controller, self._shape, self._row = controller, shape, row
        self._memory = Memory.of(len(controller.features), len(shape.parts), shape.actions)
        self._step = self._key = 0
        fixed, scratch = controller.laid_out(shape)
        self._arguments = (*fixed, row, *self._memory, *scratch)

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._step, self._key = -1, key >> 1
        return self.step(0, observation)

    def step(self, action: int, observation: int) -> int:
        self._step += 1
        return _choose(self._step, self._key, *self._arguments)


class TreeTeam:
    def __init__(self, controller: TreeController, shape: Shape) -> None:
        self._fixed, self._scratch = controller.laid_out(shape)
        self._one = Memory.of(len(controller.features), len(shape.parts), shape.actions)

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        self._keys = (keys >> U(1)).astype(np.int64)
        self._memory = tuple(np.zeros((len(keys), *each.shape), np.float32) for each in self._one)

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        _choose_all(step, self._keys, self._fixed, rows, self._memory, self._scratch, live, actions)


@bare_kernel
def _choose_all(
    step: int, keys: Any, fixed: Any, rows: Any, memory: Any, scratch: Any, live: Any, actions: Any
) -> None:
    (features, nodes, values, roots, table, numbers), (x, past, tallies, records), (at, scores) = fixed, memory, scratch
    for i in live:
        own = rows[i], x[i], past[i], tallies[i], records[i], at, scores
        actions[i] = _choose(step, keys[i], features, nodes, values, roots, table, numbers, *own)


@bare_kernel
def _choose(
    step: int,
    key: int,
    features: Any,
    nodes: Any,
    values: Any,
    roots: Any,
    table: Any,
    numbers: Any,
    row: Any,
    x: Any,
    past: Any,
    tallies: Any,
    records: Any,
    at: Any,
    scores: Any,
) -> int:
    observe(features, int(numbers[0]), row, step, x, past, tallies, records)
    mask_at, best = past.shape[1], 0
    for action in range(len(scores)):
        allowed = len(row) == mask_at or row[mask_at + action] != 0
        scores[action] = table[record_cell(records, action, step, numbers[1], numbers[2])] if allowed else -np.inf
    _add_trees(x, nodes, values, roots, at, scores)
    for action in range(len(scores)):
        best = action if scores[action] > scores[best] else best
    if numbers[3]:
        return best
    top, mass = scores[best], 0.0
    for action in range(len(scores)):
        scores[action] = np.exp(scores[action] - top)
        mass += scores[action]
    rest = mass * (word(U(key), MEMBER, step) >> U(11)) / 2.0**53
    for action in range(len(scores)):
        rest -= scores[action]
        if rest < 0:
            return action
    return best
