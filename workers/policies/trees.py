"""Policies whose action logits are a sum of shallow regression trees over features of the episode so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints, Ints32, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel, frozen, inline, kernel
from workers.draws import MEMBER, U, word
from workers.playing import BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.features import RECORDS, Memory, observe, record_cell
from workers.shape import Shape

_NODE = np.dtype([("feature", np.int32), ("cut", np.float32), ("left", np.int32), ("row", np.int32)])
_PREDICT_ROWS = 128  # This many rows are few enough to stay in the cache while every tree passes over them.


@dataclass(frozen=True)
class Forest:
    """Regression trees with vector outputs, which are summed. Their nodes are stored in flat arrays.

    Node i sends an input x to node `left[i]`, or to `left[i] + 1` if `x[feature[i]] > cut[i]`. At a leaf, `feature` is
    -1, and `left` is the leaf's row of `values`.
    """

    feature: Ints32  # [nodes]
    cut: Singles  # [nodes]
    left: Ints32  # [nodes]
    values: Singles  # [leaves, outputs]
    roots: Ints32  # [trees]

    @staticmethod
    def empty(outputs: int) -> Forest:
        none = np.zeros(0, np.int32)
        return Forest(none, np.zeros(0, np.float32), none, np.zeros((0, outputs), np.float32), none)

    def __add__(self, other: Forest) -> Forest:
        shift = np.where(other.feature < 0, len(self.values), len(self.feature)).astype(np.int32)
        moved = replace(other, left=other.left + shift, roots=other.roots + np.int32(len(self.feature)))
        return Forest(*map(np.concatenate, zip(vars(self).values(), vars(moved).values(), strict=True)))

    def latest(self, trees: int) -> Forest:
        """Return the last few trees. This relies on each tree's nodes and leaves following those of the one before."""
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
        """Return one record for each node, so that its fields lie together in memory. A leaf's child is itself."""
        leaf, nodes = self.feature < 0, np.empty(len(self.feature), _NODE)
        nodes["feature"], nodes["cut"] = np.maximum(self.feature, 0), np.where(leaf, np.inf, self.cut)
        nodes["left"], nodes["row"] = np.where(leaf, np.arange(len(leaf)), self.left), self.left
        return nodes

    def __call__(self, x: Singles) -> Singles:
        """Map features [rows, features] to the sum of the trees' outputs [rows, outputs]."""
        return _predict(x, *self.arrays)


@inline
def _add_trees(x: Singles, nodes: NDArray[np.void], values: Singles, roots: Ints32, at: Ints32, out: Singles) -> None:
    """Add every tree's output for the features `x` to `out`. `at` is scratch for the node that each tree has reached.

    A simulator's step evicts the trees from the cache. So all of them are descended together, a level at a time, which
    makes their waits for memory overlap.
    """
    for tree in range(len(roots)):
        at[tree] = roots[tree]
    moved = len(x) > 0
    while moved:
        moved = False
        for tree in range(len(roots)):
            node = nodes[U(at[tree])]
            child = node.left + np.int32(x[U(node.feature)] > node.cut)
            moved, at[tree] = moved | (child != at[tree]), child
    for tree in range(len(roots)):
        leaf = U(nodes[U(at[tree])].row)
        for output in range(len(out)):
            out[output] += values[leaf, output]


@kernel
def _predict(x: Singles, feature: Ints32, cut: Singles, left: Ints32, values: Singles, roots: Ints32) -> Singles:
    out = np.zeros((len(x), values.shape[1]), np.float32)
    for first in range(0, len(x), _PREDICT_ROWS):
        for root in roots:
            for i in range(first, min(first + _PREDICT_ROWS, len(x))):
                node = U(root)
                while feature[node] >= 0:
                    node = U(left[node]) + U(x[i, U(feature[node])] > cut[node])
                for output in range(out.shape[1]):
                    out[i, output] += values[U(left[node]), output]
    return out


@dataclass(frozen=True)
class TreeController:
    """A softmax or greedy policy over the logits

        logit(a) = forest(features)[a] + table[times a was played, steps since it last was, mean signal after a]

    The three indices into `table` are bucketed, and are called the action's *record*. All actions share that table of
    biases, so a lesson such as "do not repeat yourself" is learned only once. The *signal* is the reward if the policy
    sees rewards, and otherwise the observation's first part.
    """

    kind: ClassVar[PolicyKind] = PolicyKind(
        "trees", lambda count: f"{count:,} trees" if count else "trees over the history"
    )
    reads_parts: ClassVar[bool] = True

    features: Ints32  # [features, 3]: see `workers.policies.features`
    forest: Forest
    table: Singles  # The biases, flattened from the shape RECORDS.
    watched: int  # The index of the part that is the signal.
    low: float  # The lower end of the range over which the mean signal is bucketed.
    high: float  # The upper end of that range.
    greedy: bool  # Whether it plays the highest logit. Otherwise it samples from their softmax.

    def trimmed(self) -> TreeController:
        """Return the same policy without the features that no tree splits on."""
        feature = self.forest.feature
        used = np.unique(feature[feature >= 0])
        forest = replace(self.forest, feature=np.where(feature < 0, -1, used.searchsorted(feature)).astype(np.int32))
        return replace(self, features=self.features[used], forest=forest)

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
        one_lane = Memory.of(len(self.features), len(shape.parts), shape.actions)
        memory = Memory._make(np.zeros((len(lanes.keys), *each.shape), np.float32) for each in one_lane)
        scratch = np.array(forest.roots), np.zeros(shape.actions, np.float32)
        return bound(_act, model, memory, shape.mask_size, *scratch, lanes.keys, lanes.rows, lanes.actions)

    def export(self, shape: Shape) -> Export:
        tables = {"features": self.features, **vars(self.forest), "table": self.table.reshape(RECORDS)}
        tables |= {"columns": len(shape.parts) + 1}
        span = np.array([self.low, self.high], float)
        return Export("trees", tables | {"watched": self.watched, "span": span, "greedy": self.greedy})

    def without_clock(self) -> Self:
        raise NotImplementedError("trees are not learned for an ongoing process, since many of their features count")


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
    mask_size: int,
    at: Ints32,
    logits: Singles,
    keys: Keys,
    rows: Singles,
    actions: Ints,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    """Each array of `memory` has a first axis for the lanes. `at` and `logits` are scratch."""
    mask_at = memory.past.shape[2]
    for i in live:
        x, records = memory.values[i], memory.records[i]
        observe(model.features, model.watched, rows[i], step, x, memory.past[i], memory.tallies[i], records)
        mask = rows[i, mask_at : mask_at + mask_size]
        actions[i] = _choose(model, step, keys[i] >> U(1), mask, x, records, at, logits)


@bare_kernel
def _choose(
    model: Model, step: int, key: np.uint64, mask: Singles, x: Singles, records: Singles, at: Ints32, logits: Singles
) -> int:
    """Return the action for the features `x`. `mask` is empty if the problem has none."""
    best = 0
    for action in range(len(logits)):
        allowed = len(mask) == 0 or mask[action] != 0
        logits[action] = model.table[record_cell(records, action, step, model.low, model.high)] if allowed else -np.inf
    _add_trees(x, model.nodes, model.values, model.roots, at, logits)
    for action in range(len(logits)):
        best = action if logits[action] > logits[best] else best
    if model.greedy:
        return best
    max_logit, mass = logits[best], 0.0
    for action in range(len(logits)):
        logits[action] = np.exp(logits[action] - max_logit)
        mass += logits[action]
    remaining = mass * (word(key, MEMBER, step) >> U(11)) / 2.0**53
    for action in range(len(logits)):
        remaining -= logits[action]
        if remaining < 0:
            return action
    return best
