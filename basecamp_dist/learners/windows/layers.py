"""An empirical MDP in which each step of the episode has its own windows. They form a layer, added one at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows.backoff import Counts, back_off, folded, unknown_row
from basecamp_dist.planning.mdp import Mdp, Rows, sparse_rows
from workers.arrays import Flags, Floats, Ints, Ints32, Singles
from workers.reducers.counting import Tally
from workers.shape import Shape


@dataclass(frozen=True)
class Sample:
    """What `LayerCounter` counted at one step."""

    tally: Tally  # Each key is a window and its next symbol. The columns are a count, and sums of rewards and squares.
    window: int  # The length of its windows. Near the start of an episode it is less than was asked for.

    def after(self, earlier: Sample) -> Sample:
        """Return this sample plus that of an earlier sweep, if their windows have the same length."""
        return Sample(earlier.tally + self.tally, self.window) if earlier.window == self.window else self

    def row_sizes(self, shape: Shape) -> NDArray[np.number[Any]]:
        """Return the number of samples of each pair of a window and an action that has any."""
        _, row = np.unique(self.tally.keys // shape.observations, return_inverse=True)
        return np.bincount(row, self.tally.sums[:, 0])

    def mean_rewards(self) -> Floats:
        """Return the mean reward of each key."""
        counts, reward_sums, _ = self.tally.sums.T
        return reward_sums / counts

    def observed(self, shape: Shape) -> NDArray[np.number[Any]]:
        """Return how often the step showed each observation."""
        return np.bincount(self.tally.keys % shape.observations, self.tally.sums[:, 0], shape.observations)


class Layer:
    """One step's visited windows and all their suffixes, shortest first. Node 0 is the empty window.

    A policy that meets an unvisited window falls back on a suffix, and finds its place again from there.
    """

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape = sample, shape
        # The windows of each length, as numbers in base `symbols` whose highest digit is the oldest step.
        self.codes = [np.unique(sample.tally.keys // shape.symbols)]
        for length in range(sample.window - 1, -1, -1):
            self.codes.insert(0, np.unique(self.codes[0] % shape.symbols**length))
        self.codes[0] = np.zeros(1, np.int64)
        self.firsts = np.cumsum([0, *map(len, self.codes)])  # The first node of each length.
        self.size = int(self.firsts[-1])
        suffixes = [self._find(k, codes % shape.symbols**k)[0] for k, codes in enumerate(self.codes[1:])]
        self.shorter = np.concatenate([np.zeros(1, np.int64), *suffixes])

    @cached_property
    def counts(self) -> Counts:
        """The sample as dense tables. Only the longest windows have counts."""
        shape, (keys, sums) = self.shape, (self.sample.tally.keys, self.sample.tally.sums)
        node = self._find(self.sample.window, keys // shape.symbols)[0]
        action, observation = np.divmod(keys % shape.symbols, shape.observations)
        visits = np.zeros((self.size, shape.actions, shape.observations), np.float32)
        rewards = np.zeros((self.size, shape.actions, 2))
        visits[node, action, observation] = sums[:, 0]
        np.add.at(rewards, (node, action), sums[:, 1:])
        return Counts(visits, rewards)

    def successor(self, following: Layer) -> Ints32:
        """Return the table [nodes, symbols] of the longest window of the following layer that fits."""
        table = np.zeros((self.size, self.shape.symbols), np.int32)
        for length in range(len(self.codes)):
            level = slice(self.firsts[length], self.firsts[length + 1])
            table[level] = table[self.shorter[level]]
            if length + 1 < len(following.codes):
                prefix, symbol = np.divmod(following.codes[length + 1], self.shape.symbols)
                node, found = self._find(length, prefix)
                table[node[found], symbol[found]] = following.firsts[length + 1] + np.flatnonzero(found)
        return table

    def _find(self, length: int, codes: Ints) -> tuple[Ints, Flags]:
        """Return the node of each of these windows, and whether the layer has it at all."""
        known = self.codes[length]
        place = np.searchsorted(known, codes)
        return self.firsts[length] + place, np.append(known, -1)[place] == codes


# A layer's transition weights [nodes, actions, observations + 1] and its mean rewards [nodes, actions]. The last
# outcome is the sink, an absorbing state that stands for whatever is unknown.
LayerEstimate = tuple[Singles, Floats]
Estimator = Callable[[Layer], LayerEstimate]


def sink_estimator(min_count: int, sink_reward: float) -> Estimator:
    """Algorithm 1: plain frequencies, and the sink for a row with fewer than `min_count` (N1) samples."""

    def estimate(layer: Layer) -> LayerEstimate:
        visits, rewards = layer.counts
        total = visits.sum(axis=2, dtype=np.float64)
        known = total >= min_count
        weights = np.concatenate([visits * known[..., None], ~known[..., None]], axis=2)
        return weights, np.where(known, rewards[..., 0] / np.maximum(total, 1), sink_reward)

    return estimate


def back_off_estimator(min_count: int) -> Estimator:
    """A row with few samples is shrunk toward its suffix's, which weighs as much as `min_count` samples."""
    return partial(_backed_off, float(min_count))


def _backed_off(prior: float, layer: Layer) -> LayerEstimate:
    counts = Counts(folded(layer.counts.visits, layer.shorter), folded(layer.counts.rewards, layer.shorter))
    weights, reward, _ = back_off(counts, layer.shorter, prior, unknown_row(layer.shape.observations, layer.shape.end))
    return np.concatenate([weights, np.zeros_like(weights[..., :1])], axis=2), reward


def _extended(array: NDArray[Any], more: NDArray[Any]) -> NDArray[Any]:
    """Concatenate two arrays, in spare room behind the first if it has any, so that appending is amortised."""
    size, room = len(array) + len(more), array.base
    if not (isinstance(room, np.ndarray) and room.flags.writeable and len(room) >= size and room.dtype == array.dtype):
        room = np.empty((size + size // 2, *array.shape[1:]), array.dtype)
        room[: len(array)] = array
    room[len(array) : size] = more
    return room[:size]


class LayerStack:
    """Joins layers into one MDP. After its windows, each layer has absorbing nodes for termination and the sink."""

    def __init__(self, shape: Shape, estimator: Estimator, sink_reward: float | None = None) -> None:
        self.shape, self._estimator = shape, estimator
        self._absorbing = {shape.end: 0.0} if shape.terminates else {}  # The reward in each absorbing outcome.
        if sink_reward is not None:
            self._absorbing[shape.observations] = sink_reward
        # Node 0 stands before the observation from reset. No step uses it, so its rows are empty.
        self._top = Layer(Sample(Tally(np.zeros(0, np.int64), np.zeros((0, 3))), 0), shape)
        self._rows = Rows(
            np.zeros(shape.actions + 1, np.uint32),
            np.zeros(0),
            np.zeros(0, np.uint32),
            np.zeros(0, np.uint32),
            np.zeros((1, shape.actions)),
        )
        self._successor = np.zeros((1, shape.symbols), np.int32)
        self._spans = np.array([[0, 1]], np.int64)  # The range of nodes of each layer.
        self._start = np.zeros(0)

    def __len__(self) -> int:
        return len(self._spans) - 1

    @property
    def mdp(self) -> Mdp:
        """The MDP, which is valid until the next `add`. The top layer's edges lead to node 0."""
        return Mdp(self._rows, self._spans[1:], self._start, self._successor, 0 if self.shape.first_observation else 1)

    def between(self, first: int, stop: int) -> tuple[Mdp, int]:
        """Return the MDP of the steps `first` to `stop - 1` alone, and the number that its node 0 has here."""
        rows, spans, actions = self._rows, self._spans[first + 1 : stop + 1], self.shape.actions
        low, high = int(spans[0, 0]), int(spans[-1, 1])
        offsets = rows.offsets[low * actions : high * actions + 1]
        edges = slice(offsets[0], offsets[-1])
        own = offsets - offsets[0], rows.chance[edges], rows.observation[edges], rows.target[edges] - np.uint32(low)
        return Mdp(Rows(*own, rows.reward[low:high]), spans - low, self._start, self._successor[:0], 0), low

    def add(self, sample: Sample) -> None:
        layer, low = Layer(sample, self.shape), len(self._successor)
        weights, reward = self._estimator(layer)
        for outcome, absorbed_reward in self._absorbing.items():
            stay = np.zeros((1, *weights.shape[1:]), np.float32)
            stay[..., outcome] = 1
            weights, reward = (
                np.concatenate([weights, stay]),
                np.concatenate([reward, np.full_like(reward[:1], absorbed_reward)]),
            )
        self._successor = _extended(self._successor, np.zeros((len(weights), self.shape.symbols), np.int32))
        self._link(layer, low)
        unlinked = np.zeros((len(weights), weights[0].size), np.int32)
        new, old = sparse_rows(weights, reward, unlinked, 0.0), self._rows
        new = new._replace(offsets=new.offsets[1:] + old.offsets[-1])
        self._rows = Rows._make(_extended(getattr(old, name), getattr(new, name)) for name in Rows._fields)
        if not len(self):
            self._start = np.append(layer.counts.visits.sum(axis=(1, 2), dtype=float), np.zeros(len(self._absorbing)))
            self._start /= self._start.sum()
        self._spans, self._top = _extended(self._spans, np.array([[low, low + len(weights)]])), layer

    def _link(self, layer: Layer, first: int) -> None:
        """Point the top layer's nodes and edges at a new layer, whose nodes are numbered from `first`."""
        shape, rows, (low, high) = self.shape, self._rows, self._spans[-1]
        self._successor[low:high] = first
        self._successor[low : low + self._top.size] += self._top.successor(layer)
        offsets = rows.offsets[low * shape.actions : high * shape.actions + 1].astype(np.int64)
        node, action = np.divmod(np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), shape.actions)
        outcome, target = rows.observation[offsets[0] :], rows.target[offsets[0] :]
        target[:] = self._successor[low + node, action * shape.observations + outcome % shape.observations]
        for i, absorbed in enumerate(self._absorbing):
            target[outcome == absorbed] = first + layer.size + i
