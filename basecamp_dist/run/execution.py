"""Carry out a run: start the workers, drive the learning loop, evaluate the best policy and save the result."""

from __future__ import annotations

import math
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from basecamp_dist.learners.choice import choose_learners
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate
from basecamp_dist.loop.driver import Ending, State, drive
from basecamp_dist.loop.evaluation import Measured, combined, default_episodes, measure
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.loop.stopwatch import Stopwatch
from basecamp_dist.problems.gym.seeding import skip_ahead
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result
from basecamp_dist.run import sample
from basecamp_dist.run.checkpoints import Checkpoints
from basecamp_dist.run.cluster import IN_PROCESS, Placement, open_pool
from basecamp_dist.run.doubts import doubts, simulator_doubts, worse_than
from basecamp_dist.run.files import FITTED, SHARDS, RunFiles
from basecamp_dist.run.progress import Progress
from basecamp_dist.run.step_limit import StepLimit
from basecamp_dist.run.time_limit import FINAL_SHARE, TimeLimit
from storage.errors import RunError
from workers.background import Background
from workers.failures.guard import Guard
from workers.pools.inline_pool import InlinePool
from workers.scores import Tails
from workers.work import OutOfTime

SAMPLE_SHARE = 0.15  # The episodes for the report may take this share of the final evaluation's time.
MIN_EPISODES = 200  # A final evaluation asks for at least this many episodes.


@dataclass
class Run:
    files: RunFiles
    problem: Problem
    settings: Settings
    progress: Progress
    began: float  # When the command started, as a value of `time.time()`.
    guard: Guard

    def finish(self, placement: Placement) -> Result:
        """Run to the end, from the last checkpoint if there is one. The caller must have claimed the folder."""
        problem, settings, folder = self.problem, self.settings, self.files.folder
        shape = problem.simulator.shape
        checkpoints = Checkpoints(self.files, problem)
        fresh, reason = choose_learners(shape, settings)
        fresh.spent.steps = problem.vocabulary.get("sampled", 0)
        state = checkpoints.load() or fresh
        limit = TimeLimit(self.began - state.seconds, settings.time_limit or math.inf)
        steps = StepLimit(settings.max_steps)
        self.progress.begin(problem.name, shape, state, reason, folder.location)
        placement = self._placement(placement, limit)
        on_ray = placement.on_ray
        limit.impose(self.guard, on_ray, self.progress.compile_seconds)
        skip_ahead(problem, state.spent.steps)
        if on_ray:
            problem.simulator.close()  # The workers make their own, and this one may hold a licence or much memory.
        keep = folder.locate(SHARDS) if settings.keep_shards else None
        self.progress.waiting_for(lambda: "Ray to start")
        with open_pool(problem.simulator, placement.workers, placement.address, keep) as pool:

            def show(share: float) -> None:
                state.seconds = time.time() - limit.origin
                if state.history:
                    state.history[-1].setdefault("seconds", state.seconds)
                self.progress.update(state, share)

            def pause(share: float) -> None:
                """Show progress, move the deadline, and save a checkpoint if one is due."""
                show(share)
                needed = state.seconds * MIN_EPISODES * sampler.length / max(state.spent.steps, 1)
                sampler.deadline = limit.learn_until(on_ray, needed * shape.slow)
                with sampler.phase("checkpoint"):
                    checkpoints.save_if_due(state, pool.usage())

            self.progress.waiting_for(pool.activity)
            deadline = limit.learn_until(on_ray, math.inf if shape.slow else 0)
            sampler = Sampler(shape, pool, settings.seed, state.spent, steps.for_learning(problem), deadline)
            sampler.whole, sampler.drifts, sampler.phase = settings.keep_shards, problem.drifts, Stopwatch(state.phases)
            sampler.width, sampler.divisible = settings.width, problem.divisible
            sampler.run_steps = settings.max_steps or math.inf
            sampler.step_seconds = settings.step_seconds or 0.0
            sampler.kept = checkpoints.kept.batches if settings.keeps_episodes(shape) else None
            ending = drive(state, sampler, pause)
            sampler.kept = None  # Nothing may ever learn from the final evaluation.
            checkpoints.kept.save()
            show(0.0)  # An iteration that ends the run has no pause after it.
            with sampler.phase("evaluate"):
                checkpoints.publish(state, ending.best, pool.usage())
                self.progress.waiting_for(lambda: f"{pool.activity()}, in the final evaluation")
                # The evaluation gets its share even if learning was late in stopping, as far as the tolerance allows.
                share = limit.evaluate_until(on_ray) - sampler.deadline if settings.time_limit else math.inf
                late = min(time.time() + share, limit.evaluate_until(on_ray) + limit.tolerance / 3)
                sampler.max_steps, sampler.deadline = steps.counted(problem), max(limit.evaluate_until(on_ray), late)
                ending, earned = self._evaluate(state, sampler, ending, limit)
                self._save_fitted_model(state, ending.best, sampler.deadline + limit.tolerance / 6)
            usage, unanswered = pool.usage(), pool.unanswered()
            self.progress.waiting_for(lambda: "the workers to stop, and the run to be saved")
        state.seconds = time.time() - limit.origin
        checkpoints.publish(state, ending.best, usage)
        result = self._result(state, ending, earned, reason, unanswered)
        result.warnings.extend(checkpoints.warnings)
        self.files.save_result(result)
        folder.drop_checkpoints()
        return result

    def _placement(self, asked: Placement, limit: TimeLimit) -> Placement:
        """Return the placement that was asked for, unless the problem or a short time limit calls for this process."""
        if self.problem.one_copy:
            return IN_PROCESS
        if asked.on_ray and not asked.address and not limit.workers_pay(time.time(), self.problem.make_seconds):
            self.progress.say("the time limit is too short for workers to start, so this process does all the work")
            return IN_PROCESS
        return asked

    def _evaluate(self, state: State, sampler: Sampler, ending: Ending, limit: TimeLimit) -> tuple[Ending, Measured]:
        """Measure the best policy on fresh episodes, and save a sample of its behaviour for the report.

        If it turns out worse than random play, random play becomes the run's policy, except under `--method paper`.
        """
        random, max_steps, raced = state.selection.random, sampler.max_steps, state.selection.raced
        may_fall_back = self.settings.method != "paper"
        if may_fall_back and state.selection.is_behind_random:  # A time limit may allow only one measurement.
            ending, raced, may_fall_back = ending._replace(best=RANDOM_PLAY), Tails(), False
        behaviour = self._sample(sampler, ending.best)
        # Keep some steps for measuring random play again.
        if may_fall_back and sampler.limited and not state.selection.gain:
            spare_episodes = (max_steps - sampler.spent.steps) / sampler.shape.horizon - 30
            sampler.max_steps -= min(max(spare_episodes / 3, 0), MIN_EPISODES) * sampler.shape.horizon
        earned = self._measure(sampler, ending.best, raced, limit)
        sampler.max_steps = max_steps
        if may_fall_back and random and worse_than(earned.evaluation, random):
            # Random play may lead by luck, so it is judged on more episodes, and its reported value is theirs alone.
            with suppress(OutOfSteps, OutOfTime):
                again = measure(sampler, RANDOM_PLAY.controller, _final_episodes(sampler, RANDOM_PLAY), "final-random")
                state.selection.random = random = combined(random, again.evaluation)
                if worse_than(earned.evaluation, random):
                    ending, earned = ending._replace(best=RANDOM_PLAY), again
                    behaviour = self._sample(sampler, RANDOM_PLAY)
        if behaviour:
            self.files.write(sample.FILE, behaviour)
        return ending, earned

    def _measure(self, sampler: Sampler, best: Candidate, raced: Tails, limit: TimeLimit) -> Measured:
        """Estimate the policy's value. If the pool plays no episode in time, this process plays two, in overtime."""
        limit.impose(self.guard, False, self.progress.compile_seconds)
        with closing(InlinePool(self.problem.simulator)) as here:
            # Only a slow simulator can take long over two episodes. Another is waiting for its kernels to compile.
            deadline = max(self.guard.give_up_at, time.time() + 0.5) if sampler.shape.slow else math.inf
            if not sampler.pool.usage().workers:  # None has started in all the time that learning had.
                sampler = replace(sampler, pool=here)
            try:
                episodes, first_batch = _final_episodes(sampler, best), replace(sampler, pool=here, deadline=deadline)
                return measure(sampler, best.controller, episodes, "final", raced=raced, first_batch=first_batch)
            except OutOfTime:
                cause = sampler.pool.unanswered() or here.unanswered() or "The simulator is too slow for this limit."
        raise RunError(
            "the time limit was reached before two episodes could be played, so the policy has no measured value. "
            f"It is saved in {self.files.folder.location}, and `basecamp evaluate` can measure it.\n{cause}"
        )

    def _sample(self, sampler: Sampler, best: Candidate) -> dict[str, Any]:
        """Summarise some episodes for the report, which must not run the user's code.

        A tabular model needs no summary, since the report can play it itself.
        """
        if self.problem.model is not None:
            return {}
        deadline = time.time() + SAMPLE_SHARE * (sampler.deadline - time.time())
        return sample.record_sample(replace(sampler, deadline=deadline), best.controller)

    def _save_fitted_model(self, state: State, best: Candidate, deadline: float) -> None:
        """Write the fitted hidden Markov model as a .pomdp file, if there is one and the time allows."""
        for refit in (each for each in state.learners if isinstance(each, HmmLearner)):
            from basecamp_dist.run.fitted_file import pomdp_text

            shape, controller = self.problem.simulator.shape, best.controller
            with suppress(OutOfTime), closing(Background()) as background:
                if text := background.run(
                    partial(pomdp_text, refit, shape, self.problem.vocabulary, controller), deadline
                ):
                    self.files.folder.write(FITTED, text.encode())

    def _result(self, state: State, ending: Ending, earned: Measured, reason: str, unanswered: str | None) -> Result:
        best, random = ending.best, state.selection.random
        warnings = [
            *self.problem.warnings,
            *simulator_doubts(self.problem, self.guard, earned.evaluation, state.spent.observed, unanswered),
            *doubts(self.problem, self.settings, state.selection, best, earned),
        ]
        return Result(
            **asdict(earned.evaluation) | {"failures": state.spent.observed.failures},
            steps=state.spent.steps,
            seconds=state.seconds,
            method=self.settings.method_for(self.problem.simulator.shape),
            method_reason=reason,
            stop_reason=ending.reason,
            limit=ending.limit,
            iterations=len(state.history),
            policy_kind=best.kind.name,
            window=best.size if best.kind.size_key == "window" else None,
            hidden_states=best.size if best.kind.size_key == "hidden_states" else None,
            promised=best.promised,
            random_value=random.value if random else None,
            random_stderr=random.stderr if random else None,
            warnings=warnings,
            width=self.settings.width,
            step_seconds=self.settings.step_seconds,
            run=self.files.folder.location,
        )


def _final_episodes(sampler: Sampler, best: Candidate) -> int:
    """Return the size of the final evaluation. On a slow simulator, it is FINAL_SHARE of the steps taken so far."""
    if sampler.shape.slow:
        return max(int(FINAL_SHARE * sampler.spent.steps / sampler.length), MIN_EPISODES)
    return default_episodes(sampler, best.controller)
