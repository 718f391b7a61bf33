"""Sweeps for time-varying problems: each layer's spanner is computed just before the layer is sampled."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import sweep
from basecamp_dist.learners.windows.layers import LayerStack, Sample, back_off_estimator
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
PACE = Pace(growth=4, patience=4)


@dataclass
class Layered:
    name: ClassVar[str] = "layered"

    shape: Shape
    settings: Settings
    window: int
    first_episodes: int  # for a layer of the first sweep
    episodes: int  # the same, of the latest
    min_count: int
    samples: list[Sample] = field(default_factory=list)  # of the sweep under way
    earlier: list[Sample] = field(default_factory=list)  # of the sweeps before
    ranks: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._rebuild()

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Layered:
        window, steps = settings.window or 1, sweep.sweep_steps(shape, settings.keep_shards)
        # One wrong action can spoil a long sweep, so each row of a one-step window gets hundreds of samples.
        ample = 600 * shape.actions * shape.symbols ** min(window, 2)
        episodes = int(min(ample, max(2e6 / steps, 50) if shape.slow else max(1e10 / steps, 5000)))
        if settings.max_steps:  # leave room for longer windows, unless the horizon needs it all for one sweep
            room = settings.max_steps * 2 // (3 * steps)
            episodes = min(episodes, max(room // 20, min(room, 100 * shape.horizon), 16))
        episodes = settings.episodes or episodes
        sweep.require_room(shape, window, episodes, 4 * shape.observations, 2)
        window = min(window, sweep.longest_window(shape))
        return Layered(shape, settings, window, episodes, episodes, settings.min_count or 10)

    def pace(self, sampler: Sampler) -> Pace:
        return PACE

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        if turn.best and not self.samples:
            self._prepare(sampler, turn.budget)
        stretch = max(self.window + 1, self.shape.horizon // PAUSES)
        while (first := len(self.samples)) < self.shape.horizon:
            self._extend(sampler, range(first, min(first + stretch, self.shape.horizon)), turn.iteration)
            yield len(self.samples) / self.shape.horizon

    def _prepare(self, sampler: Sampler, budget: float) -> None:
        """Size the next sweep by the counts of the last."""
        if not self.settings.episodes:
            # A sweep that the limit on steps cut short would be wasted.
            steps_each = 1.3 * sweep.sweep_steps(self.shape, sampler.whole)
            wanted = self.first_episodes * budget
            self.episodes = sampler.affordable(wanted, steps_each, least=wanted / 8)
        rows = np.array([len(sample.row_sizes(self.shape)) for sample in self.earlier])
        if not self.settings.window and self._can_grow(rows):
            self.window += 1

    def _extend(self, sampler: Sampler, layers: range, iteration: int) -> None:
        """Layer t needs only the model below t - window, so its spanner is computed while those between are sampled."""
        under_way: deque[tuple[int, Callable[[], list[Sample]]]] = deque()
        for t in layers:
            if len(under_way) > self.window:
                self._add(*under_way.popleft())
            with sampler.phase("spanner"):
                explorers = self._explorers(t)
            rank = 0 if explorers.weights is None else len(explorers.weights)
            sampled = sweep.sample_layers(sampler, {t: [explorers]}, self.episodes, self.window, iteration)
            under_way.append((rank, sampled))
        while under_way:
            self._add(*under_way.popleft())

    def _add(self, rank: int, sampled: Callable[[], list[Sample]]) -> None:
        (sample,), t = sampled(), len(self.samples)
        if self.earlier and self.earlier[t].window == sample.window:
            sample = Sample(self.earlier[t].tally + sample.tally, sample.window)
        self.samples.append(sample)
        self.ranks.append(rank)
        self._stack.add(sample)

    def _explorers(self, layer: int) -> Behaviour:
        step, mdp = layer - self.window - 1, self._stack.mdp
        if step < 0 or not self.settings.spanner:
            return Behaviour(WindowController.constant(self.shape), uniform_from=0)
        found = sweep.layer_spanner(mdp, self.samples[step], step, self.shape, MOST_WATCHED, rounds=4)
        controller = WindowController.of(mdp.successor, found.actions[:, None], np.zeros(self.shape.horizon), mdp.entry)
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
