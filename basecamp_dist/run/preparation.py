"""Load a problem and probe its simulator, so that a new or resumed run can use it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.gym.episode_length import with_true_length
from basecamp_dist.problems.gym.seeding import with_fresh_episodes
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.alphabet import with_alphabet
from basecamp_dist.run.cluster import Placement
from basecamp_dist.run.files import RunFiles
from basecamp_dist.run.progress import Progress, show_progress
from basecamp_dist.run.rehearsal import rehearsal
from basecamp_dist.run.rules import Rule
from basecamp_dist.run.step_cost import QUICK, with_step_seconds
from basecamp_dist.run.step_limit import ALPHABET_SHARE, OPENING_SHARE, PROBE_SHARE, StepLimit
from basecamp_dist.run.time_limit import TimeLimit
from basecamp_dist.run.trying_out import played_singly, try_out
from basecamp_dist.supervisor import no_silent_exit
from storage.errors import InputError, RunError
from storage.run_folder import RUN_FILE
from workers.failures.guard import Guard
from workers.spaces import strays
from workers.work import Unanswered


def guard_for(settings: Settings, placement: Placement) -> Guard:
    """Return the rules for simulator failures. On workers, a simulator that is expected to fail runs isolated."""
    may_fail = settings.failure_reward is not None or settings.step_timeout is not None
    return Guard(
        failure_reward=settings.failure_reward,
        step_timeout=settings.step_timeout,
        isolates=may_fail and placement.on_ray,
    )


@contextmanager
def simulator_session(progress: bool) -> Iterator[tuple[Progress, ExitStack]]:
    """Surround a command's use of a simulator. Yields the progress display and a stack for cleaning up.

    A simulator that ends the process, or that hangs until the time limit, is reported as an error.
    """
    strays.taken()  # Forget the out-of-range observations that earlier commands in this process have met.
    with show_progress(progress) as shown, no_silent_exit(), ExitStack() as cleanup:
        try:
            yield shown, cleanup
        except Unanswered as error:
            raise RunError(f"the time limit was reached before the run could begin.\n{error}") from None


def prepare_problem(
    source: Source,
    options: ProblemOptions,
    settings: Settings,
    rule: Rule | None,
    limit: TimeLimit,
    progress: Progress,
    cleanup: ExitStack,
) -> tuple[Problem, Settings]:
    """Load the problem of a new run, find its episode length, check its seeding, and discretise its observations.

    The settings are returned with the cost of a step filled in.
    """
    guard, steps = options.guard, StepLimit(settings)
    problem = load_problem(source, replace(options, trial_steps=steps.share(OPENING_SHARE)))
    cleanup.callback(lambda: problem.simulator.close())  # The steps below may replace it, and the last one is closed.
    progress.waiting_for(lambda: "the simulator, which is being tried out")
    limit.impose(guard, on_ray=False, compile_seconds=progress.compile_seconds)
    probe_steps, deadline = steps.share(PROBE_SHARE), limit.check_until(time.time())
    halfway = (time.time() + deadline) / 2
    problem = with_true_length(problem, options.horizon, probe_steps, steps.longest_horizon, halfway)
    problem, settings = _checked(problem, settings, limit, deadline + progress.compile_seconds)
    cleanup.enter_context(rehearsal(problem, settings))
    # Learning the discretisation may take a twentieth of the run's time.
    problem = with_alphabet(problem, steps.share(ALPHABET_SHARE), limit.seconds / 20, guard.learn_until)
    return _tried_out(problem.as_ongoing(options.ongoing), settings, rule, limit), settings


def reload_problem(
    files: RunFiles,
    source: Source | None,
    options: ProblemOptions,
    settings: Settings,
    rule: Rule | None,
    limit: TimeLimit,
    cleanup: ExitStack,
) -> tuple[Problem, Settings]:
    """The same for a stored run. Its problem comes from `source` if the user has named it, or else from its folder."""
    shape, options = files.shape(), replace(options, trial_steps=StepLimit(settings).share(OPENING_SHARE))
    if source is None:
        problem = files.problem(options.guard, options.trial_steps)
    else:
        vocabulary = files.read(RUN_FILE)["problem"]["vocabulary"]
        problem = load_problem(source, options.matching(shape, vocabulary)).as_ongoing(shape.ongoing)
    cleanup.callback(lambda: problem.simulator.close())
    if problem.simulator.shape != shape:
        raise InputError(f"{problem.name} no longer has the shape that the run began with: {shape}")
    if settings.step_seconds is None and not settings.extensions:  # An earlier release took all steps to be quick.
        settings = replace(settings, step_seconds=QUICK)
    problem, settings = _checked(problem, settings, limit, limit.check_until(time.time()))
    # The tracked keys have appeared before, and a small extension might not see a rare one again.
    return _tried_out(problem, replace(settings, track=()), rule, limit), settings


def _checked(problem: Problem, settings: Settings, limit: TimeLimit, deadline: float) -> tuple[Problem, Settings]:
    """Check the budget and the simulator's seeding, and find the cost of a step."""
    steps = StepLimit(settings)
    steps.require_enough(problem)
    if settings.rule or settings.track:
        problem = played_singly(problem, "--rule" if settings.rule else "--track")
    problem = with_fresh_episodes(problem, steps.share(PROBE_SHARE), deadline)
    return problem, with_step_seconds(settings, problem, steps.share(OPENING_SHARE), limit.check_until(time.time()))


def _tried_out(problem: Problem, settings: Settings, rule: Rule | None, limit: TimeLimit) -> Problem:
    rules, steps = [rule.controller(problem)] if rule else [], StepLimit(settings).for_trying_out(problem)
    try_out(problem, rules, settings.track, steps, limit.check_until(time.time()))
    return problem
