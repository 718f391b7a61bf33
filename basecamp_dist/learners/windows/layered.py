"""BaSeCAMP (Golowich, Moitra and Rohatgi, 2022) as a forward sweep, for problems that change with time.

Each step t of the episode is a layer with its own empirical MDP over windows of L steps. A turn is one sweep, which
does this for t = 0, 1, 2 and so on:

    explorers = a barycentric spanner of the observation distributions at step t - L - 1, in the layers so far
    follow the explorers up to step t - L, then play uniform actions up to step t
    P_t(o | window, a) = the frequency at step t, shrunk toward that of the window's suffix (see `backoff`)

It then plans by backward induction. Each spanner uses the layers that this same sweep has just sampled, so one sweep
can explore as deep as the published schedule does in many iterations.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.windows import branching, sweep
from basecamp_dist.learners.windows.layered_defaults import DEFAULTS
from basecamp_dist.learners.windows.layers import LayerStack, Sample, back_off_estimator
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, uniform_play
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import SMALLEST_BATCH, Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.spanner import MAX_WATCHED
from workers.arrays import Ints
from workers.policies.window import WindowController
from workers.shape import Shape


@dataclass
class Layered:
    name: ClassVar[str] = "layered"

    shape: Shape
    options: WindowOptions
    window: int
    first_episodes: int  # The episodes for each layer in the first sweep.
    episodes: int  # The episodes for each layer in the latest sweep.
    min_count: int
    samples: list[Sample] = field(default_factory=list)  # The layers so far of the sweep under way.
    earlier: list[Sample] = field(default_factory=list)  # The layers of the earlier sweeps, added up.
    ranks: list[int] = field(default_factory=list)  # The size of each layer's spanner in the sweep under way.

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
        episodes = settings.episodes or _first_episodes(shape, settings, window, steps)
        sweep.require_room(shape, window, episodes, 4 * shape.observations, 2, steps)
        window = min(window, sweep.longest_window(shape))
        return Layered(shape, options, window, episodes, episodes, settings.min_count or DEFAULTS.min_count)

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(DEFAULTS.growth, DEFAULTS.patience)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        if self.earlier and not self.samples:
            self._prepare(sampler, turn.budget)
        extend = self._branch if _branches(self.shape, self.options) else self._extend
        for layers in _stretches(self.shape, self.options, self.window, len(self.samples)):
            extend(sampler, layers, turn.iteration)
            yield len(self.samples) / self.shape.horizon

    def _prepare(self, sampler: Sampler, budget: float) -> None:
        """Choose the episodes and the window of the next sweep, from the counts of the last."""
        if not self.options.episodes:
            steps_each = DEFAULTS.step_margin * _sweep_steps(self.shape, self.options, self.window + 1)
            wanted = self.first_episodes * budget
            self.episodes = sampler.affordable(wanted, steps_each, least=wanted / DEFAULTS.max_shortfall)
        rows = np.array([len(sample.row_sizes(self.shape)) for sample in self.earlier])
        if not self.options.window and self._can_grow(rows):
            self.window += 1

    def _branch(self, sampler: Sampler, layers: range, iteration: int) -> None:
        """Add these layers by branching episodes, on one actor."""
        recent, earlier = self.samples[-self.window - 1 :], self.earlier[layers.start : layers.stop]
        seed = sampler.seed("branch", iteration, layers.start)
        stretch = branching.Stretch(
            self._stack, recent, earlier, layers, self.window, self.episodes, seed, sampler.deadline
        )
        self._stack, samples, ranks = sampler.branch(stretch, self.episodes * branching.steps_each(layers, self.window))
        self.samples, self.ranks = self.samples + samples, self.ranks + ranks
        sampler.charge(len(layers) * DEFAULTS.layer_cost * sampler.width)

    def _extend(self, sampler: Sampler, layers: range, iteration: int) -> None:
        """Add these layers by playing each one's episodes from the start.

        Layer t needs only the model below t - window, so its spanner is computed while the layers between are sampled.
        """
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
            return uniform_play(self.shape)
        span = partial(
            sweep.layer_spanner, mdp, self.samples[step], step, self.shape, MAX_WATCHED, rounds=DEFAULTS.spanner_rounds
        )
        spanner = sampler.call(span).result() if len(mdp.rows.chance) > DEFAULTS.remote_edges else span()
        controller = WindowController.of(
            mdp.successor.copy(), spanner.actions[:, None], np.zeros(self.shape.horizon), mdp.entry
        )
        return Behaviour(controller, weights=np.full(len(spanner.actions), 1 / len(spanner.actions)))

    def candidates(self) -> list[Candidate]:
        return sweep.layer_candidates(self._stack, self.samples)

    def review(self, outcome: Outcome) -> Review:
        metrics = {"window": self.window, "episodes": self.episodes, "min_count": self.min_count}
        coverage = sweep.coverage(self.samples, self.ranks, self.shape, self.min_count)
        self.earlier, self.samples, self.ranks = self.samples, [], []
        self._rebuild()
        return Review(metrics | {"coverage": coverage})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Return none, since a layer's explorers serve that layer alone."""
        return []

    def _can_grow(self, rows: Ints) -> bool:
        """Return whether a window one step longer would fill its rows and fit, given each layer's visited rows."""
        fan_out = max(rows.max() / self.shape.actions, 1) ** (1 / self.window)  # One more step multiplies rows by this.
        filled = self.episodes >= DEFAULTS.fill * self.min_count * rows.max() * fan_out
        entries = rows.sum() * fan_out / self.shape.actions * self.shape.symbols
        return bool(filled and entries <= DEFAULTS.max_table_entries and self.window < sweep.longest_window(self.shape))

    def _rebuild(self) -> None:
        self._stack = LayerStack(self.shape, back_off_estimator(self.min_count))
        for sample in self.samples:
            self._stack.add(sample)


def _first_episodes(shape: Shape, settings: Settings, window: int, steps: int) -> int:
    """Return the episodes for each layer of the first sweep. One episode for each layer takes `steps`."""
    wanted = DEFAULTS.samples_per_row * shape.actions * shape.symbols ** min(window, 2)
    if shape.slow:
        affordable = max(DEFAULTS.sweep_steps_slow / steps, DEFAULTS.min_episodes_slow)
    else:
        affordable = max(DEFAULTS.sweep_steps / steps, DEFAULTS.min_episodes)
    episodes = int(min(wanted, affordable)) * settings.width
    if not settings.max_steps:
        return episodes
    allowed = settings.max_steps * 2 // (3 * steps)  # A third of the steps is left for races and the evaluation.
    needed = min(allowed, DEFAULTS.episodes_per_horizon_step * shape.horizon)
    return min(episodes, max(allowed // DEFAULTS.first_sweeps_in_run, needed, SMALLEST_BATCH))


def _branches(shape: Shape, options: WindowOptions) -> bool:
    return (
        shape.copies_state
        and shape.horizon > DEFAULTS.branching_horizon
        and options.spanner
        and not options.keep_shards
    )


def _stretches(shape: Shape, options: WindowOptions, window: int, done: int = 0) -> list[range]:
    """Return the layers from `done` on, in the groups between which a checkpoint may be taken."""
    count = DEFAULTS.stretches if _branches(shape, options) else DEFAULTS.checkpoints
    size = max(window + 1, math.ceil(shape.horizon / count))
    return [range(first, min(first + size, shape.horizon)) for first in range(done, shape.horizon, size)]


def _sweep_steps(shape: Shape, options: WindowOptions, window: int) -> int:
    """Return the steps that it takes to play one episode for each layer."""
    if _branches(shape, options):
        return sum(branching.steps_each(layers, window) for layers in _stretches(shape, options, window))
    return sweep.sweep_steps(shape, options.keep_shards)
