"""Samples a stretch of consecutive layers at a cost that does not grow with their depth.

This needs a simulator that can copy its state. The first layer's explorers are found on the whole model, and play from
the start. Each later explorer is an earlier one followed by a few steps of its own, so it continues a copy of that
one's episodes. The copies are opaque, and the learner still sees only observations and rewards.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import sweep
from basecamp_dist.learners.windows.layered_defaults import DEFAULTS
from basecamp_dist.learners.windows.layers import LayerStack, Sample
from basecamp_dist.planning.spanner import MAX_WATCHED
from storage.shards import Block
from workers.arrays import Floats, Indices, Ints
from workers.compiled import kernel
from workers.reducers.counting import LayerCounter
from workers.work import Begin, ForkableEpisodes, Reduced, check_time


def steps_each(layers: range, window: int) -> int:
    """Return the most steps that a stretch takes to play one episode for each of its layers."""
    return layers.start + len(layers) * 2 * (window + 1)


class Swept(NamedTuple):
    stack: LayerStack
    samples: list[Sample]
    ranks: list[int]


class _Front(NamedTuple):
    """Episodes that are paused before `step`, for later layers to continue. Explorer `i % rank` played episode i."""

    cohort: ForkableEpisodes
    step: int
    rank: int
    nodes: Ints  # [episodes]. The window that each is in, or -1 once it has ended.


@dataclass(frozen=True)
class Stretch:
    """Work for an actor: it adds layers to a copy of the stack."""

    stack: LayerStack
    recent: list[Sample]  # The samples of up to `window + 1` layers before these.
    earlier: list[Sample]  # The samples of these layers from earlier sweeps.
    layers: range
    window: int
    episodes: int
    seed: int
    deadline: float

    def __call__(self, begin: Begin) -> Reduced[Swept]:
        walk, samples, ranks = _Walk(self, begin), list(self.recent), []
        for i, layer in enumerate(self.layers):
            check_time(self.deadline)
            rank, sample = walk.sample(layer, samples[-self.window - 1] if layer > self.window else None)
            samples.append(sample.after(self.earlier[i]) if self.earlier else sample)
            ranks.append(rank)
            walk.stack.add(samples[-1])
        return Reduced(Swept(walk.stack, samples[len(self.recent) :], ranks), walk.steps)


class _Walk:
    """The state of a stretch while it is being sampled."""

    def __init__(self, stretch: Stretch, begin: Begin) -> None:
        self.stack, self.steps = copy.deepcopy(stretch.stack), 0
        self._stretch, self._begin, self._shape = stretch, begin, stretch.stack.shape
        self._rng = np.random.default_rng(stretch.seed)
        self._front: _Front | None = None  # The next layer's explorers branch from here.

    def sample(self, layer: int, spanned: Sample | None) -> tuple[int, Sample]:
        """Return the layer's spanner size and counts. `spanned` is the sample of the explorers' last step, if any."""
        shape, window, episodes = self._shape, self._stretch.window, self._stretch.episodes
        if spanned is None:
            cohort, seen = self._begin(self._seed(), episodes)
            window_holds_reset = layer < window and shape.first_observation
            rank, symbols = 0, [shape.actions * shape.observations + seen] if window_holds_reset else []
        else:
            (rank, cohort), symbols = self._explore(layer - window, spanned), []
        for _ in range(min(window, layer) + 1):
            actions = self._rng.integers(shape.actions, size=episodes)
            seen, rewards = self._step(cohort, actions)
            symbols.append(np.where(seen < 0, shape.symbols, actions * shape.observations + seen))
        reward_indices = np.broadcast_to(np.arange(episodes), (len(symbols), episodes))  # Only the last row is read.
        first_step = layer + 1 - len(symbols)
        block = Block(2 * np.stack(symbols), reward_indices, rewards, first_step, first_episode=0, layer=layer, steps=0)
        return rank, Sample(LayerCounter(shape, window).reduce([block])[layer], len(symbols) - 1)

    def _explore(self, stop: int, spanned: Sample) -> tuple[int, ForkableEpisodes]:
        """Find the explorers, and play them up to step `stop`. Return their number and their episodes.

        The next layer's explorers may choose the last `window` steps differently, so the front is saved before those.
        """
        shape, front, lanes = self._shape, self._front, np.arange(self._stretch.episodes)
        first = front.step if front else 0
        mdp, base = self.stack.between(first, stop)
        if front:  # Each earlier explorer's distribution over windows is a possible start.
            running, node_count = front.nodes >= 0, int(mdp.spans[0, 1])
            cells = (lanes % front.rank * node_count + front.nodes - base)[running]
            starts = (
                np.bincount(cells, minlength=front.rank * node_count).reshape(-1, node_count) * front.rank / len(lanes)
            )
            mdp = mdp._replace(start=starts)
        rounds = 1 if front else DEFAULTS.spanner_rounds
        spanner = sweep.layer_spanner(mdp, spanned, stop - 1 - first, shape, MAX_WATCHED, rounds=rounds)
        rank, successor = len(spanner.actions), self.stack.mdp.successor
        member = lanes % rank
        if front:  # Each episode continues a copy of one that its explorer's predecessor played.
            group_start = np.minimum(lanes // rank % max(len(lanes) // front.rank, 1) * front.rank, len(lanes) - 1)
            picks = group_start + spanner.origins[member]
            cohort, nodes = front.cohort.copies(picks, self._seed()), front.nodes[picks]
        else:
            cohort, seen = self._begin(self._seed(), len(lanes))
            nodes = np.full(len(lanes), self.stack.mdp.entry)
            if shape.first_observation:
                nodes = successor[nodes, shape.actions * shape.observations + seen].astype(np.int64)
        table = np.ascontiguousarray(spanner.actions)
        for step in range(first, stop):
            check_time(self._stretch.deadline)
            if step == stop - self._stretch.window:
                self._front = _Front(cohort.copies(lanes, 0), step, rank, nodes.copy())
            actions = _choices(table, member, nodes, base)
            _follow(successor, nodes, actions, self._step(cohort, actions)[0], shape.observations, shape.end)
        return rank, cohort

    def _step(self, cohort: ForkableEpisodes, actions: Ints) -> tuple[Ints, Floats]:
        seen, rewards = cohort.step(actions)
        self.steps += int(np.count_nonzero(seen >= 0)) if self._shape.terminates else len(seen)
        return seen, rewards

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))


@kernel
def _choices(table: NDArray[np.uint16], member: Ints, nodes: Ints, base: int) -> Ints:
    """Return each episode's action, from the table [members, nodes] whose first node is `base`."""
    actions = np.empty(len(nodes), np.int64)
    for i in range(len(nodes)):
        actions[i] = table[member[i], max(nodes[i] - base, 0)]
    return actions


@kernel
def _follow(successor: Indices, nodes: Ints, actions: Ints, seen: Ints, observations: int, end: int) -> None:
    """Move each episode to its next node, in place."""
    for i in range(len(nodes)):
        nodes[i] = -1 if seen[i] < 0 or seen[i] == end else successor[nodes[i], actions[i] * observations + seen[i]]
