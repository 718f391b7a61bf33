"""One command's work on a run: from its folder and a pool, through the driver, to the result."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from basecamp_dist.learners.choice import choose_learners
from basecamp_dist.learners.hidden_states.refit import Refit
from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate
from basecamp_dist.loop.driver import Ending, State, drive
from basecamp_dist.loop.evaluation import Measured, combined, default_episodes, measure
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from basecamp_dist.loop.settings import Settings
from basecamp_dist.loop.stopwatch import Stopwatch
from basecamp_dist.problems.probing import MOST_STEPS, skip_ahead
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result
from basecamp_dist.run import sample
from basecamp_dist.run.checkpoints import Checkpoints
from basecamp_dist.run.cluster import open_pool
from basecamp_dist.run.doubts import doubts, worse_than
from basecamp_dist.run.files import FITTED, SHARDS, RunFiles
from basecamp_dist.run.progress import Progress
from storage.errors import InputError
from workers.shape import Shape

FINAL_SHARE = 0.1  # of a limit, kept for the final evaluation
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

    def finish(self, workers: int | None, address: str | None) -> Result:
        """Go on from the last checkpoint, if any, to the end. The caller has claimed the folder."""
        problem, settings, folder = self.problem, self.settings, self.files.folder
        shape = problem.simulator.shape
        workers, address = (0, None) if problem.one_copy else (workers, address)
        checkpoints = Checkpoints(self.files, problem)
        fresh, reason = first_state(shape, settings)
        fresh.spent.steps = problem.vocabulary.get("sampled", 0)
        state = checkpoints.load() or fresh
        origin = self.began - state.seconds  # when the run would have started, had it never stopped
        learn_until, evaluate_until = _deadlines(origin, settings.time_limit, workers)
        max_steps = (settings.max_steps or math.inf) - (2 * probe_steps(settings) if problem.model is None else 0)
        self.progress.begin(problem.name, shape, state, reason, folder.location)
        skip_ahead(problem, state.spent.steps)

        keep = folder.locate(SHARDS) if settings.keep_shards else None
        with open_pool(problem.simulator, workers, address, keep) as pool:

            def pause(share: float) -> None:
                state.seconds = time.time() - origin
                if state.history:
                    state.history[-1].setdefault("seconds", state.seconds)
                self.progress.update(state, share)
                if settings.time_limit:  # a very slow simulator needs longer for its final evaluation
                    needed = state.seconds * FEWEST_EPISODES * sampler.length / max(state.spent.steps, 1)
                    spared = min(needed, FINAL_SHARE * settings.time_limit) * shape.slow
                    sampler.deadline = min(learn_until, evaluate_until - spared)
                with sampler.phase("checkpoint"):
                    checkpoints.save_if_due(state, pool.usage())

            sampler = Sampler(shape, pool, settings.seed, state.spent, max_steps * (1 - FINAL_SHARE), learn_until)
            sampler.whole, sampler.drifts, sampler.phase = settings.keep_shards, problem.drifts, Stopwatch(state.phases)
            sampler.width, sampler.divisible = settings.width, problem.divisible
            ending = drive(state, sampler, pause)
            sampler.release()
            with sampler.phase("evaluate"):
                checkpoints.publish(state, ending.best, pool.usage())
                sampler.max_steps, sampler.deadline = max_steps, evaluate_until
                ending, earned = self._evaluate(state, sampler, ending)
                self._export(state, ending.best)
            usage = pool.usage()

        state.seconds = time.time() - origin
        checkpoints.publish(state, ending.best, usage)
        result = self._result(state, ending, earned, reason)
        self.files.save_result(result)
        folder.drop_checkpoints()
        return result

    def _evaluate(self, state: State, sampler: Sampler, ending: Ending) -> tuple[Ending, Measured]:
        """Random play is handed over in place of a policy that turns out worse, except by the published algorithm."""
        shown = self._sample(sampler, ending.best)
        random, limit = state.selection.random, sampler.max_steps
        guarded = self.settings.method != "paper"
        if guarded and limit < math.inf:  # leave room to measure random play again
            spare = (limit - sampler.spent.steps) / sampler.shape.horizon - 30  # episodes
            sampler.max_steps -= min(max(spare / 3, 0), FEWEST_EPISODES) * sampler.shape.horizon
        earned = measure(sampler, ending.best.controller, _final_episodes(sampler, ending.best), "final")
        sampler.max_steps = limit
        if guarded and random and worse_than(earned.evaluation, random):
            # Random play may lead by luck, so it is judged on more episodes, and its reported value is theirs alone.
            again = random
            with suppress(OutOfSteps):
                episodes = _final_episodes(sampler, RANDOM_PLAY)
                again = measure(sampler, RANDOM_PLAY.controller, episodes, "final-random").evaluation
                state.selection.random = random = combined(random, again)
            if worse_than(earned.evaluation, random):
                ending, earned = ending._replace(best=RANDOM_PLAY), earned._replace(evaluation=again)
                shown = self._sample(sampler, RANDOM_PLAY)
        if shown:
            self.files.write(sample.FILE, shown)
        return ending, earned

    def _sample(self, sampler: Sampler, best: Candidate) -> dict[str, Any]:
        """For the report, which plays a tabular model itself, but must not run the user's code."""
        return sample.record_sample(sampler, best.controller) if self.problem.model is None else {}

    def _export(self, state: State, best: Candidate) -> None:
        for refit in (each for each in state.learners if isinstance(each, Refit)):
            from basecamp_dist.run.fitted_file import pomdp_text

            shape, controller = self.problem.simulator.shape, best.controller if best.kind == "belief" else None
            if text := pomdp_text(refit, shape, self.problem.vocabulary, controller):
                self.files.folder.write(FITTED, text.encode())

    def _result(self, state: State, ending: Ending, earned: Measured, reason: str) -> Result:
        best, random = ending.best, state.selection.random
        return Result(
            **asdict(earned.evaluation),
            steps=state.spent.steps,
            seconds=state.seconds,
            method=state.learners[0].name,
            method_reason=reason,
            stop_reason=ending.reason,
            limit=ending.limit,
            iterations=len(state.history),
            policy_kind=best.kind,
            window=best.size if best.kind == "window" else None,
            hidden_states=best.size if best.kind == "belief" else None,
            promised=best.promised,
            random_value=random.value if random else None,
            random_stderr=random.stderr if random else None,
            warnings=[*self.problem.warnings, *doubts(self.problem, self.settings, state.selection, best, earned)],
            width=self.settings.width,
            run=self.files.folder.location,
        )


def _deadlines(origin: float, limit: float | None, workers: int | None) -> tuple[float, float]:
    """When learning must stop, and when the final evaluation must, to leave time for saving and for Ray's exit."""
    if limit is None:
        return math.inf, math.inf
    end = origin + limit - min(0.5 if workers == 0 else 2.0, 0.15 * limit)
    return end - min(1.5 + 0.025 * limit, 0.08 * limit), end


def _final_episodes(sampler: Sampler, best: Candidate) -> int:
    """A slow simulator gets a tenth of the steps that learning took."""
    if sampler.shape.slow:
        return max(int(FINAL_SHARE * sampler.spent.steps / sampler.length), FEWEST_EPISODES)
    return default_episodes(sampler, best.controller)
