"""The reducers that turn shards into sparse counts over windows."""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import frozen, kernel
from workers.draws import U
from workers.shape import Shape


@dataclass(frozen=True)
class Tally:
    """A sparse table of sums."""

    keys: NDArray[np.int64]  # [entries], increasing
    sums: NDArray[np.float64]  # [entries, columns]

    def __add__(self, other: Tally) -> Tally:
        return Tally(*_add(frozen(self.keys), frozen(self.sums), frozen(other.keys), frozen(other.sums)))


@kernel
def _add(keys: Any, sums: Any, other_keys: Any, other_sums: Any) -> tuple[Any, Any]:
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
    """Counts one step of each episode, the one that its block's `layer` names, with the window before it.

    A layer's key is the window's symbols and then the step's own, as digits in base `shape.symbols`.
    The columns are the count, the sum of rewards and the sum of their squares.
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
        tails, paid = [np.empty((layer + 1 - oldest, 0), self.shape.code_type)], [np.empty(0)]
        for block in blocks:
            row = layer - block.first_step
            if row < len(block.codes):
                tails.append(block.codes[oldest - block.first_step : row + 1])
                paid.append(block.levels[block.rewards[row]])
        codes, rewards = np.concatenate(tails, axis=1), np.concatenate(paid)
        keys = np.zeros(len(rewards), np.int64)
        for step in codes:
            keys = keys * self.shape.symbols + (step >> 1)
        going = codes[-1] != self.shape.padding
        distinct, index = _index(keys[going], self.shape.symbols ** len(codes))
        rewards = rewards[going]
        columns = [np.bincount(index, weights, len(distinct)) for weights in (None, rewards, rewards**2)]
        return Tally(distinct, np.stack(columns, axis=1, dtype=np.float64))


def _index(keys: NDArray[np.int64], limit: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The distinct keys, and each key's place among them. Sorts only where a table would be too large."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = np.bincount(keys, minlength=limit) > 0
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[keys]


@dataclass(frozen=True)
class StepCounts:
    """Every step, by the node at which it was taken. `uniform` is 1 for an action drawn uniformly."""

    visits: Tally  # key (node * symbols + symbol) * 2 + uniform; the count
    rewards: Tally  # key (node * actions + action) * 2 + uniform; the sum of rewards and of their squares

    def __add__(self, other: StepCounts) -> StepCounts:
        return StepCounts(self.visits + other.visits, self.rewards + other.rewards)


@dataclass(frozen=True)
class StepCounter:
    """Counts every step of whole episodes, once for each of several graphs of windows."""

    shape: Shape
    successors: tuple[NDArray[Any], ...]  # each [nodes, symbols]
    start: int

    def reduce(self, blocks: Sequence[Block]) -> list[StepCounts]:
        return [self._counted(successor, blocks) for successor in self.successors]

    def merge(self, parts: Sequence[list[StepCounts]]) -> list[StepCounts]:
        return [reduce(operator.add, graph) for graph in zip(*parts, strict=True)]

    def _counted(self, successor: NDArray[Any], blocks: Sequence[Block]) -> StepCounts:
        shape, codes, levels = self.shape, np.arange(self.shape.padding), blocks[0].levels
        # Where a table of that size pays, rewards are counted with the steps, which is quicker than adding them up.
        jointly = 2 * successor.size * len(levels) <= sum(block.codes.size for block in blocks)
        jointly = jointly and all(np.array_equal(block.levels, levels) for block in blocks)
        visits = np.zeros((len(levels) if jointly else 1, 2 * successor.size), np.uint32)
        rewards = np.zeros((len(successor) * shape.actions * 2, 2))
        choice = (codes // (2 * shape.observations) * 2 + codes % 2).astype(np.uint32)
        graph = _Graph(frozen(successor.ravel()), choice, shape.actions, self.start, visits.shape[1] * jointly)
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            _count(*columns, graph, block.random_steps_only, visits.ravel(), rewards)
        cells = np.flatnonzero((visits != 0).any(axis=0))
        counts = visits.take(cells, axis=1).astype(np.float64)
        if jointly:
            node, code = np.divmod(cells, shape.padding)
            acted = choice[code] < 2 * shape.actions  # not the step from reset
            at = (node * 2 * shape.actions + choice[code])[acted]
            for power in (1, 2):
                sums = (levels[:, None] ** power * counts).sum(axis=0)
                rewards[:, power - 1] = np.bincount(at, sums[acted], len(rewards))
        paid = np.flatnonzero(rewards[:, 1] != 0)
        return StepCounts(Tally(cells, counts.sum(axis=0)[:, None]), Tally(paid, rewards[paid]))


class _Graph(NamedTuple):
    successor: NDArray[Any]  # [nodes * symbols]
    choice: NDArray[np.uint32]  # [codes]: each one's 2 * action + uniform
    actions: int
    start: int
    level_stride: int  # between the visits that paid one reward and the next; 0 if rewards are added up instead


@kernel
def _count(codes: Any, paid: Any, levels: Any, graph: _Graph, uniform_only: bool, visits: Any, rewards: Any) -> None:
    """The loops have no branches, so the cache misses of many episodes overlap."""
    successor, choice, padding, lanes = graph.successor, graph.choice, U(len(graph.choice)), codes.shape[1]
    node, paying = np.full(lanes, graph.start, np.uint32), np.empty(lanes, np.uint32)
    edge, cell, weight = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.empty(lanes, np.uint32)
    pays, stride = levels != 0, U(graph.level_stride)
    for row in range(len(codes)):
        written, level = codes[row], paid[row]
        for i in range(lanes):
            at = node[i] * padding + min(U(written[i]), padding - U(1))
            edge[i], cell[i] = at >> U(1), at + level[i] * stride
            weight[i] = (written[i] != padding) & ((written[i] & U(1)) >= uniform_only)
        payers = U(0)
        for i in range(0 if stride else lanes):
            paying[payers] = i
            payers += U(pays[level[i]] & (weight[i] > 0))
        for k in range(payers):  # the step from reset pays 0, so it needs no cell here
            lane = paying[k]
            at, reward = node[lane] * U(2 * graph.actions) + choice[written[lane]], levels[level[lane]]
            rewards[at, 0] += reward
            rewards[at, 1] += reward * reward
        for i in range(lanes):
            visits[cell[i]] += weight[i]
            node[i] = successor[edge[i]]
