"""One step of policy gradient on each shard, in the form of a new tree for the policy, and a better critic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from storage.readings import is_ordinary
from storage.shards import Block
from workers.compiled import frozen, kernel
from workers.policies.features import RECORDS, Memory, observe, record_cell
from workers.policies.trees import Forest, TreeController
from workers.reducers.steps import Steps
from workers.reducers.trees.critic import Critic
from workers.reducers.trees.growing import Binned, grow
from workers.scores import Scores
from workers.shape import Shape

DEPTH = 6
DISCOUNT = 0.99  # at most, which trades a little bias for much less variance
TRUST = 0.6  # the share of an advantage that is the critic's, rather than the sampled one
_CELLS = np.ascontiguousarray(np.indices(RECORDS, np.float32).reshape(3, -1).T)


class Growth(NamedTuple):
    """What one shard suggests. The policy's part is in standard deviations of the advantage."""

    policy: Forest
    table: NDArray[np.float32]
    gains: NDArray[np.float64]  # [features]
    critic: Critic
    readings: tuple[float, float]  # the range of the watched part
    returns: Scores


@dataclass(frozen=True)
class Booster:
    """The shards hold whole episodes of `policy`, with their parts."""

    shape: Shape
    policy: TreeController
    critic: Critic
    rate: float  # of the critic's learning
    trace: float  # the λ of the advantages: how far they go by rewards, rather than by estimated values

    def reduce(self, blocks: Sequence[Block]) -> list[Growth]:
        shape, policy, steps = self.shape, self.policy, Steps.of(blocks, self.shape)
        acting, parts = steps.acting, len(shape.parts)
        rewards, step = steps.rewards[acting + 1], steps.step[acting]
        x, cells, action = _decisions(policy, steps, shape)
        scores = policy.forest(x) + policy.table[cells]
        if shape.masks:
            scores[steps.rows[acting, parts + 1 :] == 0] = -np.inf
        critic, target = self._criticised(x, softmax(scores, axis=1), action, rewards, step)

        data, single = Binned.of(x), np.zeros(len(x))
        played = cells[np.arange(len(x)), action]
        table = grow(Binned.of(_CELLS[played]), single, target, 1, 3, 200).forest(_CELLS)[:, 0]
        grown, gains = grow(data, action, target - table[played], shape.actions, DEPTH, 50)

        inner, readings = grown.feature >= 0, steps.rows[~steps.ended, policy.watched]
        readings = readings[is_ordinary(readings)] if is_ordinary(readings).any() else np.arange(2, dtype=np.float32)
        explained = np.bincount(grown.feature[inner], gains[inner], len(policy.features))
        totals = np.bincount(np.cumsum(step == 0) - 1, rewards * shape.discount**step)
        span, returns = (float(readings.min()), float(readings.max())), Scores.of(totals.astype(float)[None])
        return [Growth(grown, table, explained.astype(float), critic, span, returns)]

    def _criticised(
        self, x: Any, chances: Any, action: Any, rewards: Any, step: Any
    ) -> tuple[Critic, NDArray[np.float64]]:
        """The critic once it has learned from these rows, and each row's advantage in standard deviations."""
        discount, rounding = min(self.shape.discount, DISCOUNT), 1e-9 * np.abs(rewards).max()

        def advantages(values: NDArray[np.float64]) -> NDArray[np.float64]:
            # What depends on the step alone is taken out. It is most of a value, and says nothing about actions.
            trend = np.bincount(step, _advantages(rewards, values, step, discount, 1.0)) / np.bincount(step)
            found = _advantages(rewards, values + trend[step], step, discount, self.trace)
            return found * (np.abs(found) > rounding)

        # An action's worth is the value, plus its advantage less the policy's mean one.
        blend = np.column_stack([np.ones(len(x), np.float32), -chances])
        blend[np.arange(len(x)), 1 + action] += 1
        critic = self.critic.adapted(x)
        inputs = critic.inputs(x)
        critic = critic.fitted(inputs, blend, lambda values: values + advantages(values), self.rate)
        outputs = critic(inputs)
        sampled, expected = advantages(outputs[:, 0]), (outputs * blend)[:, 1:].sum(axis=1)
        target = np.clip((TRUST * expected + (1 - TRUST) * (sampled - sampled.mean())) / (sampled.std() or 1.0), -3, 3)
        return critic, target - target.mean()

    def merge(self, parts: Sequence[list[Growth]]) -> list[Growth]:
        return [growth for part in parts for growth in part]


@dataclass(frozen=True)
class Imitator:
    """A tree for each shard, which favours the actions that another policy played there."""

    shape: Shape
    policy: TreeController  # whose features the trees may ask about

    def reduce(self, blocks: Sequence[Block]) -> list[Forest]:
        x, _, played = _decisions(self.policy, Steps.of(blocks, self.shape), self.shape)
        data, actions = Binned.of(x), self.shape.actions
        passed = (played + np.random.default_rng(0).integers(1, actions, len(played))) % actions
        data, target = data._replace(bins=np.tile(data.bins, (2, 1))), np.repeat([0.5, -0.5], len(played))
        return [grow(data, np.concatenate([played, passed]), target, actions, DEPTH, 50).forest]

    def merge(self, parts: Sequence[list[Forest]]) -> list[Forest]:
        return [tree for part in parts for tree in part]


def _decisions(policy: TreeController, steps: Steps, shape: Shape) -> tuple[Any, Any, NDArray[np.int64]]:
    """For each action that was played: the features before it, the cells of all actions' records, and the action."""
    acting, parts = steps.acting, len(shape.parts)
    own = frozen(policy.features), policy.watched, float(policy.low), float(policy.high)
    memory = Memory.of(len(policy.features), parts, shape.actions)
    x, cells = _replay(*own, steps.rows[acting], steps.step[acting], *memory)
    return x, cells, steps.rows[acting + 1, parts].astype(np.int64)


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
