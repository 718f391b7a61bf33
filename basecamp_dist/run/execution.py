"""One command's work on a run: from its folder and a pool, through the driver, to the result."""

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
from basecamp_dist.problems.gym.episode_length import MOST_STEPS
from basecamp_dist.problems.gym.seeding import skip_ahead
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result
from basecamp_dist.run import sample
from basecamp_dist.run.checkpoints import Checkpoints
from basecamp_dist.run.cluster import open_pool
from basecamp_dist.run.doubts import doubts, simulator_doubts, worse_than
from basecamp_dist.run.files import FITTED, SHARDS, RunFiles
from basecamp_dist.run.progress import Progress
from basecamp_dist.run.time_limit import FINAL_SHARE, TimeLimit
from storage.errors import InputError, RunError
from workers.background import Background
from workers.failures.guard import Guard
from workers.pools.inline_pool import InlinePool
from workers.scores import Tails
from workers.shape import Shape
from workers.work import OutOfTime

SAMPLE_SHARE = 0.15  # of the final evaluation's time, the most that goes on the report's episodes
FEWEST_EPISODES = 200  # that --max-steps must allow


def first_state(shape: Shape, settings: Settings) -> tuple[State, str]:
    """The state before any work, and the reason for its method. Refuses settings that cannot work."""
    if settings.max_steps and settings.max_steps < FEWEST_EPISODES * shape.horizon:
        raise InputError(
            f"--max-steps {settings.max_steps} is too few to learn and evaluate a policy at horizon {shape.horizon}: "
            f"give at least {FEWEST_EPISODES * shape.horizon}"
        )
    return choose_learners(shape, settings)


def longest_horizon(settings: Settings) -> float:
    return settings.max_steps // FEWEST_EPISODES if settings.max_steps else math.inf


def probe_steps(settings: Settings) -> int:
    """For each of the two probes of a simulator. How many they take depends on the clock, so they are not counted."""
    return min(MOST_STEPS, settings.max_steps // 25) if settings.max_steps else MOST_STEPS


@dataclass
class Run:
    files: RunFiles
    problem: Problem
    settings: Settings
    progress: Progress
    began: float  # when the command started, as a time.time()
    guard: Guard

    def finish(self, workers: int | None, address: str | None) -> Result:
        """Go on from the last checkpoint, if any, to the end. The caller has claimed the folder."""
        problem, settings, folder = self.problem, self.settings, self.files.folder
        shape = problem.simulator.shape
        checkpoints = Checkpoints(self.files, problem)
        fresh, reason = first_state(shape, settings)
        fresh.spent.steps = problem.vocabulary.get("sampled", 0)
        state = checkpoints.load() or fresh
        limit = TimeLimit(self.began - state.seconds, settings.time_limit or math.inf)
        max_steps = (settings.max_steps or math.inf) - (2 * probe_steps(settings) if problem.model is None else 0)
        self.progress.begin(problem.name, shape, state, reason, folder.location)
        workers, address = self._workers(workers, address, limit)
        on_ray = workers != 0
        limit.impose(self.guard, on_ray, self.progress.compile_seconds)
        skip_ahead(problem, state.spent.steps)
        if on_ray:
            problem.simulator.close()  # The workers make their own, and this one may hold a licence or much memory.
        keep = folder.locate(SHARDS) if settings.keep_shards else None
        self.progress.waiting_for(lambda: "Ray to start")
        with open_pool(problem.simulator, workers, address, keep) as pool:

            def pause(share: float) -> None:
                state.seconds = time.time() - limit.origin
                if state.history:
                    state.history[-1].setdefault("seconds", state.seconds)
                self.progress.update(state, share)
                needed = state.seconds * FEWEST_EPISODES * sampler.length / max(state.spent.steps, 1)
                sampler.deadline = limit.learn_until(on_ray, needed * shape.slow)
                with sampler.phase("checkpoint"):
                    checkpoints.save_if_due(state, pool.usage())

            self.progress.waiting_for(pool.activity)
            deadline = limit.learn_until(on_ray, math.inf if shape.slow else 0)
            sampler = Sampler(shape, pool, settings.seed, state.spent, max_steps * (1 - FINAL_SHARE), deadline)
            sampler.whole, sampler.drifts, sampler.phase = settings.keep_shards, problem.drifts, Stopwatch(state.phases)
            sampler.width, sampler.divisible = settings.width, problem.divisible
            sampler.run_steps = settings.max_steps or math.inf
            ending = drive(state, sampler, pause)
            with sampler.phase("evaluate"):
                checkpoints.publish(state, ending.best, pool.usage())
                self.progress.waiting_for(lambda: f"{pool.activity()}, in the final evaluation")
                # The evaluation gets its share even if learning was late in stopping, as far as the tolerance allows.
                share = limit.evaluate_until(on_ray) - sampler.deadline if settings.time_limit else math.inf
                late = min(time.time() + share, limit.evaluate_until(on_ray) + limit.tolerance / 3)
                sampler.max_steps, sampler.deadline = max_steps, max(limit.evaluate_until(on_ray), late)
                ending, earned = self._evaluate(state, sampler, ending, limit)
                self._export(state, ending.best, sampler.deadline + limit.tolerance / 6)
            usage, unanswered = pool.usage(), pool.unanswered()
            self.progress.waiting_for(lambda: "the workers to stop, and the run to be saved")
        state.seconds = time.time() - limit.origin
        checkpoints.publish(state, ending.best, usage)
        result = self._result(state, ending, earned, reason, unanswered)
        self.files.save_result(result)
        folder.drop_checkpoints()
        return result

    def _workers(self, workers: int | None, address: str | None, limit: TimeLimit) -> tuple[int | None, str | None]:
        """Those that were asked for, unless the problem or a short time limit is better served by this process."""
        if self.problem.one_copy:
            return 0, None
        if workers != 0 and not address and not limit.workers_pay(time.time(), self.problem.make_seconds):
            self.progress.say("the time limit is too short for workers to start, so this process does all the work")
            return 0, None
        return workers, address

    def _evaluate(self, state: State, sampler: Sampler, ending: Ending, limit: TimeLimit) -> tuple[Ending, Measured]:
        """Random play is handed over in place of a policy that turns out worse, except by the published algorithm."""
        shown = self._sample(sampler, ending.best)
        random, max_steps = state.selection.random, sampler.max_steps
        guarded = self.settings.method != "paper"
        if guarded and max_steps < math.inf and not state.selection.gain:  # leave room to measure random play again
            spare = (max_steps - sampler.spent.steps) / sampler.shape.horizon - 30  # episodes
            sampler.max_steps -= min(max(spare / 3, 0), FEWEST_EPISODES) * sampler.shape.horizon
        earned = self._measure(sampler, ending.best, state.selection.raced, limit)
        sampler.max_steps = max_steps
        if guarded and random and worse_than(earned.evaluation, random):
            # Random play may lead by luck, so it is judged on more episodes, and its reported value is theirs alone.
            with suppress(OutOfSteps, OutOfTime):
                again = measure(sampler, RANDOM_PLAY.controller, _final_episodes(sampler, RANDOM_PLAY), "final-random")
                state.selection.random = random = combined(random, again.evaluation)
                if worse_than(earned.evaluation, random):
                    ending, earned = ending._replace(best=RANDOM_PLAY), again
                    shown = self._sample(sampler, RANDOM_PLAY)
        if shown:
            self.files.write(sample.FILE, shown)
        return ending, earned

    def _measure(self, sampler: Sampler, best: Candidate, raced: Tails, limit: TimeLimit) -> Measured:
        """If the pool plays no episode in time, this process plays two within the limit's tolerance."""
        limit.impose(self.guard, False, self.progress.compile_seconds)
        with closing(InlinePool(self.problem.simulator)) as here:
            # Only a slow simulator can take long over two episodes. Another is waiting for its kernels to compile.
            deadline = max(self.guard.give_up_at, time.time() + 0.5) if sampler.shape.slow else math.inf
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
        """For the report, which plays a tabular model itself, but must not run the user's code."""
        if self.problem.model is not None:
            return {}
        deadline = time.time() + SAMPLE_SHARE * (sampler.deadline - time.time())
        return sample.record_sample(replace(sampler, deadline=deadline), best.controller)

    def _export(self, state: State, best: Candidate, deadline: float) -> None:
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
            run=self.files.folder.location,
        )


def _final_episodes(sampler: Sampler, best: Candidate) -> int:
    """A slow simulator gets a tenth of the steps that learning took."""
    if sampler.shape.slow:
        return max(int(FINAL_SHARE * sampler.spent.steps / sampler.length), FEWEST_EPISODES)
    return default_episodes(sampler, best.controller)
