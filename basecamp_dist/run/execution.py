"""One command's work on a run: from its folder and a pool, through the driver, to the result."""

from __future__ import annotations

import math
import time
from dataclasses import asdict, dataclass

from basecamp_dist.learners.choice import choose_method
from basecamp_dist.learners.hidden_states.refit import Refit
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.driver import Ending, State, drive
from basecamp_dist.loop.evaluation import Evaluation, default_episodes, measure
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result, doubts
from basecamp_dist.run import sample
from basecamp_dist.run.checkpoints import Checkpoints
from basecamp_dist.run.cluster import open_pool
from basecamp_dist.run.files import FITTED, SHARDS, RunFiles
from basecamp_dist.run.progress import Progress
from storage.errors import InputError
from workers.shape import Shape

FINAL_SHARE = 0.1  # of --max-steps, kept for the final evaluation
FEWEST_EPISODES = 200  # that --max-steps must allow


def first_state(shape: Shape, settings: Settings) -> tuple[State, str]:
    """The state before any work, and the reason for its method. Refuses settings that cannot work."""
    if settings.max_steps and settings.max_steps < FEWEST_EPISODES * shape.horizon:
        raise InputError(
            f"--max-steps {settings.max_steps} is too few to learn and evaluate a policy at horizon {shape.horizon}: "
            f"give at least {FEWEST_EPISODES * shape.horizon}"
        )
    method, reason = choose_method(shape, settings)
    refit = Refit() if settings.refit and isinstance(method, Pooled) else None
    return State(method, refit, Selection(settings.alpha, settings.beta), settings.iterations), reason


@dataclass
class Run:
    files: RunFiles
    problem: Problem
    settings: Settings
    progress: Progress
    began: float  # when the command started, as a time.time()

    def finish(self, workers: int | None, address: str | None) -> Result:
        """Go on from the last checkpoint, if any, to the end. The caller has claimed the folder."""
        shape, settings, folder = self.problem.simulator.shape, self.settings, self.files.folder
        checkpoints = Checkpoints(self.files, self.problem)
        fresh, reason = first_state(shape, settings)
        state = checkpoints.load() or fresh
        origin = self.began - state.seconds  # when the run would have started, had it never stopped
        learn_until, evaluate_until = _deadlines(origin, settings.time_limit, workers)
        max_steps = settings.max_steps or math.inf
        self.progress.begin(self.problem.name, shape, state, reason, folder.location)

        keep = folder.locate(SHARDS) if settings.keep_shards else None
        with open_pool(self.problem.simulator, workers, address, keep) as pool:

            def pause(share: float) -> None:
                state.seconds = time.time() - origin
                if state.history:
                    state.history[-1].setdefault("seconds", state.seconds)
                self.progress.update(state, share)
                checkpoints.save_if_due(state, pool.usage())

            budget = max_steps * (1 - FINAL_SHARE)
            sampler = Sampler(shape, pool, settings.seed, state.spent, budget, learn_until, settings.keep_shards)
            ending = drive(state, sampler, pause)
            best = ending.best
            sampler.release()
            with state.phase("evaluate"):
                checkpoints.publish(state, best, pool.usage())
                self._export(state, best)
                sampler.max_steps, sampler.deadline = max_steps, evaluate_until
                if self.problem.model is None and (shown := sample.record_sample(sampler, best.controller)):
                    self.files.write(sample.FILE, shown)  # a report must not run the user's code
                earned = measure(sampler, best.controller, _final_episodes(sampler, best), "final")
            usage = pool.usage()

        state.seconds = time.time() - origin
        checkpoints.publish(state, best, usage)
        result = self._result(state, ending, earned, reason)
        self.files.save_result(result)
        folder.drop_checkpoints()
        return result

    def _export(self, state: State, best: Candidate) -> None:
        if state.refit:
            from basecamp_dist.run.fitted_file import pomdp_text

            shape, controller = self.problem.simulator.shape, best.controller if best.kind == "belief" else None
            if text := pomdp_text(state.refit, shape, self.problem.vocabulary, controller):
                self.files.folder.write(FITTED, text.encode())

    def _result(self, state: State, ending: Ending, earned: Evaluation, reason: str) -> Result:
        best, random_value = ending.best, state.selection.random_value
        return Result(
            **asdict(earned),
            steps=state.spent.steps,
            seconds=state.seconds,
            method=state.method.name,
            method_reason=reason,
            stop_reason=ending.reason,
            limit=ending.limit,
            iterations=len(state.history),
            policy_kind=best.kind,
            window=best.size if best.kind == "window" else None,
            hidden_states=best.size if best.kind == "belief" else None,
            promised=best.promised,
            random_value=random_value,
            warnings=doubts(best, earned, random_value, state.method.rewarded, bool(state.selection.best)),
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
    if sampler.shape.step_cost > 1:
        return max(int(FINAL_SHARE * sampler.spent.steps / sampler.length), FEWEST_EPISODES)
    return default_episodes(sampler, best.controller)
