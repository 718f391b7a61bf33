"""Policy gradient by gradient boosting, with a critic and generalised advantage estimation (GAE).

The policy is a softmax over logit(a) = forest(features)[a] + table[record of a]. An action's record is how often and
how recently it was played, and the mean signal after it; all actions share the table. On each shard, one step trains
the critic, and then fits an increment of the table and one new tree to the target

    (CRITIC_WEIGHT * the critic's advantage + (1 - CRITIC_WEIGHT) * the GAE advantage) / std(the GAE advantage)

See Kersting and Driessens (2008), "Non-Parametric Policy Gradients", and Schulman et al. (2016) for GAE.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from storage.readings import is_ordinary
from storage.shards import Block
from workers.arrays import Floats, Ints, Ints32, Singles
from workers.compiled import frozen, kernel
from workers.policies.features import RECORDS, Memory, observe, record_cell
from workers.policies.trees import Forest, TreeController
from workers.reducers.gae import gae
from workers.reducers.steps import Steps
from workers.reducers.trees.critic import Critic
from workers.reducers.trees.growing import Binned, grow
from workers.scores import Scores
from workers.shape import Shape

TREE_DEPTH = 6  # A tree of the policy has at most this many levels of splits.
TREE_PRIOR = 50  # Its leaves are shrunk as if they had this many more rows with target 0.
TABLE_DEPTH = 3  # The table's increment is a tree of this depth over the three grades of a record.
TABLE_PRIOR = 200  # Its leaves are shrunk as if they had this many more rows with target 0.
MAX_TARGET = 3  # Targets are clipped to this many standard deviations, so that outliers cannot decide a split.
MAX_DISCOUNT = 0.99  # Capping the discount trades a little bias for much less variance.
CRITIC_WEIGHT = 0.6  # This share of a target is the critic's advantage, and the rest is the sampled one.
# [cells, 3]: the grades of the record that each cell of the table stands for.
_RECORD_GRID = np.ascontiguousarray(np.indices(RECORDS, np.float32).reshape(3, -1).T)


class Growth(NamedTuple):
    """The update that one shard proposes. `policy` and `table` are in standard deviations of the advantage."""

    policy: Forest  # The new tree.
    table: Singles  # [cells]: the increment of the table.
    critic: Critic
    readings: tuple[float, float]  # The lowest and highest value of the signal that the actions' records average.
    returns: Scores


@dataclass(frozen=True)
class Booster:
    """Computes one boosting step on each shard. The shards hold whole episodes of `policy`, with their parts."""

    shape: Shape
    policy: TreeController
    critic: Critic
    rate: float  # The critic's learning rate.
    trace: float  # GAE's λ. At 1 the advantages rely on sampled rewards alone, and at 0 on the critic's next value.

    def reduce(self, blocks: Sequence[Block]) -> list[Growth]:
        shape, policy, steps = self.shape, self.policy, Steps.of(blocks, self.shape)
        acting, parts = steps.acting, len(shape.parts)
        rewards, step = steps.rewards[acting + 1], steps.step[acting]
        x, cells, action = _decisions(policy, steps, shape)
        logits = policy.forest(x) + policy.table[cells]
        if shape.masks:
            logits[steps.rows[acting, parts + 1 :] == 0] = -np.inf
        critic, target = self._train_critic(x, softmax(logits, axis=1), action, rewards, step)

        data, single_output = Binned.of(x), np.zeros(len(x))
        played_cells = cells[np.arange(len(x)), action]
        table = grow(Binned.of(_RECORD_GRID[played_cells]), single_output, target, 1, TABLE_DEPTH, TABLE_PRIOR)(
            _RECORD_GRID
        )[:, 0]
        tree = grow(data, action, target - table[played_cells], shape.actions, TREE_DEPTH, TREE_PRIOR)

        readings = steps.rows[~steps.ended, policy.watched]
        readings = readings[is_ordinary(readings)] if is_ordinary(readings).any() else np.arange(2, dtype=np.float32)
        episode_returns = np.bincount(np.cumsum(step == 0) - 1, rewards * shape.discount**step)
        signal_range, returns = (
            (float(readings.min()), float(readings.max())),
            Scores.of(episode_returns.astype(float)[None]),
        )
        return [Growth(tree, table, critic, signal_range, returns)]

    def _train_critic(
        self, x: Singles, probabilities: Singles, action: Ints, rewards: Floats, step: Ints
    ) -> tuple[Critic, Floats]:
        """Train the critic on these rows, and return it with each row's advantage in standard deviations.

        `x` is [rows, features], `probabilities` is the policy's [rows, actions], and the others are [rows].
        """
        discount, rounding = min(self.shape.discount, MAX_DISCOUNT), 1e-9 * np.abs(rewards).max()
        # No episode counts as cut, even at the horizon, because the objective is the return of an episode.
        ends = np.append(step[1:] == 0, True), np.zeros(len(step), bool)

        def advantages(values: Floats) -> Floats:
            # Subtract a baseline for each step number. It is most of a value, and says nothing about the actions.
            trend = np.bincount(step, gae(rewards, values, *ends, discount, 1.0)) / np.bincount(step)
            estimates = gae(rewards, values + trend[step], *ends, discount, self.trace)
            return estimates * (np.abs(estimates) > rounding)

        # The critic has a dueling form: Q(x, a) = V(x) + A(x, a) - sum over b of policy(b | x) A(x, b).
        output_weights = np.column_stack([np.ones(len(x), np.float32), -probabilities])
        output_weights[np.arange(len(x)), 1 + action] += 1
        critic = self.critic.adapted(x)
        inputs = critic.inputs(x)
        critic = critic.fitted(inputs, output_weights, lambda values: values + advantages(values), self.rate)
        outputs = critic(inputs)
        sampled, predicted = advantages(outputs[:, 0]), (outputs * output_weights)[:, 1:].sum(axis=1)
        target = np.clip(
            (CRITIC_WEIGHT * predicted + (1 - CRITIC_WEIGHT) * (sampled - sampled.mean())) / (sampled.std() or 1.0),
            -MAX_TARGET,
            MAX_TARGET,
        )
        return critic, target - target.mean()

    def merge(self, parts: Sequence[list[Growth]]) -> list[Growth]:
        return [growth for part in parts for growth in part]


@dataclass(frozen=True)
class Imitator:
    """Behaviour cloning: grows one tree on each shard that favours the actions that another policy played there.

    The played action gets the target 0.5, and one other action, drawn at random, gets -0.5.
    """

    shape: Shape
    policy: TreeController  # The trees may split on this policy's features.

    def reduce(self, blocks: Sequence[Block]) -> list[Forest]:
        x, _, played = _decisions(self.policy, Steps.of(blocks, self.shape), self.shape)
        data, actions = Binned.of(x), self.shape.actions
        not_played = (played + np.random.default_rng(0).integers(1, actions, len(played))) % actions
        data, target = data._replace(bins=np.tile(data.bins, (2, 1))), np.repeat([0.5, -0.5], len(played))
        return [grow(data, np.concatenate([played, not_played]), target, actions, TREE_DEPTH, TREE_PRIOR)]

    def merge(self, parts: Sequence[list[Forest]]) -> list[Forest]:
        return [tree for part in parts for tree in part]


def _decisions(policy: TreeController, steps: Steps, shape: Shape) -> tuple[Singles, NDArray[np.uint16], Ints]:
    """Return the features [rows, features], the record cells [rows, actions] and the action [rows] of each decision."""
    acting, parts = steps.acting, len(shape.parts)
    settings = frozen(policy.features), policy.watched, float(policy.low), float(policy.high)
    memory = Memory.of(len(policy.features), parts, shape.actions)
    x, cells = _replay(*settings, steps.rows[acting], steps.step[acting], *memory)
    return x, cells, steps.rows[acting + 1, parts].astype(np.int64)


@kernel
def _replay(
    features: Ints32,
    watched: int,
    low: float,
    high: float,
    rows: Singles,
    step: Ints,
    x: Singles,
    past: Singles,
    tallies: Singles,
    records: Singles,
) -> tuple[Singles, NDArray[np.uint16]]:
    """Recompute the policy's inputs at each row: its features, and the table cell of each action's record.

    `x`, `past`, `tallies` and `records` are the fields of a `Memory`, which is overwritten.
    """
    row_features, cells = (
        np.empty((len(rows), len(features)), np.float32),
        np.empty((len(rows), len(records)), np.uint16),
    )
    for i in range(len(rows)):
        observe(features, watched, rows[i], step[i], x, past, tallies, records)
        for f in range(len(x)):
            row_features[i, f] = x[f]
        for action in range(len(records)):
            cells[i, action] = record_cell(records, action, step[i], low, high)
    return row_features, cells
