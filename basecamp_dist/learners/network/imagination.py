"""Trains a network policy inside a learned model of the simulator, where real steps are dear.

Each turn fits a *world model* to all the kept episodes, whoever played them, and trains the policy on short rollouts in
it. The model is fitted afresh every time, while the policy goes on from the last turn. Real episodes serve only as the
model's data and as the judge: the policy is raced like any other, and what the model promises is never believed.

The first turns try several designs of the network side by side, each in a model of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.network.designs import adopted, first_trainees, gaps_in, mean_policy, suits_network
from basecamp_dist.learners.network.units import alike_units
from basecamp_dist.loop import kept
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Metrics, Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, OutOfSteps, Sampler
from basecamp_dist.loop.selection import TINY_RACE, shortest_race
from basecamp_dist.loop.settings import Settings
from workers.policies.uniform import UniformController
from workers.reducers.network.trainee import Trainee
from workers.reducers.network.training import Training
from workers.reducers.steps import Steps
from workers.reducers.world.fitting import Fitted, Fitting, batch_size
from workers.reducers.world.practice import ROLLOUT_STEPS, TWINS, Practice
from workers.shape import Shape
from workers.work import Job


@dataclass(frozen=True)
class Defaults:
    max_unshared_parts: int = 256  # A model of more readings than this needs them to fall into alike units.
    reach: float = 33
    design_turns: int = 2  # After this many turns, each turn drops the design that did worst in its race.

    # Real steps.
    first_steps: float = 1500  # Random play makes up this many before the first fit.
    first_share: float = 0.06  # Of --max-steps, if that is less.

    # Computing. A turn's *effort* is the time that its real steps and its race take, in multiples of `effort_seconds`.
    effort_seconds: float = 6
    min_effort: float = 1
    max_effort: float = 4
    updates: float = 1200  # Of a fit, for each unit of effort.
    rounds: float = 40  # Of training in the model, for each unit of effort.
    round_steps: float = 3000
    # A larger network gets fewer updates and smaller rounds. These cap its `step_cost` times their steps.
    max_update_cost: float = 1e6
    max_round_cost: float = 8e6
    max_floats: float = 3e7  # A fit gets only as many episodes as have this many features, which bounds its memory.

    # Each turn fits with a lasso that is this many times weaker than the last turn's choice, and one as much stronger.
    sparsity_factor: float = 2
    sparsities: tuple[float, float] = (0.15, 3)  # The choice stays within these.
    first_sparsity: float = 0.9

    epochs: int = 2
    minibatches: int = 4
    rate: float = 3e-3  # It falls with the square root of the age.
    # The entropy bonus falls with the square of the age. It begins high, or the first, poor models settle the policy.
    entropy: float = 0.4
    turns_per_age: float = 3  # The age follows the turns and not the rounds, since only real steps add knowledge.

    weight: float = 8
    race_share: float = 0.3
    patience: int = 6
    young_turns: int = 8  # The races of these first turns are too short to show that it has stalled.


DEFAULTS = Defaults()


@dataclass
class Imagination:
    name: ClassVar[str] = "world_model"

    members: list[Trainee] = field(default_factory=list)  # One for each design. The leader is first.
    sparsities: list[float] = field(default_factory=list)  # For each, the lasso that its last model was fitted with.
    turns: int = 0

    def __post_init__(self) -> None:
        self._metrics: Metrics = {}  # Of the turn under way.

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        is_small = len(shape.parts) <= DEFAULTS.max_unshared_parts or alike_units(shape) is not None
        return settings.keeps_episodes(shape) and suits_network(shape, settings) and is_small

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Imagination:
        return Imagination()

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(1, DEFAULTS.patience, race_share=DEFAULTS.race_share, weight=DEFAULTS.weight, reuses_steps=True)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        with sampler.phase("world_model"):
            if self.turns and sampler.steps_left < 2 * TINY_RACE * sampler.length:
                raise OutOfSteps  # No race could judge the new policy.
            self._play_first_steps(sampler)
            if not self.members:
                self._begin(sampler)
            for member in adopted(sampler, turn.lesson, DEFAULTS.reach):
                self.members, self.sparsities = [member, *self.members], [DEFAULTS.first_sparsity, *self.sparsities]
            steps = kept.batch_steps(sampler)
            effort = 2 * steps * sampler.step_seconds / DEFAULTS.effort_seconds
            effort = min(max(effort, DEFAULTS.min_effort), DEFAULTS.max_effort)
            data = [self._data(sampler, member) for member in self.members]
            fits = [self._fits(sampler, number, each, effort) for number, each in enumerate(data)]
            practices, fitted = [], []
            for number, jobs in enumerate(fits):
                sparsity, best = max(((each, job.result()) for each, job in jobs), key=lambda pair: pair[1].likelihood)
                practices.append(self._practice(sampler, number, data[number], best, effort))
                fitted.append((sparsity, best.likelihood))
            # These episodes are played during the practice, so only the next turn learns from them. Steps that no later
            # fit and race could follow would be wasted.
            spare = sampler.steps_left - 3 * shortest_race(sampler) * sampler.length
            if self.turns:
                kept.play(sampler, [Behaviour(self.members[0].policy)], min(steps, spare), "world", "own", self.turns)
            members = [job.result() for job in practices]
        self.members, self.sparsities, self.turns = members, [each for each, _ in fitted], self.turns + 1
        likelihood = fitted[0][1] if math.isfinite(fitted[0][1]) else None
        self._metrics = {"turns": self.turns, "fitted_steps": len(data[0].acting), "likelihood": likelihood}

    def _play_first_steps(self, sampler: Sampler) -> None:
        wanted = min(DEFAULTS.first_steps, DEFAULTS.first_share * sampler.run_steps)
        wanted -= sum(len(each.step) for each in sampler.kept or [])
        wanted = wanted if sampler.kept else max(wanted, sampler.length)
        kept.play(sampler, [Behaviour(UniformController())], wanted, "world", "first", self.turns)
        if not sampler.kept:
            raise OutOfSteps

    def _begin(self, sampler: Sampler) -> None:
        gaps = gaps_in(Steps.joined(sampler.kept or []), sampler.shape)
        # Flags for the values of large categories would let a model of few episodes learn them by heart.
        self.members = first_trainees(sampler, gaps, None, (DEFAULTS.reach,), codes=False)
        self.sparsities = [DEFAULTS.first_sparsity] * len(self.members)

    def _data(self, sampler: Sampler, member: Trainee) -> Steps:
        inputs, rng = member.policy.inputs, np.random.default_rng(sampler.seed("world-data", self.turns))
        return kept.drawn(sampler.kept or [], sampler.shape, DEFAULTS.max_floats / inputs.units / inputs.features, rng)

    def _fits(self, sampler: Sampler, number: int, data: Steps, effort: float) -> list[tuple[float, Job[Fitted]]]:
        """Start a member's fits, and return each with the strength of its lasso."""
        policy, factor = self.members[number].policy, DEFAULTS.sparsity_factor
        share = min(DEFAULTS.max_update_cost / (policy.step_cost * batch_size(policy.inputs.units)), 1)
        updates, seed = math.ceil(DEFAULTS.updates * effort * share), sampler.seed("world-fit", self.turns)
        tried = np.clip(self.sparsities[number] * np.array([1 / factor, factor]), *DEFAULTS.sparsities).tolist()
        fitting = Fitting(sampler.shape, policy.inputs, policy.hidden, data, 0, updates, seed, sampler.deadline)
        return [(each, sampler.call(replace(fitting, sparsity=each))) for each in tried]

    def _practice(self, sampler: Sampler, number: int, data: Steps, fitted: Fitted, effort: float) -> Job[Trainee]:
        member, age = self.members[number], 1 + self.turns / DEFAULTS.turns_per_age
        age += member.maturity
        steps = min(DEFAULTS.round_steps, DEFAULTS.max_round_cost / member.policy.step_cost)
        training = Training(
            sampler.shape,
            member,
            sampler.seed("world-practice", self.turns, number),
            rate=DEFAULTS.rate / math.sqrt(age),
            entropy=DEFAULTS.entropy / age**2,
            epochs=DEFAULTS.epochs,
            minibatches=DEFAULTS.minibatches,
            fixed_length=not sampler.spent.ends_early,
            episode_seeds=math.ceil(steps / TWINS / min(ROLLOUT_STEPS, sampler.length)),
        )
        rounds = round(DEFAULTS.rounds * effort) if math.isfinite(fitted.likelihood) else 0
        return sampler.call(Practice(training, fitted.model, data, rounds, sampler.deadline))

    def candidates(self) -> list[Candidate]:
        """Each member's likeliest actions, and then the leader as it draws them."""
        forms = [(member, True) for member in self.members] + [(member, False) for member in self.members[:1]]
        return [_candidate(member, greedy) for member, greedy in forms] if self.turns else []

    def review(self, outcome: Outcome) -> Review:
        order = sorted(range(len(self.members)), key=lambda number: -outcome.trials[number].value)
        order = order[: max(len(order) - (self.turns >= DEFAULTS.design_turns), 1)]
        self.members, self.sparsities = [self.members[i] for i in order], [self.sparsities[i] for i in order]
        leader = self.members[0].policy
        metrics = self._metrics | {"sparsity": self.sparsities[0], "units": leader.inputs.units, "cubic": leader.cubic}
        return Review(
            {self.name: metrics}, Progress.IMPROVING if self.turns < DEFAULTS.young_turns else Progress.STALLED
        )

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return []


def _candidate(member: Trainee, greedy: bool) -> Candidate:
    policy = replace(mean_policy(member), greedy=greedy)
    design = f"{policy.inputs.units} units, {'cubic' if policy.cubic else 'linear'}{', taught' * bool(member.maturity)}"
    line = f"{'greedy' if greedy else 'drawing'} network of the world model, {design}"
    return Candidate(policy, None, policy.weights.size, line)
