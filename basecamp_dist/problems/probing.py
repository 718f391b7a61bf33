"""What a simulator does not declare, found by playing it: how long its episodes are, and whether a seed fixes them."""

from __future__ import annotations

import hashlib
import math
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile
from numbers import Real
from typing import Any

from basecamp_dist.problems.problem import Problem
from storage.errors import RunError
from workers.policies.uniform import UniformController
from workers.simulators.gym.host import Host, global_seed, reset
from workers.simulators.gym.layers import enforces_limit
from workers.simulators.gym.simulator import GymSimulator
from workers.simulators.gym.streams import EXHAUSTED, Reseeded, Spread, attributes, generators
from workers.work import OutOfTime, Segment

MOST_STEPS = 20_000  # of all probing
SECONDS = 3.0  # for each question; a slow simulator is asked it with fewer steps
_MEND = "To mend it, call super().reset(seed=seed), and draw all chance, also of recorded data, from self.np_random."


def with_true_length(problem: Problem, asked: int | None, most_steps: int, longest: float = math.inf) -> Problem:
    """With a horizon that fits its episodes. `asked` is the user's; one that is found is at most `longest`."""
    if not isinstance(simulator := problem.simulator, GymSimulator):
        return problem
    horizon, limit = simulator.shape.horizon, problem.step_limit
    if limit and horizon > limit:
        with simulator.host.lend() as env:
            enforced = enforces_limit(env)
        if enforced or set(_lengths(simulator, most_steps, limit + 1)) == {limit}:
            note = f"The environment ends every episode by step {limit}, so the horizon is that and not {horizon}."
            return _with_horizon(replace(problem, warnings=(*problem.warnings, note)), limit)
    if limit or asked:
        return problem
    if not (lengths := _lengths(simulator, most_steps, most_steps // 2)):
        return problem
    # Where lengths vary, a good policy may last longer than random play, unless many end at what must be a limit.
    capped = lengths.count(max(lengths)) >= max(len(lengths) / 5, 3)
    fitting = lengths[0] if len(lengths) > 1 and len(set(lengths)) == 1 else max(horizon, (2 - capped) * max(lengths))
    return _with_horizon(problem, int(min(fitting, max(longest, horizon))))


def _lengths(simulator: GymSimulator, most_steps: int, stop: int) -> list[int]:
    """Of random episodes, up to the first that does not end."""
    lengths: list[int] = []
    deadline = time.time() + SECONDS
    with suppress(OutOfTime, RunError):  # a fault is left for the run to name
        while len(lengths) < 50 and (room := min(stop, most_steps - sum(lengths))) > 0:
            segment = Segment(UniformController(), 0, len(lengths), 1, room, uniform_from=0)
            # The first few episodes of a slow simulator get longer, since there is no answer without them.
            played = simulator.returns(segment, deadline + (5 * SECONDS if len(lengths) < 2 else 0))
            if played.cut:
                break
            lengths.append(played.steps)
    return lengths


def _with_horizon(problem: Problem, horizon: int) -> Problem:
    assert isinstance(problem.simulator, GymSimulator)
    simulator = replace(problem.simulator, shape=replace(problem.simulator.shape, horizon=horizon))
    recipe = problem.recipe and problem.recipe | {"options": problem.recipe["options"] | {"horizon": horizon}}
    return replace(problem, simulator=simulator, recipe=recipe)


def with_fresh_episodes(problem: Problem, most_steps: int) -> Problem:
    """Set up so that no episode is played twice, which would let a policy learn it by heart."""
    if not isinstance(simulator := problem.simulator, GymSimulator):
        return problem
    try:
        return _set_up(problem, replace(simulator, vector_host=None), _test_episodes(simulator, most_steps // 20))
    except RunError:  # left for the run to name
        return problem


def _set_up(problem: Problem, simulator: GymSimulator, test: Segment) -> Problem:
    def played_by(host: Host, warning: str, drifts: bool = False, one_copy: bool = False) -> Problem:
        changed, warnings = (
            replace(simulator, host=host, heeds_seeds=not drifts),
            (*problem.warnings, f"{warning} {_MEND}"),
        )
        return replace(problem, simulator=changed, warnings=warnings, drifts=drifts, one_copy=one_copy)

    make, ignores = simulator.host.make, "The simulator ignores reset(seed=...)"
    if not _obeys(simulator, test):
        reseeded = replace(simulator, host=Host(partial(Reseeded, make)))
        if not _obeys(reseeded, test):
            shared = _copies_share_a_stream(simulator, test)
            warning = f"{ignores}, so this run will not repeat exactly, and the interval allows for drift."
            warning += " Its copies would all play the same episodes, so one process played them." * shared
            return played_by(Host(partial(Spread, make)), warning, drifts=True, one_copy=shared)
        warning = f"{ignores}. Its own generators were seeded for it, but this run may not repeat exactly."
        problem, simulator = played_by(reseeded.host, warning), reseeded
    if _trace(replace(simulator, host=Host(simulator.host.make)), test) == _trace(simulator, test):
        return problem
    warning = "Each new copy of the simulator differs, so this run will not repeat exactly. The value is their mean."
    problem = replace(problem, warnings=tuple(each for each in problem.warnings if ignores not in each))
    return played_by(Host(simulator.host.make, renews=True), warning, drifts=True)


def _test_episodes(simulator: GymSimulator, most_steps: int) -> Segment:
    """About a hundred steps, or a few if those take long."""
    steps = max(min(most_steps, 120), 2)
    stop = min(simulator.shape.horizon, steps // 2)
    test = Segment(UniformController(), 0, 0, steps // stop, stop, uniform_from=0, parts=True)
    try:
        simulator.returns(replace(test, episodes=1, stop=1), math.inf)  # builds the environment, and loads our kernels
        simulator.returns(test, time.time() + SECONDS / 8)
    except OutOfTime:
        return replace(test, episodes=1, stop=min(stop, 8))
    return test


def _trace(simulator: GymSimulator, test: Segment) -> str:
    digest = hashlib.blake2b()
    for block in simulator.record(test, math.inf):
        digest.update(block.codes.tobytes() + block.levels[block.rewards].tobytes())
        digest.update(b"" if block.parts is None else block.parts.tobytes())
    return digest.hexdigest()


def _obeys(simulator: GymSimulator, test: Segment) -> bool:
    try:
        return _repeats(simulator, test)
    except RunError as error:
        if not isinstance(error.__context__, EXHAUSTED):
            raise
    _trace(simulator, test)  # a new copy plays what the old one could not, or else the fault is another
    return False


def _repeats(simulator: GymSimulator, test: Segment) -> bool:
    """Whether the same seed gives the same episodes again, whatever came between."""

    def played() -> tuple[tuple[str, list[bytes]], list[Any]]:
        trace = _trace(simulator, test)
        with simulator.host.lend() as env:
            states = [pickle.dumps(each) for each in generators(env)]  # they tell of chances too rare to show
            return (trace, states), [each for each in attributes(env) if isinstance(each, Real)]

    played()  # whatever is made on first use exists from here on
    (first, numbers), (second, later_numbers) = played(), played()
    if first != second:
        return False
    # A number that a seed does not reset may count episodes, or be a place in data that changes only much later.
    deadline = time.time() + SECONDS / (100 if numbers == later_numbers else 6)
    for resets in (7**power for power in range(1, 7)):
        with simulator.host.lend() as env, global_seed(resets):
            for _ in takewhile(lambda _: time.time() < deadline, range(resets)):
                reset(env, None)
        if _trace(simulator, test) != first[0]:
            return False
        if time.time() > deadline:
            break
    return True


def _copies_share_a_stream(simulator: GymSimulator, test: Segment) -> bool:
    """Whether two new processes play the same episodes. In one, copies may share a counter or a generator."""
    from ray import cloudpickle

    def trace_elsewhere(_: int) -> bytes:
        code = "import pickle, sys; read = sys.stdin.buffer; sys.path = pickle.load(read); print(pickle.load(read)())"
        work = pickle.dumps(sys.path) + cloudpickle.dumps(partial(_trace, simulator, test))
        done = subprocess.run([sys.executable, "-c", code], input=work, capture_output=True, check=True)
        return done.stdout.split()[-1]

    try:
        with ThreadPoolExecutor(2) as threads:
            return len(set(threads.map(trace_elsewhere, range(2)))) == 1
    except (subprocess.CalledProcessError, pickle.PicklingError, TypeError):  # one copy is safe in any case
        return True


def skip_ahead(problem: Problem, steps: int) -> None:
    """Take the one copy of a simulator past the steps that an earlier process has learned from."""
    horizon, seed = problem.simulator.shape.horizon, 0
    while problem.one_copy and steps > 0:
        segment = Segment(UniformController(), seed, 0, steps // horizon + 1, horizon, uniform_from=0)
        steps, seed = steps - problem.simulator.returns(segment, math.inf).steps, seed + 1
