"""Sweeps for time-varying problems: each layer's spanner is computed just before the layer is sampled."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import branching, sweep
from basecamp_dist.learners.windows.layers import LayerStack, Sample, back_off_estimator
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.spanner import MOST_WATCHED
from workers.policies.window import WindowController
from workers.shape import Shape

MOST_CELLS = 3e7  # windows stop growing before the layers' nodes times symbols would pass this
PAUSES = 50  # in a long sweep. At each, all jobs are collected, so that a checkpoint can be written
SHORT = 100  # steps. Up to this horizon, replaying each layer's episodes from the start costs little
FEW_EDGES = 5000  # a smaller model's spanner takes less time than a call to a worker
PACE = Pace(growth=4, patience=4)


@dataclass
class Layered:
    name: ClassVar[str] = "layered"

    shape: Shape
    options: WindowOptions
    window: int
    first_episodes: int  # for a layer of the first sweep
    episodes: int  # the same, of the latest
    min_count: int
    samples: list[Sample] = field(default_factory=list)  # of the sweep under way
    earlier: list[Sample] = field(default_factory=list)  # of the sweeps before
    ranks: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._stack: LayerStack
        self._rebuild()

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method_for(shape) == "layered"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Layered:
        options, window = WindowOptions.of(settings), settings.window or 1
        steps = _sweep_steps(shape, options, window)
        # One wrong action can spoil a long sweep, so each row of a one-step window gets hundreds of samples.
        ample = 600 * shape.actions * shape.symbols ** min(window, 2)
        episodes = int(min(ample, max(2e6 / steps, 50) if shape.slow else max(1e10 / steps, 5000))) * settings.width
        if settings.max_steps:  # leave room for longer windows, unless the horizon needs it all for one sweep
            room = settings.max_steps * 2 // (3 * steps)
            episodes = min(episodes, max(room // 20, min(room, 100 * shape.horizon), 16))
        episodes = settings.episodes or episodes
        sweep.require_room(shape, window, episodes, 4 * shape.observations, 2, steps)
        window = min(window, sweep.longest_window(shape))
        return Layered(shape, options, window, episodes, episodes, settings.min_count or 10)

    def pace(self, sampler: Sampler) -> Pace:
        return PACE

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        if turn.best and not self.samples:
            self._prepare(sampler, turn.budget)
        extend = self._branch if _branches(self.shape, self.options) else self._extend
        for layers in _stretches(self.shape, self.options, self.window, len(self.samples)):
            extend(sampler, layers, turn.iteration)
            yield len(self.samples) / self.shape.horizon

    def _prepare(self, sampler: Sampler, budget: float) -> None:
        """Size the next sweep by the counts of the last."""
        if not self.options.episodes:
            # A sweep that the limit on steps cut short would be wasted.
            steps_each = 1.3 * _sweep_steps(self.shape, self.options, self.window + 1)
            wanted = self.first_episodes * budget
            self.episodes = sampler.affordable(wanted, steps_each, least=wanted / 8)
        rows = np.array([len(sample.row_sizes(self.shape)) for sample in self.earlier])
        if not self.options.window and self._can_grow(rows):
            self.window += 1

    def _branch(self, sampler: Sampler, layers: range, iteration: int) -> None:
        known = self._stack, self.samples[-self.window - 1 :], self.earlier[layers.start : layers.stop]
        seed = sampler.seed("branch", iteration, layers.start)
        stretch = branching.Stretch(*known, layers, self.window, self.episodes, seed, sampler.deadline)
        self._stack, samples, ranks = sampler.branch(stretch, self.episodes * branching.steps_each(layers, self.window))
        self.samples, self.ranks = self.samples + samples, self.ranks + ranks
        sampler.charge(len(layers) * branching.LAYER_COST * sampler.width)

    def _extend(self, sampler: Sampler, layers: range, iteration: int) -> None:
        """Layer t needs only the model below t - window, so its spanner is computed while those between are sampled."""
        under_way: deque[tuple[int, Callable[[], list[Sample]]]] = deque()
        for t in layers:
            if len(under_way) > self.window:
                self._add(*under_way.popleft())
            with sampler.phase("spanner"):
                explorers = self._explorers(sampler, t)
            rank = 0 if explorers.weights is None else len(explorers.weights)
            sampled = sweep.sample_layers(sampler, {t: [explorers]}, self.episodes, self.window, iteration)
            under_way.append((rank, sampled))
        while under_way:
            self._add(*under_way.popleft())

    def _add(self, rank: int, sampled: Callable[[], list[Sample]]) -> None:
        (sample,), t = sampled(), len(self.samples)
        sample = sample.after(self.earlier[t]) if self.earlier else sample
        self.samples.append(sample)
        self.ranks.append(rank)
        self._stack.add(sample)

    def _explorers(self, sampler: Sampler, layer: int) -> Behaviour:
        step, mdp = layer - self.window - 1, self._stack.mdp
        if step < 0 or not self.options.spanner:
            return Behaviour(WindowController.constant(self.shape), uniform_from=0)
        span = partial(sweep.layer_spanner, mdp, self.samples[step], step, self.shape, MOST_WATCHED, rounds=4)
        found = sampler.call(span).result() if len(mdp.rows.chance) > FEW_EDGES else span()
        controller = WindowController.of(
            mdp.successor.copy(), found.actions[:, None], np.zeros(self.shape.horizon), mdp.entry
        )
        return Behaviour(controller, weights=np.full(len(found.actions), 1 / len(found.actions)))

    def candidates(self) -> list[Candidate]:
        return sweep.layer_candidates(self._stack, self.samples)

    def review(self, outcome: Outcome) -> Review:
        metrics = {"window": self.window, "episodes": self.episodes, "min_count": self.min_count}
        coverage = sweep.coverage(self.samples, self.ranks, self.shape, self.min_count)
        self.earlier, self.samples, self.ranks = self.samples, [], []
        self._rebuild()
        return Review(metrics | {"coverage": coverage})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """None, since each layer's serve that layer alone."""
        return []

    def _can_grow(self, rows: NDArray[np.int64]) -> bool:
        """Whether a window one step longer would fill its rows and fit the budget. rows: [horizon], now visited."""
        branching = max(rows.max() / self.shape.actions, 1) ** (1 / self.window)
        filled = self.episodes >= 3 * self.min_count * rows.max() * branching
        cells = rows.sum() * branching / self.shape.actions * self.shape.symbols
        return bool(filled and cells <= MOST_CELLS and self.window < sweep.longest_window(self.shape))

    def _rebuild(self) -> None:
        self._stack = LayerStack(self.shape, back_off_estimator(self.min_count))
        for sample in self.samples:
            self._stack.add(sample)


def _branches(shape: Shape, options: WindowOptions) -> bool:
    return shape.copies_state and shape.horizon > SHORT and options.spanner and not options.keep_shards


def _stretches(shape: Shape, options: WindowOptions, window: int, done: int = 0) -> list[range]:
    """The layers from `done` on, in the groups between checkpoints."""
    size = max(window + 1, -(-shape.horizon // (branching.STRETCHES if _branches(shape, options) else PAUSES)))
    return [range(first, min(first + size, shape.horizon)) for first in range(done, shape.horizon, size)]


def _sweep_steps(shape: Shape, options: WindowOptions, window: int) -> int:
    """Of one episode for each layer."""
    if _branches(shape, options):
        return sum(branching.steps_each(layers, window) for layers in _stretches(shape, options, window))
    return sweep.sweep_steps(shape, options.keep_shards)
