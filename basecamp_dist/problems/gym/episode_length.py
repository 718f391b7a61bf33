"""Find the length of a simulator's episodes by playing some, if it does not declare one."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace

from basecamp_dist.problems.problem import Problem
from storage.errors import RunError
from workers.policies.uniform import UniformController
from workers.simulators.gym.layers import enforces_limit
from workers.simulators.gym.simulator import GymSimulator
from workers.work import OutOfTime, Segment

MAX_STEPS = 20_000  # A probe of a simulator plays at most this many steps.
SECONDS = 3.0  # A probe aims to take at most this long, so a slow simulator plays fewer steps.


def with_true_length(
    problem: Problem, asked: int | None, most_steps: int, longest: float = math.inf, deadline: float = math.inf
) -> Problem:
    """Return the problem with a horizon that fits its episodes.

    `asked` is the user's horizon, which is only lowered to a limit that the environment enforces. A horizon that is
    found by playing is not raised above `longest`.
    """
    if not isinstance(simulator := problem.simulator, GymSimulator):
        return problem
    horizon, limit = simulator.shape.horizon, problem.step_limit
    if limit and horizon > limit:
        with simulator.guard.watch():
            enforced = simulator.host.apply(enforces_limit)
        if enforced or set(_lengths(simulator, most_steps, limit + 1, deadline)) == {limit}:
            note = f"The environment ends every episode by step {limit}, so the horizon is that and not {horizon}."
            return _with_horizon(replace(problem, warnings=(*problem.warnings, note)), limit)
    if limit or asked:
        return problem
    if not (lengths := _lengths(simulator, most_steps, most_steps // 2, deadline)):
        return problem
    longest_seen = max(lengths)
    if len(lengths) > 1 and len(set(lengths)) == 1:
        fitting = longest_seen
    elif lengths.count(longest_seen) >= max(len(lengths) / 5, 3):  # So many end at one step that it must be a limit.
        fitting = max(horizon, longest_seen)
    else:  # A good policy may last longer than random play.
        fitting = max(horizon, 2 * longest_seen)
    return _with_horizon(problem, int(min(fitting, max(longest, horizon))))


def _lengths(simulator: GymSimulator, most_steps: int, stop: int, deadline: float) -> list[int]:
    """Return the lengths of random episodes, until one fails to end within `stop` steps. Failed ones are skipped."""
    lengths, usual_deadline = list[int](), time.time() + SECONDS
    with suppress(OutOfTime, RunError):  # The run will meet the same failure, and report it.
        for episode in range(50):
            if (steps_allowed := min(stop, most_steps - sum(lengths))) <= 0:
                break
            segment, failures = (
                Segment(UniformController(), 0, episode, 1, steps_allowed, uniform_from=0),
                simulator.failures,
            )
            # The first few episodes of a slow simulator get more time, since there is no answer without them.
            played = simulator.returns(
                segment, min(usual_deadline + (5 * SECONDS if len(lengths) < 2 else 0), deadline)
            )
            if played.cut:
                break
            if simulator.failures == failures:
                lengths.append(played.steps)
            else:
                most_steps -= played.steps
    return lengths


def _with_horizon(problem: Problem, horizon: int) -> Problem:
    assert isinstance(problem.simulator, GymSimulator)
    simulator = replace(problem.simulator, shape=replace(problem.simulator.shape, horizon=horizon))
    recipe = problem.recipe and problem.recipe | {"options": problem.recipe["options"] | {"horizon": horizon}}
    return replace(problem, simulator=simulator, recipe=recipe)
