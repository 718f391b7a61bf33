"""Carry out a run: start the workers, drive the learning loop, evaluate the best policy and save the result."""

from __future__ import annotations

import math
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial

from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.driver import Ending, State, drive
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.settings import DEAR_STEP_SECONDS, Settings
from basecamp_dist.loop.stopwatch import Stopwatch
from basecamp_dist.problems.gym.seeding import skip_ahead
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result, evaluation_of
from basecamp_dist.run import sample
from basecamp_dist.run.checkpoints import Checkpoints
from basecamp_dist.run.cluster import IN_PROCESS, Placement, open_pool
from basecamp_dist.run.doubts import doubts, outlasting_doubts, simulator_doubts
from basecamp_dist.run.files import FITTED, RETURNS, SHARDS, RunFiles
from basecamp_dist.run.final import MIN_EPISODES, FinalEvaluation, Findings
from basecamp_dist.run.first_state import first_state
from basecamp_dist.run.progress import Progress
from basecamp_dist.run.rules import Rule
from basecamp_dist.run.step_limit import StepLimit
from basecamp_dist.run.time_limit import IMPORTANCE_SHARE, TimeLimit
from storage.files import delete_file
from storage.run_folder import RUN_FILE
from workers.background import Background
from workers.failures.guard import Guard
from workers.work import OutOfTime, Pool

SHOWN_RETURNS = 2000  # The report draws the distribution of this many returns.


@dataclass
class Run:
    files: RunFiles
    problem: Problem
    settings: Settings
    rule: Rule | None
    progress: Progress
    began: float  # When the command started, as a value of `time.time()`.
    guard: Guard

    def finish(self, placement: Placement) -> Result:
        """Run to the end, from the last checkpoint if there is one. The caller must have claimed the folder."""
        problem, settings, folder = self.problem, self.settings, self.files.folder
        shape, checkpoints = problem.simulator.shape, Checkpoints(self.files, problem)
        state = first_state(problem, settings, self.rule, checkpoints.load(), self.files)
        limit, steps = self._time_limit(state), StepLimit(settings)
        reason = self.files.read(RUN_FILE)["method_reason"]
        self.progress.begin(problem.name, shape, state, reason, folder.location)
        placement = self._placement(placement, limit)
        on_ray = placement.on_ray
        limit.impose(self.guard, on_ray, self.progress.compile_seconds)
        skip_ahead(problem, state.spent.steps)
        keep = folder.locate(SHARDS) if settings.keep_shards else None
        self.progress.waiting_for(lambda: "Ray to start")
        begin_here = self._begins_here(placement)
        with open_pool(problem.simulator, placement.workers, placement.address, keep, begin_here) as pool:

            def show(share: float) -> None:
                state.seconds = state.seconds_before + time.time() - limit.origin
                if state.history:
                    state.history[-1].setdefault("seconds", state.seconds)
                self.progress.update(state, share)

            def pause(share: float) -> None:
                """Show progress, move the deadline, and save a checkpoint if one is due."""
                show(share)
                self.progress.note_usage(pool.usage(), settings.width)
                needed = state.seconds * MIN_EPISODES * sampler.length / max(state.spent.steps, 1)
                sampler.deadline = limit.learn_until(on_ray, needed * shape.slow)
                with sampler.phase("checkpoint"):
                    checkpoints.save_if_due(state, pool.usage())

            self.progress.waiting_for(pool.activity)
            self.progress.news = pool.news
            sampler = self._sampler(pool, state, checkpoints)
            sampler.deadline = limit.learn_until(on_ray, math.inf if shape.slow else 0)
            ending = drive(state, sampler, pause)
            sampler.kept = None  # Nothing may ever learn from the final evaluation.
            show(0.0)  # An iteration that ends the run has no pause after it.
            with sampler.phase("evaluate"):
                checkpoints.publish_unless_finished(state, ending.best, pool.usage())
                self.progress.waiting_for(lambda: f"{pool.activity()}, in the final evaluation")
                # The evaluation gets its share even if learning was late in stopping, as far as the tolerance allows.
                share = limit.evaluate_until(on_ray) - sampler.deadline if settings.time_limit else math.inf
                late = min(time.time() + share, limit.evaluate_until(on_ray) + limit.tolerance / 3)
                sampler.deadline = max(limit.evaluate_until(on_ray), late)
                sampler.max_steps = state.steps_before + steps.counted(problem)
                limit.impose(self.guard, False, self.progress.compile_seconds)
                final = FinalEvaluation(
                    problem, settings, sampler, self.guard, limit.importance_seconds, folder.location
                )
                findings = final.carry_out(ending.best, state.selection)
                fitted = self._fitted_model(
                    state, findings.best, limit.importance_seconds + sampler.deadline + limit.tolerance / 6
                )
            usage, unanswered = pool.usage(), pool.unanswered()
            self.progress.waiting_for(lambda: "the workers to stop, and the run to be saved")
        state.seconds = state.seconds_before + time.time() - limit.origin
        result = self._result(state, ending, findings, reason, unanswered)
        result.warnings.extend(checkpoints.warnings)
        self._save_for_report(findings, fitted)
        checkpoints.publish(state, findings.best, usage)
        self.files.save_result(result)
        checkpoints.save_final(state)
        folder.drop_checkpoints()
        return result

    def _time_limit(self, state: State) -> TimeLimit:
        seconds = self.settings.time_limit
        for_importance = IMPORTANCE_SHARE * seconds if seconds and self.problem.simulator.shape.parts else 0.0
        origin = self.began - (state.seconds - state.seconds_before)
        return TimeLimit(origin, seconds or math.inf, self.settings.policies_measured, for_importance)

    def _sampler(self, pool: Pool, state: State, checkpoints: Checkpoints) -> Sampler:
        problem, settings, shape = self.problem, self.settings, self.problem.simulator.shape
        return Sampler(
            shape,
            pool,
            settings.seed,
            state.spent,
            max_steps=state.steps_before + StepLimit(settings).for_learning(problem),
            whole=settings.keep_shards,
            drifts=problem.drifts,
            phase=Stopwatch(state.phases),
            width=settings.width,
            divisible=problem.divisible,
            run_steps=state.steps_before + (settings.max_steps or math.inf),
            step_seconds=settings.waited_seconds,
            worker_pairs=settings.worker_pairs,
            kept=checkpoints.kept.batches if settings.keeps_episodes(shape) else None,
            rule=self.rule.controller(problem) if self.rule else None,
            extension=settings.extensions,
            steps_before=state.steps_before,
        )

    def _placement(self, asked: Placement, limit: TimeLimit) -> Placement:
        """Return the placement that was asked for, unless the problem or a short time limit calls for this process."""
        if self.problem.one_copy:
            return IN_PROCESS
        if asked.on_ray and not asked.address and not limit.workers_pay(time.time(), self.problem.make_seconds):
            self.progress.say("the time limit is too short for workers to start, so this process does all the work")
            return IN_PROCESS
        return asked

    def _begins_here(self, placement: Placement) -> bool:
        """Whether learning need not wait for the workers. It must if they were asked for, or would matter at once."""
        is_quick = (self.settings.step_seconds or 0) < DEAR_STEP_SECONDS and self.settings.width == 1
        return placement.workers is None and is_quick and not (self.guard.isolates or self.problem.drifts)

    def _fitted_model(self, state: State, best: Candidate, deadline: float) -> str | None:
        """Return the fitted hidden Markov model as a .pomdp file, if there is one and the time allows."""
        if best.from_rule:  # It was not planned on any model of this run.
            return None
        for refit in (each for each in state.learners if isinstance(each, HmmLearner)):
            from basecamp_dist.run.fitted_file import pomdp_text

            shape, controller = self.problem.simulator.shape, best.controller
            with suppress(OutOfTime), closing(Background()) as background:
                return background.run(partial(pomdp_text, refit, shape, self.problem.vocabulary, controller), deadline)
        return None

    def _save_for_report(self, findings: Findings, fitted: str | None) -> None:
        """Write the files that describe the new policy. None may be left over from an earlier one."""
        for name in filter(self.files.folder.exists, (sample.FILE, FITTED)):
            delete_file(self.files.folder.locate(name))
        if findings.sample:
            self.files.write(sample.FILE, findings.sample)
        if fitted:
            self.files.folder.write(FITTED, fitted.encode())
        own, comparison = findings.earned.listing, findings.earned.comparison
        listings = {"policy": own, "rule": comparison.listing if comparison else None}
        self.files.write(
            RETURNS, {name: each.returns[:SHOWN_RETURNS].tolist() if each else [] for name, each in listings.items()}
        )

    def _result(self, state: State, ending: Ending, findings: Findings, reason: str, unanswered: str | None) -> Result:
        (best, earned, importance, _), random = findings, state.selection.random
        evaluation = evaluation_of(earned, self.settings.track)
        verdict = None if evaluation.beats_rule else evaluation.describe_gain()
        warnings = [
            *([verdict] if verdict else []),
            *self.problem.warnings,
            *outlasting_doubts(self.problem, [self.rule.policy] if self.rule and self.rule.policy else []),
            *simulator_doubts(self.problem, self.guard, earned.evaluation, state.spent.observed, unanswered),
            *doubts(self.problem, self.settings, state.selection, best, earned),
        ]
        if state.steps_before and not (state.history and state.history[-1]["steps"] > state.steps_before):
            warnings.append("The new budget allowed no iteration, so the policy was only measured again.")
        return Result(
            **asdict(replace(evaluation, failures=state.spent.observed.failures)),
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
            importance={each.name: {"loss": each.loss, "stderr": each.stderr} for each in importance} or None,
            extensions=self.settings.extensions,
            run=self.files.folder.location,
        )
