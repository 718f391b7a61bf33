"""Policies whose action scores are a sum of shallow trees over features of the episode so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints, Ints32, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel, frozen, inline, kernel
from workers.draws import MEMBER, U, word
from workers.playing import BatchPolicy, Export, Lanes, PartUse, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.features import RECORDS, Memory, describe, observe, record_cell
from workers.shape import Shape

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

    kind: ClassVar[PolicyKind] = PolicyKind(
        "trees", lambda count: f"{count:,} trees" if count else "trees over the history"
    )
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

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        forest = self.forest
        require_fit(bool(shape.parts) and forest.values.shape[1] == shape.actions)
        # The arrays are copied, so that one compiled version serves whether or not Ray has made them read-only.
        features, table = np.array(self.features), np.array(self.table)
        values, roots = np.array(forest.values), np.array(forest.roots)
        watched, low, high = int(self.watched), float(self.low), float(self.high)
        model = Model(features, forest.packed(), values, roots, table, watched, low, high, bool(self.greedy))
        one = Memory.of(len(self.features), len(shape.parts), shape.actions)
        memory = Memory._make(np.zeros((len(lanes.keys), *each.shape), np.float32) for each in one)
        scratch = np.array(forest.roots), np.zeros(shape.actions, np.float32)
        return bound(_act, model, memory, *scratch, lanes.keys, lanes.rows, lanes.actions)

    def export(self, shape: Shape) -> Export:
        tables = {"features": self.features, **vars(self.forest), "table": self.table.reshape(RECORDS)}
        span = np.array([self.low, self.high], float)
        return Export("trees", tables | {"watched": self.watched, "span": span, "greedy": self.greedy})

    def part_uses(self, shape: Shape, action_names: Sequence[str]) -> list[PartUse]:
        gains = zip(self.features, self.gains.tolist(), strict=True)
        return [PartUse(*describe(feature, shape, action_names), gain) for feature, gain in gains]


class Model(NamedTuple):
    """A `TreeController`'s fields, as its kernel takes them."""

    features: Ints32
    nodes: NDArray[np.void]  # See `Forest.packed`.
    values: Singles
    roots: Ints32
    table: Singles
    watched: int
    low: float
    high: float
    greedy: bool


@bare_kernel
def _act(
    model: Model,
    memory: Memory,
    at: Ints32,
    scores: Singles,
    keys: Keys,
    rows: Singles,
    actions: Ints,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    """Each array of `memory` has a first axis for the lanes. `at` and `scores` are scratch."""
    for i in live:
        x, records = memory.values[i], memory.records[i]
        observe(model.features, model.watched, rows[i], step, x, memory.past[i], memory.tallies[i], records)
        actions[i] = _choose(model, step, keys[i] >> U(1), rows[i, memory.past.shape[2] :], x, records, at, scores)


@bare_kernel
def _choose(
    model: Model, step: int, key: np.uint64, mask: Singles, x: Singles, records: Singles, at: Ints32, scores: Singles
) -> int:
    """The action for the features `x`. `mask` is empty if the problem has none."""
    best = 0
    for action in range(len(scores)):
        allowed = len(mask) == 0 or mask[action] != 0
        scores[action] = model.table[record_cell(records, action, step, model.low, model.high)] if allowed else -np.inf
    _add_trees(x, model.nodes, model.values, model.roots, at, scores)
    for action in range(len(scores)):
        best = action if scores[action] > scores[best] else best
    if model.greedy:
        return best
    top, mass = scores[best], 0.0
    for action in range(len(scores)):
        scores[action] = np.exp(scores[action] - top)
        mass += scores[action]
    rest = mass * (word(key, MEMBER, step) >> U(11)) / 2.0**53
    for action in range(len(scores)):
        rest -= scores[action]
        if rest < 0:
            return action
    return best
