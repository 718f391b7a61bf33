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
from basecamp_dist.run.step_cost import with_step_seconds
from basecamp_dist.run.step_limit import ALPHABET_SHARE, OPENING_SHARE, PROBE_SHARE, StepLimit
from basecamp_dist.run.time_limit import TimeLimit
from basecamp_dist.supervisor import no_silent_exit
from storage.errors import RunError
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
    limit: TimeLimit,
    progress: Progress,
    cleanup: ExitStack,
) -> tuple[Problem, Settings]:
    """Load the problem of a new run, find its episode length, check its seeding, and discretise its observations.

    The settings are returned with the cost of a step filled in.
    """
    guard, steps = options.guard, StepLimit(settings.max_steps)
    problem = load_problem(source, replace(options, trial_steps=steps.share(OPENING_SHARE)))
    cleanup.callback(lambda: problem.simulator.close())  # The steps below may replace it, and the last one is closed.
    progress.waiting_for(lambda: "the simulator, which is being tried out")
    limit.impose(guard, on_ray=False, compile_seconds=progress.compile_seconds)
    probe_steps, deadline = steps.share(PROBE_SHARE), limit.check_until(time.time())
    halfway = (time.time() + deadline) / 2
    problem = with_true_length(problem, options.horizon, probe_steps, steps.longest_horizon, halfway)
    steps.require_enough(problem)
    problem = with_fresh_episodes(problem, probe_steps, deadline + progress.compile_seconds)
    settings = with_step_seconds(settings, problem, steps.share(OPENING_SHARE), limit.check_until(time.time()))
    # Learning the discretisation may take a twentieth of the run's time.
    problem = with_alphabet(problem, steps.share(ALPHABET_SHARE), limit.seconds / 20, guard.learn_until)
    return problem, settings


def reload_problem(files: RunFiles, source: Source | None, options: ProblemOptions) -> Problem:
    """Load a stored run's problem again: from `source` if the user has named it, or else from the run's folder."""
    if source is None:
        return files.problem(options.guard)
    return load_problem(source, options.matching(files.shape(), files.read(RUN_FILE)["problem"]["vocabulary"]))
