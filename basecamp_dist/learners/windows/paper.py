"""BaSeCAMP as published: Algorithms 1 to 3 of Golowich, Moitra and Rohatgi (2022)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import sweep
from basecamp_dist.learners.windows.layers import LayerStack, Sample, sink_estimator
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.work import check_time

LAYERS_AT_ONCE = 32


@dataclass(frozen=True)
class Spanners:
    """One iteration's spanners for all layers, as the members of one controller."""

    controller: WindowController
    layer: NDArray[np.int64]  # [members], the layer whose spanner each belongs to

    def weights(self, layer: int) -> NDArray[np.float64]:
        """Algorithm 3's inner mixture: a layer at random from this one on, then a member of its spanner."""
        weights = (self.layer >= layer) / np.bincount(self.layer)[self.layer]
        return weights / weights.sum()


@dataclass
class Paper:
    name: ClassVar[str] = "paper"

    shape: Shape
    settings: Settings
    window: int  # L
    episodes: int  # N0
    min_count: int  # N1
    iterations: int  # K
    done: int = 0
    spanners: list[Spanners] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)  # of the iteration under way
    rewarded: bool = False
    sink_reward: float = 0.0  # the lowest seen, or the planner would seek the sink out

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Paper:
        """The theorem's constants are astronomically large, so the defaults are what a few minutes allow."""
        min_count, iterations = settings.min_count or 10, settings.iterations or 10
        episodes = int(min(max(2e8 / shape.step_cost / sweep.sweep_steps(shape), 2e4 / shape.step_cost**0.5), 2e5))
        if settings.max_steps:
            episodes = min(episodes, max(settings.max_steps // (2 * iterations * sweep.sweep_steps(shape)), 16))
        episodes = settings.episodes or episodes
        filled = math.log(max(episodes / (4 * min_count * shape.actions), 1), max(shape.symbols, 2))
        window = settings.window or min(max(int(filled), 1), sweep.longest_window(shape))
        sweep.require_room(shape, window, episodes, iterations * shape.horizon * shape.observations, iterations)
        return Paper(shape, settings, min(window, shape.horizon), episodes, min_count, iterations)

    @property
    def finished(self) -> str | None:
        return f"all {self.iterations} iterations are done" if self.done >= self.iterations else None

    def construct(self, sampler: Sampler, best: Trial | None, iteration: int) -> Iterator[float]:
        """Algorithm 1's sampling."""
        while (first := len(self.samples)) < self.shape.horizon:
            covers = {t: self._mixture(t) for t in range(first, min(first + LAYERS_AT_ONCE, self.shape.horizon))}
            fresh = sweep.sample_layers(sampler, covers, self.episodes * len(covers), self.window, iteration)()
            means = np.concatenate([sample.tally.sums[:, 1] / sample.tally.sums[:, 0] for sample in fresh])
            self.sink_reward = float(means.min(initial=self.sink_reward))
            self.rewarded |= sweep.rewarded(fresh)
            self.samples += fresh
            yield len(self.samples) / self.shape.horizon

    def _mixture(self, layer: int) -> list[Behaviour]:
        """Algorithm 3's outer mixture, over the iterations so far. The first's arbitrary policy is uniform play."""
        spanners = self.spanners if layer > self.window else []
        share = 1 / (1 + len(spanners))
        arbitrary = Behaviour(WindowController.constant(self.shape), share, uniform_from=0)
        return [arbitrary, *(Behaviour(each.controller, share, each.weights(layer)) for each in spanners)]

    def plan(self) -> list[Candidate]:
        self.stack = LayerStack(self.shape, sink_estimator(self.min_count, self.sink_reward), self.sink_reward)
        for sample in self.samples:
            self.stack.add(sample)
        return sweep.layer_candidates(self.stack, self.samples)

    def span(self, sampler: Sampler) -> None:
        """Algorithm 2, for each layer whose window does not reach back to the start."""
        layers, mdp = range(self.window + 1, self.shape.horizon + 1), self.stack.mdp
        if not layers or not self.settings.spanner or self.done + 1 >= self.iterations:
            return
        members = []
        for layer in layers:
            check_time(sampler.deadline)
            step = layer - self.window - 1
            members.append(sweep.layer_spanner(mdp, self.samples[step], step, self.shape).actions)
        actions = np.concatenate([np.pad(each, ((0, 0), (0, len(mdp.successor) - each.shape[1]))) for each in members])
        controller = WindowController.of(mdp.successor, actions[:, None], np.zeros(self.shape.horizon), mdp.entry)
        self.spanners.append(Spanners(controller, np.repeat(layers, [len(each) for each in members])))

    def select(
        self, sampler: Sampler, selection: Selection, candidates: list[Candidate], iteration: int
    ) -> list[Trial]:
        if self.settings.alpha is None:
            episodes = sampler.affordable(min(max(self.episodes, 200), 200_000), 4 * self.shape.horizon)
        else:  # Algorithm 3's count. As in the paper, alpha is for rewards scaled to [0, 1]
            reach = (self.shape.horizon + 1) / self.settings.alpha
            wanted = 100 * reach**2 * math.log(self.iterations / self.settings.beta)
            episodes = sampler.affordable(max(math.ceil(wanted), 2))
        return selection.compare(sampler, candidates, episodes)

    def review(self, trials: list[Trial]) -> dict[str, Any]:
        used = self.spanners[self.done - 1].layer if 0 < self.done <= len(self.spanners) else np.zeros(0, np.int64)
        ranks = np.bincount(used, minlength=self.shape.horizon)[: self.shape.horizon].tolist()
        coverage = sweep.coverage(self.samples, ranks, self.shape, self.min_count)
        self.done, self.samples = self.done + 1, []
        return {"window": self.window, "episodes": self.episodes, "min_count": self.min_count, "coverage": coverage}
