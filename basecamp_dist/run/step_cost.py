"""Finds what one step of the simulator costs, if the user has not said."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace

from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.cluster import Placement, auto_width
from storage.errors import RunError
from workers.policies.uniform import UniformController
from workers.work import OutOfTime, Segment

# With --max-steps alone, no clock is read, so that the run repeats. Its steps are taken to be worth this many seconds.
BUDGET_SECONDS = 60.0
# Any lower cost is recorded as this. All such costs give the same run, which noise in timing cannot change.
QUICK = 1e-4
TIMINGS = 3  # The quickest counts, since a busy machine can only slow one down.
TIMED_STEPS = 40  # In each timing.
TIMED_SECONDS = 1.0  # No further timing begins after this long.


def with_step_seconds(settings: Settings, problem: Problem, most_steps: int, deadline: float) -> Settings:
    """Return the settings with `step_seconds` filled in. Timing the simulator plays at most `most_steps`."""
    if settings.step_seconds is not None:
        return settings
    if settings.max_steps and not settings.time_limit:
        return replace(settings, step_seconds=rounded(BUDGET_SECONDS / settings.max_steps))
    is_model = problem.model is not None or problem.factors is not None
    return replace(settings, step_seconds=rounded(0.0 if is_model else _timed(problem, most_steps, deadline)))


def with_worker_pairs(settings: Settings, placement: Placement) -> Settings:
    """Return the settings with the number of pairs of workers that share a slow simulator's steps.

    The real number counts only under a time limit alone, since any other run must not depend on its workers.
    """
    if settings.max_steps or (settings.step_seconds or 0) <= QUICK:
        return replace(settings, worker_pairs=1)
    real = auto_width(placement) if settings.time_limit and not settings.iterations else 1
    return replace(settings, worker_pairs=max(real, settings.width))


def for_more_budget(settings: Settings, earlier: Settings, steps_so_far: int) -> Settings:
    """Return the settings of a run that is given more budget, with the cost of a step that holds from then on.

    A cost that followed from a budget follows from the whole new one, or is left to be measured under a time limit.
    """
    was_timed = earlier.step_seconds is not None and bool(earlier.time_limit or not earlier.max_steps)
    if earlier.step_seconds_given or was_timed:
        return replace(settings, step_seconds_given=True)
    if settings.max_steps and not settings.time_limit:
        return replace(settings, step_seconds=rounded(BUDGET_SECONDS / (steps_so_far + settings.max_steps)))
    return replace(settings, step_seconds=None)


def rounded(seconds: float) -> float:
    """Round to 1, 2 or 5 times a power of ten, by ratio."""
    seconds = max(seconds, QUICK)
    marks = (float(f"{digit}e{math.floor(math.log10(seconds))}") for digit in (1, 2, 5, 10))
    return min(marks, key=lambda mark: abs(math.log(mark / seconds)))


def _timed(problem: Problem, most_steps: int, deadline: float) -> float:
    """Return the seconds that a step takes, with its share of the resets, or 0 if none could be timed."""
    steps, timings, began = max(min(TIMED_STEPS, most_steps // TIMINGS), 1), list[float](), time.time()
    stop = min(problem.simulator.shape.horizon, steps)
    segment = Segment(UniformController(), 0, 0, steps // stop, stop, uniform_from=0)
    with suppress(OutOfTime, RunError):  # The run will meet the same failure, and report it.
        # The first timing may include the compiling of kernels, so there is always a second.
        while len(timings) < TIMINGS and (len(timings) < 2 or time.time() < began + TIMED_SECONDS):
            start = time.perf_counter()
            played = problem.simulator.returns(segment, deadline).steps
            timings.append((time.perf_counter() - start) / max(played, 1))
    return min(timings, default=0.0)
