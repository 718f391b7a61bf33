"""Fits an action-conditioned hidden Markov model (HMM) by Baum-Welch, and plans on it by point-based value iteration.

Baum-Welch (Baum et al., 1970) is EM for an HMM. The E-step finds the expected number of times that each transition
and emission occurred, by the forward-backward algorithm, and the M-step normalises those counts:

    P(s' | s, a) = E[count(s, a, s')] / E[count(s, a)]
    P(o | a, s') = E[count(a, s', o)] / E[count(a, s')]

The counts are updated on minibatches, and the number of states is found by splitting and merging them. Point-based
value iteration (PBVI; Pineau, Gordon and Thrun, 2003) then gives a policy on the model's beliefs. Each turn is one
round of sampling, fitting and planning. Users know this learner as the refit.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.hidden_states import budget, data
from basecamp_dist.learners.hidden_states.defaults import DEFAULTS
from basecamp_dist.learners.hidden_states.explorers import goal_seeker, novelty_seeker
from basecamp_dist.learners.hidden_states.fit import Fit
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, uniform_play, with_exploration
from basecamp_dist.loop.learner import Metrics, Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.parts import plan_on_parts
from basecamp_dist.planning.point_based import plan
from workers.arrays import Floats
from workers.playing import Controller
from workers.policies.belief import BeliefController
from workers.policies.parts import Encoding
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Reading
from workers.reducers.em.reducers import Scales, Survey
from workers.reducers.em.search import SMALL_MODEL_STATES
from workers.shape import Shape

EXPLORER_SEEDS = 2**15  # A stochastic explorer has this many members, and an episode's member seeds its draws.


@dataclass
class HmmLearner:
    name: ClassVar[str] = "refit"

    reads_parts: bool = False  # The emissions are factored: states emit the observation's parts, and not its symbol.
    encoding: Encoding | None = None  # How those parts are scaled. The first round fixes it.
    rounds: int = 0
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # The rewards that the reward bins stand for.
    origin: float = 0.0  # A typical reward. It is subtracted from all, or single precision would blur them.
    counts: Counts | None = None  # The current model, as its expected counts.
    latest: Controller | None = None  # The policy that was planned on the current model.
    best: Controller | None = None  # The best of all its policies.
    # The mean rewards [actions, states] of the last of its models to win a race. The policy holds the model's rest.
    winning_rewards: Floats | None = None
    seeking_rewards: bool = False  # No policy of any learner clearly beats random play.

    def __post_init__(self) -> None:
        # These belong to the turn under way, and are not stored.
        self._planned: list[tuple[Candidate, Model]] = []  # The chosen model comes first.
        self._metrics: Metrics = {}
        self._improved = False

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        """Like the pooled windows, it has one model for all steps of an episode."""
        return settings.refit and settings.method_for(shape) == "pooled"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> HmmLearner:
        return HmmLearner(budget.reads_parts(shape))

    def pace(self, sampler: Sampler) -> Pace:
        patience = DEFAULTS.patience_large if self._large else DEFAULTS.patience_small
        if data.can_replay(sampler):
            first = DEFAULTS.kept_warm_up_episodes * sampler.length
            return Pace(
                1,
                DEFAULTS.kept_patience,
                first,
                race_share=DEFAULTS.kept_race_share,
                weight=DEFAULTS.kept_weight,
                reuses_steps=True,
            )
        is_early = self.reads_parts and not sampler.shape.menu_is_partial
        warm_up = DEFAULTS.early_warm_up if is_early else DEFAULTS.warm_up
        return Pace(DEFAULTS.growth, patience, warm_up if sampler.shape.slow else 0)

    @property
    def _large(self) -> bool:
        return bool(self.counts and self.counts.states > SMALL_MODEL_STATES)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        self._planned, self._improved = [], False
        if budget.most_states(sampler.shape, bins=1) < 2:
            self._metrics = {"skipped": "there are too many actions and observations"}
        elif sampler.length < DEFAULTS.min_episode_steps and not self.reads_parts:
            self._metrics = {"skipped": "a window holds a whole episode"}
        else:
            with sampler.phase("refit"), ExitStack() as cleanup:
                self._round(sampler, cover.mixture(self.name, sampler), turn.budget, cleanup)
        self.rounds += 1

    def _round(self, sampler: Sampler, mixture: list[Behaviour], scale: float, cleanup: ExitStack) -> None:
        """Sample, fit and plan. The fields change only at the end, so a round that is cut short leaves no trace."""
        shape, number, stop = sampler.shape, self.rounds, budget.stop(sampler.shape)
        if data.can_replay(sampler):
            size = budget.Round.for_kept(self.reads_parts)
            if not (episodes := data.replayed(sampler, mixture, self.reads_parts, number)):
                self._metrics = {"skipped": "too few episodes have been kept"}
                return
        else:
            mixture = [replace(each, stop=stop, parts=self.reads_parts) for each in mixture]
            size = budget.Round.of(sampler, mixture, self.counts, scale)
            episodes = data.fresh(sampler, mixture, size, number, cleanup)
        survey = episodes.whole.reduce(Survey(shape, stop)).result()
        levels, fixed_length = budget.levels(shape, self.levels, survey.rewards), not sampler.spent.ends_early
        if len(levels) == 1 and (fixed_length or not levels[0]):  # Every policy has had the same return so far.
            self._metrics = {"skipped": "no reward to plan for"}
            return

        old, origin = self.counts, self.origin if self.counts else float(np.median(levels))
        if self.reads_parts and shape.sees_rewards:  # The reward is one of the parts, and must not count twice.
            levels = np.array([origin])
        if old and not np.array_equal(levels, self.levels):  # The counts of the old reward bins no longer apply.
            old = replace(
                old, reward_counts=np.zeros((*old.observation_counts.shape[:2], len(levels), old.states), np.float32)
            )
        encoding = self.encoding or (_encoding(shape, episodes) if self.reads_parts else None)
        reading = Reading.of(shape, stop, levels, origin, encoding)
        ranking = Fit(sampler, episodes, reading, survey.seen, size, number).ranking(old)

        jobs, models, seed = [], [], sampler.seed("refit-plan", number)
        for counts in (ranking.chosen, *ranking.runners_up):
            models.append(model := Model.of(counts, reading.modelled, origin))
            planner = partial(plan_on_parts, model, counts.moments, encoding) if encoding else partial(plan, model)
            jobs.append(sampler.call(partial(planner, seed, sampler.deadline, fixed_length)))
        candidates = [job.result() for job in jobs]
        if data.can_replay(sampler):  # Each round knows all that the last did, and the races are short.
            candidates[0] = replace(candidates[0], line="hidden states of the kept episodes")

        self.levels, self.origin, self.encoding = levels, origin, encoding
        self.counts, self.latest = ranking.chosen, candidates[0].controller
        self._planned = list(zip(candidates, models, strict=True))
        self._improved, self._metrics = ranking.improved, ranking.metrics

    def candidates(self) -> list[Candidate]:
        return [candidate for candidate, _ in self._planned]

    def fitted_model(self, shape: Shape, winner: Controller | None) -> Model | None:
        """Return the model behind the run's winner if that is one of its policies, and otherwise the current model.

        Returns None for factored emissions, since a table of observations cannot hold them.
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
        self.seeking_rewards = not outcome.gain
        progress = Progress.IMPROVING if self._improved else Progress.STALLED
        return Review({self.name: {"round": self.rounds, **self._metrics}}, progress)

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Return uniform play, explorers of the model, and the policies whose mistakes the next model must explain."""
        shape = sampler.shape
        mixture = [uniform_play(shape, DEFAULTS.uniform_share_large if self._large else DEFAULTS.uniform_share_small)]
        if self.counts and not self.reads_parts:
            rng = np.random.default_rng(sampler.seed("refit-goals", self.rounds))
            goal_share = DEFAULTS.goal_share_without_gain if self.seeking_rewards else DEFAULTS.goal_share
            members, epsilon = np.full(EXPLORER_SEEDS, 1 / EXPLORER_SEEDS), DEFAULTS.explorer_epsilon
            mixture += [
                Behaviour(novelty_seeker(self.counts, shape), DEFAULTS.novelty_share, members, burst_rate=epsilon),
                Behaviour(goal_seeker(self.counts, shape, rng), goal_share, members, burst_rate=epsilon),
            ]
        return mixture + [with_exploration(own, DEFAULTS.policy_share) for own in (self.best, self.latest) if own]


def _encoding(shape: Shape, episodes: data.Data) -> Encoding:
    """Return the encoding that standardises each part, by its mean and standard deviation in training."""
    scales = episodes.training.reduce(Scales(shape)).result()
    spread, gaps = np.sqrt(scales.scatter / np.maximum(scales.count, 1)), np.flatnonzero(scales.has_gaps)
    return Encoding(Encoding.sizes_of(shape), scales.mean, np.where(spread > 0, spread, 1), gaps)
