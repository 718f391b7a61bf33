"""Copies the user's rule into a policy that can be saved, from which the other learners then start.

A network learns by behaviour cloning, which maximises the likelihood of the rule's actions. Its small errors lead to
states that the rule never meets, so later batches are played by the two in turns, as in DAgger (Ross, Gordon and
Bagnell, 2011). Where observations and actions can be listed, a finite-state controller is fitted as well. It can match
a simple rule exactly.

A rule that is a saved policy for the same spaces needs no copy, and is raced as it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.network.designs import first_trainees, gaps_in, suits_network
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, with_exploration
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.policy_graph import MAX_SYMBOLS, Graph, completed, imitations, played
from basecamp_dist.planning.state_merging import merged_graphs
from workers.arrays import Flags, Ints
from workers.playing import Controller
from workers.policies.network import NetworkController
from workers.policies.wrappers import Relay
from workers.reducers.episodes import EpisodeReader
from workers.reducers.network.cloning import Cloning
from workers.reducers.network.trainee import Trainee
from workers.reducers.network.training import Training
from workers.reducers.steps import StepReader, Steps
from workers.shape import Shape


@dataclass(frozen=True)
class Defaults:
    # The rule's steps are the least of these three.
    max_steps: float = 20_000
    max_share: float = 0.1  # Of --max-steps.
    max_seconds: float = 10  # At the cost of --step-seconds.
    max_floats: float = 2e7  # Fewer are played if their features would be more than this.
    student_shares: tuple[float, ...] = (0, 0.3, 0.5)  # Of the steps of each batch, those that the network decides.
    updates: int = 600  # After each batch.
    max_update_cost: float = (
        1e6  # A larger network has smaller minibatches. This caps its `step_cost` times their steps.
    )
    minibatch_steps: int = 256
    rate: float = 5e-3
    entropy: float = 0.02  # It leaves the copy a little doubt, with which training can later explore.
    max_nodes: int = 50  # Of a finite-state controller.


DEFAULTS = Defaults()


@dataclass
class Imitation:
    name: ClassVar[str] = "imitation"

    by_network: bool
    given: Candidate | None = None  # The rule itself, if it can be the run's policy.
    best: Controller | None = None  # The best of its policies.

    def __post_init__(self) -> None:
        self._copies: list[Candidate] = []  # Of the turn under way.

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.rule is not None and settings.method != "paper"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Imitation:
        return Imitation(suits_network(shape, settings))

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(growth=1, patience=1, single_turn=True, teaches=True)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        teacher = self.given.controller if self.given else sampler.rule
        assert teacher is not None
        steps = min(DEFAULTS.max_steps, DEFAULTS.max_share * (sampler.run_steps - sampler.steps_before))
        steps = min(steps, DEFAULTS.max_seconds / max(sampler.step_seconds, 1e-9))
        shape, self._copies = sampler.shape, []
        is_listed = not shape.menu_is_partial and shape.observations <= MAX_SYMBOLS
        by_graph = is_listed and not (self.given or (self.by_network and shape.learned_alphabet))
        with sampler.phase("imitation"):
            if self.by_network and not isinstance(teacher, NetworkController):
                # A graph needs the teacher's own episodes, and all of them for its rare situations.
                self._copies, recorded = _networks(
                    sampler, teacher, steps, (0,) if by_graph else DEFAULTS.student_shares
                )
                episodes = np.split(recorded.symbol, recorded.starts[1:])
            elif by_graph:
                items = sampler.items([Behaviour(teacher)], _episodes(sampler, steps), "imitation")
                episodes = [each.symbols for each in sampler.reduce(items, EpisodeReader(shape)).result()]
            if by_graph:
                graph = sampler.call(partial(_simplest_graph, episodes, shape)).result()
                self._copies.insert(0, Candidate(played(graph, shape), None, len(graph.actions)))

    def candidates(self) -> list[Candidate]:
        return [replace(each, from_rule=True) for each in (self.given, *self._copies) if each]

    def review(self, outcome: Outcome) -> Review:
        self.best = outcome.best.candidate.controller if outcome.best else None
        return Review({self.name: {"copies": len(self._copies)}})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Return the rule with exploration. Where Python would slow the simulator down, its copy stands in for it."""
        explorer = sampler.rule if sampler.rule and sampler.shape.slow else self.best
        # Learners that count symbols would be misled by actions that have no index.
        has_parts = isinstance(explorer, NetworkController) and sampler.shape.action_size
        return [with_exploration(explorer)] if explorer and not (has_parts or sampler.shape.menu_is_partial) else []


def _simplest_graph(episodes: Sequence[Ints], shape: Shape) -> Graph:
    """Of the graphs that agree best with the episodes, the smallest is the likeliest to be right in others too."""
    graphs = [*imitations(episodes, shape, DEFAULTS.max_nodes), *merged_graphs(episodes, shape)]
    small = (each for each in graphs if len(each.actions) <= DEFAULTS.max_nodes)
    return completed(max(small, key=lambda each: (round(each.agreement, 6), -len(each.actions))))


def _networks(
    sampler: Sampler, teacher: Controller, steps: float, shares: Sequence[float]
) -> tuple[list[Candidate], Steps]:
    """Clone the teacher into a network for each way of grouping the parts. The first is the one that takes turns.

    There is a batch for each of the student's `shares` of the steps. Their episodes are returned too.
    """
    shape, rng = sampler.shape, np.random.default_rng(sampler.seed("imitation-turns"))
    batches, taught, students = list[Steps](), list[Flags](), list[Trainee]()
    steps = min(steps, DEFAULTS.max_floats / (16 * shape.row_size))  # Each column gives about so many features.
    for number, share in enumerate(shares):
        episodes = _episodes(sampler, steps / len(shares))
        turns = rng.random(shape.horizon) >= share
        player = Relay(teacher, _greedy(students[0]), turns) if students else teacher
        items = sampler.items([Behaviour(player, parts=True)], episodes, "imitation", number)
        batches.append(batch := sampler.reduce(items, StepReader(shape)).result())
        taught.append(turns[batch.step[batch.acting]])
        if not students:
            designs = first_trainees(sampler, gaps_in(batch, shape), None, (shape.horizon,), codes=sampler.kept is None)
            students = [each for each in designs if not each.policy.cubic]
        clonings = [_cloning(sampler, each, Steps.joined(batches), np.concatenate(taught)) for each in students]
        students = [job.result() for job in list(map(sampler.call, clonings))]
    return [Candidate(_greedy(each), None, each.policy.weights.size) for each in students], Steps.joined(batches)


def _cloning(sampler: Sampler, student: Trainee, recorded: Steps, taught: Flags) -> Cloning:
    size = min(DEFAULTS.minibatch_steps, DEFAULTS.max_update_cost / student.policy.step_cost)
    minibatches = max(round(len(taught) / size), 4)
    training = Training(
        sampler.shape,
        student,
        sampler.seed("imitation-order", len(taught)),
        rate=DEFAULTS.rate,
        entropy=DEFAULTS.entropy,
        epochs=1,
        minibatches=minibatches,
        fixed_length=False,
        episode_seeds=len(recorded.starts),
        imitate=True,
        taught=taught,
    )
    return Cloning(training, recorded, max(math.ceil(DEFAULTS.updates / minibatches), 8), sampler.deadline)


def _episodes(sampler: Sampler, steps: float) -> int:
    """A rule's episodes may last far longer than those of random play, so each is taken to reach the horizon."""
    return sampler.affordable(max(steps / sampler.shape.horizon, 2), least=1)


def _greedy(student: Trainee) -> NetworkController:
    return replace(student.policy, greedy=True)
