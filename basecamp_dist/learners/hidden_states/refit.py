"""The hidden-state learner: in each round it samples, fits a better model, and plans on that model's beliefs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.learners.hidden_states.explorers import goal_seeker, novelty_seeker
from basecamp_dist.learners.hidden_states.fit import Fit
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.parts import plan_on_parts
from basecamp_dist.planning.point_based import plan
from workers.playing import Controller
from workers.policies.belief import BeliefController
from workers.policies.parts import Encoding
from workers.policies.window import WindowController
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Reading
from workers.reducers.em.reducers import Scales, Survey
from workers.reducers.em.search import SMALL
from workers.shape import Shape
from workers.work import WorkItem

SEEDS = 2**15  # of a random policy's draws


@dataclass
class HmmLearner:
    name: ClassVar[str] = "refit"

    reads_parts: bool = False  # its states emit the parts themselves, in place of the alphabet's symbols
    encoding: Encoding | None = None  # of those, from the first round on
    rounds: int = 0
    levels: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))  # the rewards that the bins stand for
    origin: float = 0.0  # a typical reward. The counts hold rewards less this, since single precision would blur them
    counts: Counts | None = None  # the best model by held-out likelihood
    latest: Controller | None = None  # of its policies
    best: Controller | None = None  # of all its policies
    # [actions, states], of the last of its policies to win a race; the rest of that model is in the policy
    winning_rewards: NDArray[np.float64] | None = None
    exploring: bool = False  # no policy of any kind clearly beats random play

    def __post_init__(self) -> None:
        # Of the turn under way:
        self._planned: list[tuple[Candidate, Model]] = []  # the chosen model's first
        self._notes: dict[str, Any] = {}
        self._improved = False

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.refit and settings.method_for(shape) == "pooled"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> HmmLearner:
        return HmmLearner(budget.reads_parts(shape))

    def pace(self, sampler: Sampler) -> Pace:
        """On a slow simulator it leaves the first samples to quicker learners. Parts tell more than symbols do."""
        warm_up = (2e4 if self.reads_parts else 3e5) * sampler.shape.slow
        return Pace(growth=1.56, patience=8 if self._large else 2, warm_up=warm_up)

    @property
    def _large(self) -> bool:
        return bool(self.counts and self.counts.states > SMALL)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        self._planned, self._improved = [], False
        if budget.most_states(sampler.shape, 1) < 2:
            self._notes = {"skipped": "there are too many actions and observations"}
        elif sampler.length < budget.SHORTEST and not self.reads_parts:
            self._notes = {"skipped": "a window holds a whole episode"}
        else:
            with sampler.phase("refit"), ExitStack() as held:
                self._round(sampler, cover.mixture(self.name, sampler), turn.budget, held)
        self.rounds += 1

    def _round(self, sampler: Sampler, mixture: list[Behaviour], scale: float, held: ExitStack) -> None:
        shape, number, stop = sampler.shape, self.rounds, budget.stop(sampler.shape)
        mixture = [replace(each, stop=stop, parts=self.reads_parts) for each in mixture]
        size = budget.Round.of(sampler, mixture, self.counts, scale)
        training = sampler.items(mixture, size.searched, "refit", number, count=2 * sampler.width)
        held_out = sampler.items(mixture, size.held_out, "refit-held", number, count=2 * sampler.width)
        held.callback(sampler.release, [*training, *held_out])
        findings = sampler.reduce([*training, *held_out], Survey(shape, stop), hold=True).result()
        levels, fixed_length = budget.levels(shape, self.levels, findings.rewards), not sampler.spent.ends_early
        if len(levels) == 1 and (fixed_length or not levels[0]):  # every policy looks the same so far
            self._notes = {"skipped": "no reward to plan for"}
            return

        old, origin = self.counts, self.origin if self.counts else float(np.median(levels))
        if self.reads_parts and shape.sees_rewards:  # the reward is a part, and must not count twice
            levels = np.array([origin])
        if old and not np.array_equal(levels, self.levels):
            old = replace(old, payoffs=np.zeros((*old.sights.shape[:2], len(levels), old.states), np.float32))
        encoding = self.encoding or (_encoding(sampler, training) if self.reads_parts else None)
        reading = Reading.of(shape, stop, levels, origin, encoding)
        ranking = Fit(sampler, training, held_out, reading, findings.seen, size, number).ranking(old)
        jobs, models, terms = [], [], (sampler.seed("refit-plan", number), sampler.deadline, fixed_length)
        for counts in (ranking.counts, *ranking.rivals):
            models.append(model := Model.of(counts, reading.modelled, origin))
            planner = partial(plan_on_parts, model, counts.moments, encoding) if encoding else partial(plan, model)
            jobs.append(sampler.call(partial(planner, *terms)))
        self._planned = [(job.result(), model) for job, model in zip(jobs, models, strict=True)]

        self.levels, self.origin, self.encoding = levels, origin, encoding
        self.counts, self.latest = ranking.counts, self._planned[0][0].controller
        self._improved, self._notes = ranking.improved, ranking.notes

    def candidates(self) -> list[Candidate]:
        return [candidate for candidate, _ in self._planned]

    def fitted_model(self, shape: Shape, winner: Controller | None) -> Model | None:
        """The model behind the run's winner, if that is one of its policies, or else the best by held-out likelihood.

        There is none where the states emit parts, since a table of observations cannot hold those.
        """
        if self.reads_parts:
            return None
        if isinstance(winner, BeliefController) and self.winning_rewards is not None:
            return Model(shape, winner.start, winner.transition, winner.emission, self.winning_rewards)
        return Model.of(self.counts, shape, self.origin) if self.counts else None

    def review(self, outcome: Outcome) -> Review:
        for trial, (_, model) in zip(outcome.trials, self._planned, strict=True):
            if trial.won:
                self.winning_rewards = model.reward
        self.best = outcome.best.candidate.controller if outcome.best else None
        self.exploring = not outcome.gain
        return Review(
            {"refit": {"round": self.rounds, **self._notes}}, Progress.IMPROVING if self._improved else Progress.STALLED
        )

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Uniform play, explorers of the model, and the policies whose mistakes the next model has to explain."""
        # Only uniform play links a clue to a reward while no policy knows to. That matters most while models are small.
        mixture = [Behaviour(WindowController.constant(sampler.shape), 0.1 if self._large else 0.6, uniform_from=0)]
        if self.counts and not self.reads_parts:
            rng, seeds = np.random.default_rng(sampler.seed("refit-goals", self.rounds)), np.full(SEEDS, 1 / SEEDS)
            seekers = [(novelty_seeker(self.counts, sampler.shape), 0.7)]
            seekers.append((goal_seeker(self.counts, sampler.shape, rng), 3.0 if self.exploring else 0.35))
            mixture += [Behaviour(policy, share, seeds, burst_rate=0.05) for policy, share in seekers]
        own = filter(None, [self.best, self.latest])
        return mixture + [Behaviour(policy, 0.35, burst_rate=0.1, burst_length=2) for policy in own]


def _encoding(sampler: Sampler, held: list[WorkItem]) -> Encoding:
    scales = sampler.reduce(held, Scales(sampler.shape), hold=True).result()
    spread, gaps = np.sqrt(scales.scatter / np.maximum(scales.count, 1)), np.flatnonzero(scales.has_gaps)
    return Encoding(Encoding.sizes_of(sampler.shape), scales.mean, np.where(spread > 0, spread, 1), gaps)
