"""What follows learning: the final evaluation, a sample of episodes for the report, and the parts' importance."""

from __future__ import annotations

import math
import time
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate
from basecamp_dist.loop.evaluation import Measured, Request, combined, default_episodes, measure
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.doubts import worse_than
from basecamp_dist.run.importance import Importance, measure_importance, parts_that_matter
from basecamp_dist.run.sample import record_sample, summary_of
from basecamp_dist.run.step_limit import StepLimit
from basecamp_dist.run.time_limit import FINAL_SHARE
from storage.errors import RunError
from workers.failures.guard import Guard
from workers.pools.inline_pool import InlinePool
from workers.reducers.episodes import Episode
from workers.reducers.steps import Steps
from workers.scores import Tails
from workers.work import OutOfTime

SAMPLE_SHARE = 0.15  # The episodes for the report may take this share of the final evaluation's time.
MIN_EPISODES = 200  # A final evaluation asks for at least this many episodes.


class Findings(NamedTuple):
    best: Candidate
    earned: Measured
    importance: list[Importance]
    sample: dict[str, Any]  # The contents of sample.json, or empty.


@dataclass
class FinalEvaluation:
    problem: Problem
    settings: Settings
    sampler: Sampler  # Its limit on steps includes those that are kept for the importance, and its deadline does not.
    guard: Guard
    importance_seconds: float
    location: str  # Of the run.

    def carry_out(self, best: Candidate, selection: Selection) -> Findings:
        """Measure the best policy on fresh episodes.

        If it turns out worse than random play, random play becomes the run's policy, except under `--method paper`.
        """
        sampler, random, raced, purpose = self.sampler, selection.random, selection.raced, "final"
        may_fall_back = self.settings.method != "paper"
        if may_fall_back and selection.is_behind_random:  # A time limit may allow only one measurement.
            best, raced, may_fall_back = RANDOM_PLAY, Tails(), False
        later = replace(sampler)
        sampler.max_steps -= StepLimit(self.settings).for_importance(self.problem)
        sample, for_random = self._sample(best), 0
        if may_fall_back and sampler.limited and not selection.gain:
            spare_episodes = sampler.steps_left / sampler.shape.horizon - 30
            for_random = int(min(max(spare_episodes / 3, 0), MIN_EPISODES) * sampler.shape.horizon)
        earned = self._measure(replace(sampler, max_steps=sampler.max_steps - for_random), best, raced)
        if may_fall_back and random and worse_than(earned.evaluation, random):
            # Random play may lead by luck, so it is judged on more episodes, and its value is theirs alone.
            with suppress(OutOfSteps, OutOfTime):
                again = self._evaluation(replace(sampler), RANDOM_PLAY, "final-random")
                selection.random = random = combined(random, again.evaluation)
                if worse_than(earned.evaluation, random):
                    best, earned, purpose = RANDOM_PLAY, again, "final-random"
                    sample = self._sample(RANDOM_PLAY)
        importance = []
        if isinstance(sample, Steps) and earned.listing:
            later.deadline = sampler.deadline + self.importance_seconds
            given = best.controller, self.problem.vocabulary, sample, earned.listing
            importance = measure_importance(later, *given, purpose)
        return Findings(best, earned, importance, summary_of(sample, sampler.shape, parts_that_matter(importance)))

    def _measure(self, sampler: Sampler, best: Candidate, raced: Tails) -> Measured:
        """Estimate the policy's value. If the pool plays no episode in time, this process plays two, in overtime."""
        with closing(InlinePool(self.problem.simulator)) as here:
            # Only a slow simulator can take long over two episodes. Another is waiting for its kernels to compile.
            deadline = max(self.guard.give_up_at, time.time() + 0.5) if sampler.shape.slow else math.inf
            if not sampler.pool.usage().workers:  # None has started in all the time that learning had.
                sampler = replace(sampler, pool=here)
            try:
                first_batch = replace(sampler, pool=here, deadline=deadline)
                return self._evaluation(sampler, best, "final", raced=raced, first_batch=first_batch)
            except OutOfTime:
                cause = sampler.pool.unanswered() or here.unanswered() or "The simulator is too slow for this limit."
        outcome = f"It is saved in {self.location}, and `basecamp evaluate` can measure it."
        if self.settings.extensions:
            outcome = f"Any earlier result in {self.location} stays."
        raise RunError(
            "the time limit was reached before two episodes could be played, so the policy has no measured value. "
            f"{outcome}\n{cause}"
        )

    def _evaluation(self, sampler: Sampler, best: Candidate, purpose: str, **more: Any) -> Measured:
        """On a slow simulator, it has FINAL_SHARE of the steps taken so far."""
        episodes = default_episodes(sampler, best.controller, sampler.rule)
        if sampler.shape.slow:
            episodes = max(int(FINAL_SHARE * sampler.spent.steps / sampler.length), MIN_EPISODES)
        request = Request(sampler.rule, self.settings.track)
        return measure(sampler, best.controller, episodes, purpose, request=request, **more)

    def _sample(self, best: Candidate) -> Steps | list[Episode] | None:
        """Record some episodes for the report, which must not run the user's code. It can play a table itself."""
        if self.problem.model is not None:
            return None
        deadline = time.time() + SAMPLE_SHARE * (self.sampler.deadline - time.time())
        return record_sample(replace(self.sampler, deadline=deadline), best.controller)
