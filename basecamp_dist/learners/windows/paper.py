"""BaSeCAMP as published: Algorithms 1 to 3 of Golowich, Moitra and Rohatgi (2022)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows import sweep
from basecamp_dist.learners.windows.layers import LayerStack, Sample, sink_estimator
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.selection import LONGEST_RACE
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.mdp import Mdp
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
    options: WindowOptions
    window: int  # L
    episodes: int  # N0
    min_count: int  # N1
    spanners: list[Spanners] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)  # of the iteration under way
    sink_reward: float = 0.0  # the lowest seen, or the planner would seek the sink out

    def __post_init__(self) -> None:
        self._used = 0  # the spanners that the iteration under way samples from

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method_for(shape) == "paper"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Paper:
        """The theorem's constants are astronomically large, so the defaults are what a few minutes allow."""
        min_count, iterations = settings.min_count or 10, Paper.iterations(settings)
        episodes = _layer_episodes(shape, settings)
        filled = math.log(max(episodes / (4 * min_count * shape.actions), 1), max(shape.symbols, 2))
        window = settings.window or min(max(int(filled), 1), sweep.longest_window(shape))
        sweep.require_room(shape, window, episodes, iterations * shape.horizon * shape.observations, iterations)
        return Paper(shape, WindowOptions.of(settings), min(window, shape.horizon), episodes, min_count)

    @staticmethod
    def iterations(settings: Settings) -> int:
        """Return the paper's K."""
        return settings.iterations or 10

    @staticmethod
    def comparison_episodes(shape: Shape, settings: Settings) -> int:
        """Return the episodes that each candidate plays. With an alpha, that is Algorithm 3's count.

        As in the paper, the count is meant for rewards that are scaled to [0, 1].
        """
        if settings.alpha is None:
            return min(max(_layer_episodes(shape, settings), 200), LONGEST_RACE)
        reach = (shape.horizon + 1) / settings.alpha
        return math.ceil(min(max(100 * reach**2 * math.log(Paper.iterations(settings) / settings.beta), 2), 2**62))

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(growth=1, patience=1)  # It never rests, since its runs have a fixed number of iterations.

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Algorithms 1 and 2."""
        self._used = len(self.spanners)
        while (first := len(self.samples)) < self.shape.horizon:
            covers = {t: self._mixture(t) for t in range(first, min(first + LAYERS_AT_ONCE, self.shape.horizon))}
            fresh = sweep.sample_layers(sampler, covers, self.episodes * len(covers), self.window, turn.iteration)()
            means = np.concatenate([sample.tally.sums[:, 1] / sample.tally.sums[:, 0] for sample in fresh])
            self.sink_reward = float(means.min(initial=self.sink_reward))
            self.samples += fresh
            yield len(self.samples) / self.shape.horizon
        if self.options.spanner and turn.iteration != turn.iterations:
            with sampler.phase("spanner"):
                self._span(sampler)

    def _mixture(self, layer: int) -> list[Behaviour]:
        """Algorithm 3's outer mixture, over the iterations so far. The first's arbitrary policy is uniform play."""
        spanners = self.spanners if layer > self.window else []
        share = 1 / (1 + len(spanners))
        arbitrary = Behaviour(WindowController.constant(self.shape), share, uniform_from=0)
        return [arbitrary, *(Behaviour(each.controller, share, each.weights(layer)) for each in spanners)]

    def _model(self) -> LayerStack:
        stack = LayerStack(self.shape, sink_estimator(self.min_count, self.sink_reward), self.sink_reward)
        for sample in self.samples:
            stack.add(sample)
        return stack

    def _span(self, sampler: Sampler) -> None:
        """Algorithm 2, for each layer whose window does not reach back to the start."""
        if not (layers := range(self.window + 1, self.shape.horizon + 1)):
            return
        mdp, groups = self._model().mdp, [layers[i : i + LAYERS_AT_ONCE] for i in range(0, len(layers), LAYERS_AT_ONCE)]
        samples = ({t - self.window - 1: self.samples[t - self.window - 1] for t in group} for group in groups)
        jobs = [sampler.call(partial(_spanners, mdp, own, self.shape, sampler.deadline)) for own in samples]
        members = [actions for job in jobs for actions in job.result()]
        actions = np.concatenate([np.pad(each, ((0, 0), (0, len(mdp.successor) - each.shape[1]))) for each in members])
        controller = WindowController.of(mdp.successor, actions[:, None], np.zeros(self.shape.horizon), mdp.entry)
        self.spanners.append(Spanners(controller, np.repeat(layers, [len(each) for each in members])))

    def candidates(self) -> list[Candidate]:
        return sweep.layer_candidates(self._model(), self.samples)

    def review(self, outcome: Outcome) -> Review:
        used = self.spanners[self._used - 1].layer if self._used else np.zeros(0, np.int64)
        ranks = np.bincount(used, minlength=self.shape.horizon)[: self.shape.horizon].tolist()
        metrics = {"window": self.window, "episodes": self.episodes, "min_count": self.min_count}
        coverage = sweep.coverage(self.samples, ranks, self.shape, self.min_count)
        self.samples = []
        return Review(metrics | {"coverage": coverage})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """None, since the published algorithm has no peers."""
        return []


def _spanners(mdp: Mdp, samples: dict[int, Sample], shape: Shape, deadline: float) -> list[NDArray[np.uint16]]:
    """The members' actions, for each of these steps."""
    members = []
    for step, sample in samples.items():
        check_time(deadline)
        members.append(sweep.layer_spanner(mdp, sample, step, shape).actions)
    return members


def _layer_episodes(shape: Shape, settings: Settings) -> int:
    """Return the paper's N0."""
    steps = sweep.sweep_steps(shape)
    episodes = int(min(max(2e8 / shape.step_cost / steps, 2e4 / shape.step_cost**0.5), 2e5))
    if settings.max_steps:
        episodes = min(episodes, max(settings.max_steps // (2 * Paper.iterations(settings) * steps), 16))
    return settings.episodes or episodes
