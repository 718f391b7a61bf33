"""How long a simulator's episodes are, where it does not declare that. It is found by playing some."""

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

MOST_STEPS = 20_000  # of all probing
SECONDS = 3.0  # for each question; a slow simulator is asked it with fewer steps


def with_true_length(
    problem: Problem, asked: int | None, most_steps: int, longest: float = math.inf, deadline: float = math.inf
) -> Problem:
    """With a horizon that fits its episodes. `asked` is the user's; one that is found is at most `longest`."""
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
    # Where lengths vary, a good policy may last longer than random play, unless many end at what must be a limit.
    capped = lengths.count(max(lengths)) >= max(len(lengths) / 5, 3)
    fitting = lengths[0] if len(lengths) > 1 and len(set(lengths)) == 1 else max(horizon, (2 - capped) * max(lengths))
    return _with_horizon(problem, int(min(fitting, max(longest, horizon))))


def _lengths(simulator: GymSimulator, most_steps: int, stop: int, deadline: float) -> list[int]:
    """The lengths of random episodes, up to the first that does not end. Those that fail are passed over."""
    lengths, soon = list[int](), time.time() + SECONDS
    with suppress(OutOfTime, RunError):  # a fault is left for the run to name
        for episode in range(50):
            if (room := min(stop, most_steps - sum(lengths))) <= 0:
                break
            segment, failures = Segment(UniformController(), 0, episode, 1, room, uniform_from=0), simulator.failures
            # The first few episodes of a slow simulator get longer, since there is no answer without them.
            played = simulator.returns(segment, min(soon + (5 * SECONDS if len(lengths) < 2 else 0), deadline))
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
