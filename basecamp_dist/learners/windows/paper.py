"""BaSeCAMP as published: Algorithms 1 to 3 of Golowich, Moitra and Rohatgi (2022).

The paper is "Learning in Observable POMDPs, without Computationally Intractable Oracles". Each of K iterations samples
N0 episodes for each step t, from a mixture of the spanners so far, and estimates an MDP over windows of L steps:

    P_t(o | window, a) = count(window, a, o) / count(window, a)

A row with fewer than N1 samples leads to an absorbing sink. The MDP's optimal policy is the iteration's candidate, and
its barycentric spanners join the mixture.
"""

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
from basecamp_dist.loop.cover import Cover, uniform_play
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import SMALLEST_BATCH, Behaviour, Sampler
from basecamp_dist.loop.selection import LONGEST_RACE
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.mdp import Mdp
from workers.arrays import Floats, Ints
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.work import check_time


@dataclass(frozen=True)
class Defaults:
    """The theorem's constants are astronomically large, so these are what a few minutes allow."""

    iterations: int = 10  # K
    min_count: int = 10  # N1
    sweep_cost: float = 2e8  # N0 is what this cost buys in one iteration, within the next two bounds.
    min_episodes: float = 2e4  # It is divided by the square root of a step's cost, so a slow simulator gets fewer.
    max_episodes: float = 2e5
    fill: float = 4  # L is the longest window whose rows would each get this many times N1 samples.
    min_comparison_episodes: int = 200  # Fewer would choose among the iterations' policies mostly by luck.
    layers_at_once: int = 32  # So many layers share one job, and a checkpoint may be taken after each job.


DEFAULTS = Defaults()


@dataclass(frozen=True)
class Spanners:
    """One iteration's spanners for all layers, as the members of one controller."""

    controller: WindowController
    layer: Ints  # [members]. The layer whose spanner each member belongs to.

    def weights(self, layer: int) -> Floats:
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
    samples: list[Sample] = field(default_factory=list)  # The layers so far of the iteration under way.
    sink_reward: float = 0.0  # The lowest mean reward seen. If the sink paid more, the planner would head for it.

    def __post_init__(self) -> None:
        self._used = 0  # The number of iterations whose spanners the iteration under way samples from.

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method_for(shape) == "paper"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Paper:
        min_count, iterations = settings.min_count or DEFAULTS.min_count, Paper.iterations(settings)
        episodes = _layer_episodes(shape, settings)
        filled = math.log(max(episodes / (DEFAULTS.fill * min_count * shape.actions), 1), max(shape.symbols, 2))
        window = settings.window or min(max(int(filled), 1), sweep.longest_window(shape))
        sweep.require_room(shape, window, episodes, iterations * shape.horizon * shape.observations, iterations)
        return Paper(shape, WindowOptions.of(settings), min(window, shape.horizon), episodes, min_count)

    @staticmethod
    def iterations(settings: Settings) -> int:
        """Return the paper's K."""
        return settings.iterations or DEFAULTS.iterations

    @staticmethod
    def comparison_episodes(shape: Shape, settings: Settings) -> int:
        """Return the episodes that each candidate plays. With an alpha, that is Algorithm 3's count.

        As in the paper, the count is meant for rewards that are scaled to [0, 1].
        """
        if settings.alpha is None:
            return min(max(_layer_episodes(shape, settings), DEFAULTS.min_comparison_episodes), LONGEST_RACE)
        reach = (shape.horizon + 1) / settings.alpha
        return math.ceil(min(max(100 * reach**2 * math.log(Paper.iterations(settings) / settings.beta), 2), 2**62))

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(growth=1, patience=1)  # It never rests, since its runs have a fixed number of iterations.

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Algorithms 1 and 2."""
        self._used = len(self.spanners)
        while (first := len(self.samples)) < self.shape.horizon:
            layers = range(first, min(first + DEFAULTS.layers_at_once, self.shape.horizon))
            covers = {t: self._mixture(t) for t in layers}
            fresh = sweep.sample_layers(sampler, covers, self.episodes * len(covers), self.window, turn.iteration)()
            means = np.concatenate([sample.mean_rewards() for sample in fresh])
            self.sink_reward = float(means.min(initial=self.sink_reward))
            self.samples += fresh
            yield len(self.samples) / self.shape.horizon
        if self.options.spanner and turn.iteration != turn.iterations:
            with sampler.phase("spanner"):
                self._span(sampler)

    def _mixture(self, layer: int) -> list[Behaviour]:
        """Algorithm 3's outer mixture, over the iterations so far. The paper's arbitrary first policy is uniform."""
        spanners = self.spanners if layer > self.window else []
        share = 1 / (1 + len(spanners))
        arbitrary = uniform_play(self.shape, share)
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
        mdp, size = self._model().mdp, DEFAULTS.layers_at_once
        groups = [layers[i : i + size] for i in range(0, len(layers), size)]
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
        """Return none, since the published algorithm runs alone."""
        return []


def _spanners(mdp: Mdp, samples: dict[int, Sample], shape: Shape, deadline: float) -> list[NDArray[np.uint16]]:
    """Return the action tables [members, nodes] of the spanner of each of these steps."""
    members = []
    for step, sample in samples.items():
        check_time(deadline)
        members.append(sweep.layer_spanner(mdp, sample, step, shape).actions)
    return members


def _layer_episodes(shape: Shape, settings: Settings) -> int:
    """Return the paper's N0."""
    steps = sweep.sweep_steps(shape)
    episodes_by_cost = DEFAULTS.sweep_cost / shape.step_cost / steps
    episodes = int(min(max(episodes_by_cost, DEFAULTS.min_episodes / shape.step_cost**0.5), DEFAULTS.max_episodes))
    if settings.max_steps:  # Half the steps are left for comparing and evaluating.
        episodes = min(episodes, max(settings.max_steps // (2 * Paper.iterations(settings) * steps), SMALLEST_BATCH))
    return settings.episodes or episodes
