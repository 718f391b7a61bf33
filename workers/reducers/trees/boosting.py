"""One step of policy gradient on each shard, in the form of new trees for the policy and for its value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import frozen, kernel
from workers.policies.features import RECORDS, Memory, observe, record_cell
from workers.policies.trees import Forest, TreeController
from workers.reducers.trees.growing import Binned, grow
from workers.reducers.trees.steps import Steps
from workers.shape import Shape
from workers.work import Scores

DEPTH = 6
DISCOUNT = 0.99  # at most, which trades a little bias for much less variance
_CELLS = np.ascontiguousarray(np.indices(RECORDS, np.float32).reshape(3, -1).T)


class Growth(NamedTuple):
    """What one shard suggests. The policy's part is in standard deviations of the advantage."""

    policy: Forest
    table: NDArray[np.float32]
    gains: NDArray[np.float64]  # [features]
    value: Forest
    readings: tuple[float, float]  # the range of the watched part
    returns: Scores


@dataclass(frozen=True)
class Booster:
    """The shards hold whole episodes of `policy`, with their parts."""

    shape: Shape
    policy: TreeController
    value: Forest
    entropy: float  # the weight of the bonus that keeps the policy trying other actions
    trace: float  # the λ of the advantages: how far they go by rewards, rather than by estimated values

    def reduce(self, blocks: Sequence[Block]) -> list[Growth]:
        shape, policy, steps = self.shape, self.policy, Steps.of(blocks, self.shape)
        acting, parts = steps.acting, len(shape.parts)
        action, rewards = steps.rows[acting + 1, parts].astype(np.int64), steps.rewards[acting + 1]
        step, memory = steps.step[acting], Memory.of(len(policy.features), parts, shape.actions)
        own = frozen(policy.features), policy.watched, float(policy.low), float(policy.high)
        x, cells = _replay(*own, steps.rows[acting], step, *memory)
        data = Binned.of(x)

        advantage = _advantages(rewards, self.value(x)[:, 0], step, min(shape.discount, DISCOUNT), self.trace)
        value, single = Forest.empty(1), np.zeros(len(x))
        for _ in range(2):
            level = advantage.mean()  # taken whole, so that a constant added to all rewards is soon learned
            tree = grow(data, single, advantage - level, 1, DEPTH, 20).forest.scaled(0.6)
            tree.values[:] += level
            advantage, value = advantage - tree(x)[:, 0], value + tree

        scores = policy.forest(x) + policy.table[cells]
        if shape.masks:
            scores[steps.rows[acting, parts + 1 :] == 0] = -1e30
        target = np.clip(advantage / (advantage.std() or 1.0), -3, 3) + self.entropy * _surprise(scores, action)
        played = cells[np.arange(len(x)), action]
        table = grow(Binned.of(_CELLS[played]), single, target - target.mean(), 1, 3, 200).forest(_CELLS)[:, 0]
        grown, gains = grow(data, action, target - target.mean() - table[played], shape.actions, DEPTH, 50)

        inner, readings = grown.feature >= 0, steps.rows[~steps.ended, policy.watched]
        explained = np.bincount(grown.feature[inner], gains[inner], len(policy.features))
        totals = np.bincount(np.cumsum(step == 0) - 1, rewards * shape.discount**step)
        span, returns = (float(readings.min()), float(readings.max())), Scores.of(totals.astype(float)[None])
        return [Growth(grown, table, explained.astype(float), value, span, returns)]

    def merge(self, parts: Sequence[list[Growth]]) -> list[Growth]:
        return [growth for part in parts for growth in part]


def _surprise(scores: NDArray[np.float32], action: NDArray[np.int64]) -> NDArray[np.float32]:
    """How much less likely each action was than is usual in its situation, in log-odds."""
    scores = np.maximum(scores - scores.max(axis=1, keepdims=True), -50)
    chance = np.exp(scores)
    return (chance * scores).sum(axis=1) / chance.sum(axis=1) - scores[np.arange(len(action)), action]


@kernel
def _replay(
    features: Any,
    watched: int,
    low: float,
    high: float,
    rows: Any,
    step: Any,
    x: Any,
    past: Any,
    tallies: Any,
    own: Any,
) -> tuple[Any, Any]:
    """What the policy knew at each row: its features, and the cell of each action's record."""
    known, cells = np.empty((len(rows), len(features)), np.float32), np.empty((len(rows), len(own)), np.uint16)
    for i in range(len(rows)):
        observe(features, watched, rows[i], step[i], x, past, tallies, own)
        for f in range(len(x)):
            known[i, f] = x[f]
        for action in range(len(own)):
            cells[i, action] = record_cell(own, action, step[i], low, high)
    return known, cells


@kernel
def _advantages(rewards: Any, values: Any, step: Any, discount: float, trace: float) -> Any:
    """Generalised advantage estimates. Nothing follows an episode's last step, since the value is of whole episodes."""
    advantages, later = np.empty(len(rewards)), 0.0
    for i in range(len(rewards) - 1, -1, -1):
        advantages[i] = rewards[i] + discount * later - values[i]
        later = values[i] + trace * advantages[i] if step[i] else 0.0
    return advantages
