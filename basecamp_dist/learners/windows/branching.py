"""Sampling a stretch of layers at a cost that does not grow with their depth, where a simulator can copy its state.

The first layer's explorers are found on the whole model, and play from the start. Their episodes are then carried on:
each later explorer is an earlier one followed by a few steps of its own, and branches off a copy of that one's
episodes. Copies are opaque, so the learner still sees only observations and rewards.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import sweep
from basecamp_dist.learners.windows.layers import LayerStack, Sample
from basecamp_dist.planning.spanner import MOST_WATCHED
from storage.shards import Block
from workers.compiled import kernel
from workers.reducers.counting import LayerCounter
from workers.work import Begin, Cohort, Reduced, check_time

STRETCHES = 16  # of a sweep. Each starts afresh, which mends what carrying on has lost
LAYER_COST = 1e6  # of a layer's model and spanner, in compiled steps


def steps_each(layers: range, window: int) -> int:
    """The most that a stretch takes, for each episode of a layer."""
    return layers.start + len(layers) * 2 * (window + 1)


class Swept(NamedTuple):
    stack: LayerStack
    samples: list[Sample]
    ranks: list[int]


class _Front(NamedTuple):
    """Episodes under way, before one of their steps. Episode i is explorer `i % rank`'s."""

    cohort: Cohort
    step: int
    rank: int
    nodes: NDArray[np.int64]  # [episodes]; -1 once it is over


@dataclass(frozen=True)
class Stretch:
    """Work for an actor: it adds layers to a copy of the stack."""

    stack: LayerStack
    recent: list[Sample]  # of the `window + 1` layers before, as far as there are any
    earlier: list[Sample]  # of these layers, from the sweeps before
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
    def __init__(self, stretch: Stretch, begin: Begin) -> None:
        self.stack, self.steps = copy.deepcopy(stretch.stack), 0
        self._stretch, self._begin, self._shape = stretch, begin, stretch.stack.shape
        self._rng = np.random.default_rng(stretch.seed)
        self._front: _Front | None = None  # from which the next layer's explorers branch

    def sample(self, layer: int, spanned: Sample | None) -> tuple[int, Sample]:
        """The spanner's rank, and the counts. `spanned` is of the last step that the explorers play, if any."""
        shape, window, episodes = self._shape, self._stretch.window, self._stretch.episodes
        if spanned is None:
            cohort, seen = self._begin(self._seed(), episodes)
            rank, symbols = (
                0,
                [shape.actions * shape.observations + seen] * (layer < window and shape.first_observation),
            )
        else:
            (rank, cohort), symbols = self._explore(layer - window, spanned), []
        for _ in range(min(window, layer) + 1):
            actions = self._rng.integers(shape.actions, size=episodes)
            seen, rewards = self._step(cohort, actions)
            symbols.append(np.where(seen < 0, shape.symbols, actions * shape.observations + seen))
        paid = np.broadcast_to(np.arange(episodes), (len(symbols), episodes))  # only the last row is read
        block = Block(2 * np.stack(symbols), paid, rewards, layer + 1 - len(symbols), 0, layer, 0)
        return rank, Sample(LayerCounter(shape, window).reduce([block])[layer], len(symbols) - 1)

    def _explore(self, stop: int, spanned: Sample) -> tuple[int, Cohort]:
        """Find the explorers and play them up to step `stop`. Their last `window` steps are not yet settled."""
        shape, front, lanes = self._shape, self._front, np.arange(self._stretch.episodes)
        first = front.step if front else 0
        mdp, base = self.stack.between(first, stop)
        if front:
            going, width = front.nodes >= 0, int(mdp.spans[0, 1])
            cells = (lanes % front.rank * width + front.nodes - base)[going]
            starts = np.bincount(cells, minlength=front.rank * width).reshape(-1, width) * front.rank / len(lanes)
            mdp = mdp._replace(start=starts)
        found = sweep.layer_spanner(mdp, spanned, stop - 1 - first, shape, MOST_WATCHED, rounds=1 if front else 4)
        rank, successor = len(found.actions), self.stack.mdp.successor
        member = lanes % rank
        if front:
            own = np.minimum(lanes // rank % max(len(lanes) // front.rank, 1) * front.rank, len(lanes) - 1)
            picks = own + found.origins[member]
            cohort, nodes = front.cohort.copies(picks, self._seed()), front.nodes[picks]
        else:
            cohort, seen = self._begin(self._seed(), len(lanes))
            nodes = np.full(len(lanes), self.stack.mdp.entry)
            if shape.first_observation:
                nodes = successor[nodes, shape.actions * shape.observations + seen].astype(np.int64)
        table = np.ascontiguousarray(found.actions)
        for step in range(first, stop):
            check_time(self._stretch.deadline)
            if step == stop - self._stretch.window:
                self._front = _Front(cohort.copies(lanes, 0), step, rank, nodes.copy())
            actions = _choices(table, member, nodes, base)
            _follow(successor, nodes, actions, self._step(cohort, actions)[0], shape.observations, shape.end)
        return rank, cohort

    def _step(self, cohort: Cohort, actions: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        seen, rewards = cohort.step(actions)
        self.steps += int(np.count_nonzero(seen >= 0)) if self._shape.terminates else len(seen)
        return seen, rewards

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))


@kernel
def _choices(table: Any, member: Any, nodes: Any, base: int) -> Any:
    actions = np.empty(len(nodes), np.int64)
    for i in range(len(nodes)):
        actions[i] = table[member[i], max(nodes[i] - base, 0)]
    return actions


@kernel
def _follow(successor: Any, nodes: Any, actions: Any, seen: Any, observations: int, end: int) -> None:
    for i in range(len(nodes)):
        nodes[i] = -1 if seen[i] < 0 or seen[i] == end else successor[nodes[i], actions[i] * observations + seen[i]]
