"""Sparse visit counts and reward sums, from which the empirical MDP over windows is estimated.

A window is the last few symbols (pairs of an action and an observation) of an episode. The maximum-likelihood model is
P(o | window, a) = count(window, a, o) / count(window, a). `LayerCounter` counts each step of the horizon separately, as
BaSeCAMP does (Golowich, Moitra and Rohatgi, 2022). `StepCounter` pools all steps.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.arrays import Floats, Indices, Ints
from workers.compiled import frozen, kernel
from workers.draws import U
from workers.shape import Shape


@dataclass(frozen=True)
class Tally:
    """A sparse table of sums."""

    keys: Ints  # [entries], increasing
    sums: Floats  # [entries, columns]

    def __add__(self, other: Tally) -> Tally:
        return Tally(*_add_sorted(frozen(self.keys), frozen(self.sums), frozen(other.keys), frozen(other.sums)))


@kernel
def _add_sorted(keys: Ints, sums: Floats, other_keys: Ints, other_sums: Floats) -> tuple[Ints, Floats]:
    """Merge two tables whose keys are sorted, adding the rows that have the same key."""
    out_keys = np.empty(len(keys) + len(other_keys), np.int64)
    out_sums = np.zeros((len(out_keys), sums.shape[1]))
    i = j = size = 0
    while i < len(keys) or j < len(other_keys):
        key = keys[i] if j == len(other_keys) or (i < len(keys) and keys[i] < other_keys[j]) else other_keys[j]
        if i < len(keys) and keys[i] == key:
            for column in range(sums.shape[1]):
                out_sums[size, column] += sums[i, column]
            i += 1
        if j < len(other_keys) and other_keys[j] == key:
            for column in range(sums.shape[1]):
                out_sums[size, column] += other_sums[j, column]
            j += 1
        out_keys[size], size = key, size + 1
    return out_keys[:size], out_sums[:size]


@dataclass(frozen=True)
class LayerCounter:
    """Counts one step of each episode, together with the window before it. The block's `layer` says which step.

    A key is the window's symbols followed by the step's own, read as digits in base `shape.symbols`. The columns are
    the count, the sum of rewards and the sum of squared rewards.
    """

    shape: Shape
    window: int

    def reduce(self, blocks: Sequence[Block]) -> dict[int, Tally]:
        layers = defaultdict(list)
        for block in blocks:
            layers[block.layer].append(block)
        return {layer: self._tally(layer, layer_blocks) for layer, layer_blocks in layers.items()}

    def merge(self, parts: Sequence[dict[int, Tally]]) -> dict[int, Tally]:
        merged: dict[int, Tally] = {}
        for part in parts:
            for layer, tally in part.items():
                merged[layer] = merged[layer] + tally if layer in merged else tally
        return merged

    def _tally(self, layer: int, blocks: Sequence[Block]) -> Tally:
        oldest = max(layer - self.window, self.shape.first_step)
        window_codes, block_rewards = [np.empty((layer + 1 - oldest, 0), self.shape.code_type)], [np.empty(0)]
        for block in blocks:
            row = layer - block.first_step
            if row < len(block.codes):
                window_codes.append(block.codes[oldest - block.first_step : row + 1])
                block_rewards.append(block.levels[block.rewards[row]])
        codes, rewards = np.concatenate(window_codes, axis=1), np.concatenate(block_rewards)
        keys = np.zeros(len(rewards), np.int64)
        for step in codes:
            keys = keys * self.shape.symbols + (step >> 1)
        running = codes[-1] != self.shape.padding
        distinct, index = _unique_with_inverse(keys[running], self.shape.symbols ** len(codes))
        rewards = rewards[running]
        columns = [np.bincount(index, weights, len(distinct)) for weights in (None, rewards, rewards**2)]
        return Tally(distinct, np.stack(columns, axis=1, dtype=np.float64))


def _unique_with_inverse(keys: Ints, limit: int) -> tuple[Ints, Ints]:
    """Return the distinct keys, and each key's index among them.

    All keys are below `limit`. They are sorted only if a lookup table of that size would be too large.
    """
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = np.bincount(keys, minlength=limit) > 0
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[keys]


@dataclass(frozen=True)
class StepCounts:
    """Counts of all steps, by the node (window) at which each was taken.

    In the keys, `uniform` is 1 if the action was drawn uniformly and 0 if the policy chose it.
    """

    visits: Tally  # The key is (node * symbols + symbol) * 2 + uniform. The one column is the count.
    rewards: Tally  # The key is (node * actions + action) * 2 + uniform. The columns sum rewards and their squares.

    def __add__(self, other: StepCounts) -> StepCounts:
        return StepCounts(self.visits + other.visits, self.rewards + other.rewards)


@dataclass(frozen=True)
class StepCounter:
    """Counts every step of whole episodes, once for each of several graphs of windows."""

    shape: Shape
    successors: tuple[Indices, ...]  # For each graph, [nodes, symbols]: the next node.
    start: int  # The node before an episode's first symbol.

    def reduce(self, blocks: Sequence[Block]) -> list[StepCounts]:
        return [self._count_graph(successor, blocks) for successor in self.successors]

    def merge(self, parts: Sequence[list[StepCounts]]) -> list[StepCounts]:
        return [reduce(operator.add, graph) for graph in zip(*parts, strict=True)]

    def _count_graph(self, successor: Indices, blocks: Sequence[Block]) -> StepCounts:
        shape, codes, levels = self.shape, np.arange(self.shape.padding), blocks[0].levels
        # Counting visits jointly with the reward's level is faster than summing rewards, if that table is small enough.
        jointly = 2 * successor.size * len(levels) <= sum(block.codes.size for block in blocks)
        jointly = jointly and all(np.array_equal(block.levels, levels) for block in blocks)
        visits = np.zeros((len(levels) if jointly else 1, 2 * successor.size), np.uint32)
        rewards = np.zeros((len(successor) * shape.actions * 2, 2))
        action_code = (codes // (2 * shape.observations) * 2 + codes % 2).astype(np.uint32)
        graph = _Graph(frozen(successor.ravel()), action_code, shape.actions, self.start, visits.shape[1] * jointly)
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            _count_steps(*columns, graph, block.random_steps_only, visits.ravel(), rewards)
        cells = np.flatnonzero((visits != 0).any(axis=0))
        counts = visits.take(cells, axis=1).astype(np.float64)
        if jointly:
            node, code = np.divmod(cells, shape.padding)
            # This leaves out the observation from reset, which follows no action.
            acted = action_code[code] < 2 * shape.actions
            reward_rows = (node * 2 * shape.actions + action_code[code])[acted]
            for power in (1, 2):
                sums = (levels[:, None] ** power * counts).sum(axis=0)
                rewards[:, power - 1] = np.bincount(reward_rows, sums[acted], len(rewards))
        rewarded = np.flatnonzero(rewards[:, 1] != 0)
        return StepCounts(Tally(cells, counts.sum(axis=0)[:, None]), Tally(rewarded, rewards[rewarded]))


class _Graph(NamedTuple):
    """A graph of windows, laid out for `_count_steps`."""

    successor: Indices  # [nodes * symbols]
    action_code: NDArray[np.uint32]  # [codes]: 2 * action + uniform.
    actions: int
    start: int
    level_stride: int  # The distance in `visits` from one reward level to the next, or 0 if rewards are summed.


@kernel
def _count_steps(
    codes: Indices,
    reward_indices: Indices,
    levels: Floats,
    graph: _Graph,
    uniform_only: bool,
    visits: NDArray[np.uint32],
    rewards: Floats,
) -> None:
    """Add one block to the dense tables `visits` and `rewards`, which are indexed by the keys of `StepCounts`.

    `codes` and `reward_indices` are [rows, episodes]. The loops have no branches, so that the cache misses of many
    episodes overlap.
    """
    successor, action_code, padding, lanes = (
        graph.successor,
        graph.action_code,
        U(len(graph.action_code)),
        codes.shape[1],
    )
    node, rewarded_lanes = np.full(lanes, graph.start, np.uint32), np.empty(lanes, np.uint32)
    edge, cell, weight = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.empty(lanes, np.uint32)
    is_nonzero, stride = levels != 0, U(graph.level_stride)
    for row in range(len(codes)):
        row_codes, level = codes[row], reward_indices[row]
        for i in range(lanes):
            at = node[i] * padding + min(U(row_codes[i]), padding - U(1))
            edge[i], cell[i] = at >> U(1), at + level[i] * stride
            weight[i] = (row_codes[i] != padding) & ((row_codes[i] & U(1)) >= uniform_only)
        rewarded_count = U(0)
        for i in range(0 if stride else lanes):
            rewarded_lanes[rewarded_count] = i
            rewarded_count += U(is_nonzero[level[i]] & (weight[i] > 0))
        for k in range(rewarded_count):  # The reward at reset is 0, so `rewards` needs no row for it.
            lane = rewarded_lanes[k]
            at, reward = node[lane] * U(2 * graph.actions) + action_code[row_codes[lane]], levels[level[lane]]
            rewards[at, 0] += reward
            rewards[at, 1] += reward * reward
        for i in range(lanes):
            visits[cell[i]] += weight[i]
            node[i] = successor[edge[i]]
