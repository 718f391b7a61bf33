"""Check whether a seed fixes a simulator's episodes, and work around it if not."""

from __future__ import annotations

import hashlib
import itertools
import math
import pickle
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from basecamp_dist.problems.gym.episode_length import SECONDS
from basecamp_dist.problems.gym.running_statistics import refuse_running_statistics
from basecamp_dist.problems.problem import Problem
from storage.errors import InputError, RunError
from storage.files import WINDOWS
from workers.failures.guard import SimulatorFailed
from workers.failures.logbook import UNLISTED
from workers.policies.uniform import UniformController
from workers.policies.window import WindowController
from workers.simulators.gym.host import Host, global_seed, reset
from workers.simulators.gym.simulator import GymSimulator
from workers.simulators.gym.streams import Reseeded, Spread, attributes, generators
from workers.work import OutOfTime, Segment

# If time allows, up to this many resets come between two plays of the test episodes, even when nothing looks suspect.
MIN_RESETS = 2500
_IGNORES_SEED = "The simulator ignores reset(seed=...), or carries something over from one episode to the next"
_HOW_TO_FIX = (
    "To fix it, call super().reset(seed=seed), and make every random choice, also of recorded data, with "
    "self.np_random."
)
_NO_TIME_TO_CHECK = (
    "The time limit left no time to check that the simulator obeys reset(seed=...). If it does not, the interval may "
    "be too narrow."
)


def with_fresh_episodes(problem: Problem, most_steps: int, deadline: float = math.inf) -> Problem:
    """Return the problem set up so that no episode is played twice, since a policy could memorise it."""
    if not isinstance(simulator := problem.simulator, GymSimulator):
        return problem
    strict = replace(simulator, vector_host=None, guard=simulator.guard.strict())
    try:
        return _adapt_to_seeding(
            problem, simulator, _Probe(strict, _test_episodes(strict, most_steps // 20, deadline), deadline)
        )
    except RunError:  # The run will meet the same failure, and report it.
        return problem
    except OutOfTime:
        return replace(problem, warnings=(*problem.warnings, _NO_TIME_TO_CHECK))


def _adapt_to_seeding(problem: Problem, simulator: GymSimulator, probe: _Probe) -> Problem:
    """Apply the mildest remedy that works: none, seeding the simulator's own generators, or playing without seeds."""

    def played_by(host: Host, warning: str, drifts: bool = False, one_copy: bool = False) -> Problem:
        simulator.close()
        changed = replace(simulator, host=host, vector_host=None, heeds_seeds=not drifts)
        warnings = *problem.warnings, f"{warning} {_HOW_TO_FIX}"
        return replace(problem, simulator=changed, warnings=warnings, drifts=drifts, one_copy=one_copy)

    def host_of(make: Callable[[], Any], renews: bool = False) -> Host:
        return Host(make, renews, simulator.host.isolated)

    make, found = simulator.host.make, problem
    if not probe.obeys_seed():
        reseeded = probe.on(host_of(partial(Reseeded, make)))
        if not reseeded.obeys_seed():
            reseeded.simulator.close()
            reseeded.refuse_running_statistics()
            shared = probe.copies_share_a_stream()
            warning = f"{_IGNORES_SEED}, so this run will not repeat exactly, and the interval allows for drift."
            if shared:
                warning += " Its copies would all play the same episodes, so one process played them."
            return played_by(host_of(partial(Spread, make)), warning, drifts=True, one_copy=shared)
        warning = (
            "The simulator ignores reset(seed=...). Its own generators were seeded for it, but this run may not "
            "repeat exactly."
        )
        found, probe = played_by(reseeded.simulator.host, warning), reseeded
    if probe.copies_differ():
        probe.refuse_running_statistics()
        warning = (
            "Each new copy of the simulator differs, so this run will not repeat exactly. The value is their mean."
        )
        probe.simulator.close()
        return played_by(host_of(probe.simulator.host.make, renews=True), warning, drifts=True)
    assert isinstance(found.simulator, GymSimulator)
    return replace(found, simulator=replace(found.simulator, repeats_unseeded=probe.repeats_unseeded()))


def _test_episodes(simulator: GymSimulator, most_steps: int, deadline: float) -> Segment:
    """Choose the random episodes that the probes replay: about a hundred steps, or a few if those take long."""
    steps = max(min(most_steps, 120), 2)
    stop = min(simulator.shape.horizon, steps // 2)
    test = Segment(UniformController(), 0, 0, steps // stop, stop, uniform_from=0, parts=True)
    try:
        simulator.returns(replace(test, episodes=1, stop=1), math.inf)  # This loads our kernels.
        simulator.returns(test, min(time.time() + SECONDS / 8, deadline))
    except OutOfTime:
        return replace(test, episodes=1, stop=min(stop, 8))
    except SimulatorFailed as failure:
        if not failure.ran_out:  # The opening trial may have used up recorded data, which the probes then find out.
            raise
    return test


@dataclass(frozen=True)
class _Probe:
    """Tests a simulator's seeding by playing the same few episodes again and again."""

    simulator: GymSimulator
    test: Segment
    deadline: float

    def on(self, host: Host) -> _Probe:
        return replace(self, simulator=replace(self.simulator, host=host))

    def trace(self, seed: int = 0) -> str:
        """Play the test episodes, and return their hash."""
        digest = hashlib.blake2b()
        for block in self.simulator.record(replace(self.test, seed=seed), self.deadline):
            digest.update(block.codes.tobytes() + block.levels[block.rewards].tobytes())
            digest.update(b"" if block.parts is None else block.parts.tobytes())
        return digest.hexdigest()

    def obeys_seed(self) -> bool:
        """Return whether a seed fixes the episodes. It does not if the simulator runs out of recorded data."""
        try:
            return self._repeats()
        except SimulatorFailed as failure:
            if not failure.ran_out:
                raise
        self.trace()  # If a new copy fails too, the cause was not a lack of data, and this raises.
        return False

    def _repeats(self) -> bool:
        """Return whether the same seed gives the same episodes again, whatever was played in between."""
        host = self.simulator.host
        self.trace()  # Whatever is made on first use exists from here on.
        (first, (states, numbers)), (second, (later_states, later_numbers)) = (
            (self.trace(), host.apply(_held_state)) for _ in range(2)
        )
        if first != second or states != later_states:
            return False
        # A number that a seed does not reset may count episodes, or be a place in data that changes only much later.
        suspect, began = numbers != later_numbers, time.time()
        for resets in (7**power for power in range(1, 7)):
            until = min(began + SECONDS / (6 if suspect or resets <= MIN_RESETS else 100), self.deadline)
            if time.time() > until:
                break
            with host.lend(), self.simulator.guard.watch() as logbook, global_seed(resets):
                for _ in range(resets):
                    if time.time() > until:
                        break
                    logbook.begin(UNLISTED)
                    reset(host.env)
            if self.trace() != first:
                return False
        return True

    def copies_differ(self) -> bool:
        """Return whether a new copy plays different episodes. Assume not if there is no time to make one."""
        host = self.simulator.host
        if time.time() + host.make_seconds > self.deadline:
            return False
        with closing(Host(host.make, isolated=host.isolated)) as another:
            return self.on(another).trace() != self.trace()

    def repeats_unseeded(self) -> bool:
        """Return whether an unseeded reset replays the last episode, although different seeds give different ones."""
        shape = self.simulator.shape
        constant = Segment(WindowController.constant(shape), 0, 0, 3, min(self.test.stop, 20), parts=True)

        def all_alike(reseed_every: int) -> bool:
            played = next(iter(list(self.simulator.play(replace(constant, reseed_every=reseed_every), self.deadline))))
            alike = all((table == table[:, :1]).all() for table in (played.codes, played.rewards))
            return bool(alike and (played.parts is None or _alike_in_groups(played.parts, len(played))))

        return self.test.episodes > 1 and self.simulator.divisible and all_alike(0) and not all_alike(1)

    def refuse_running_statistics(self) -> None:
        """Raise InputError for a wrapper with running statistics. A failure of the environment just ends this check."""
        with closing(Host(self.simulator.host.make)) as host, self.simulator.guard.watch(), suppress(SimulatorFailed):
            refuse_running_statistics(self.simulator.guard.name, host.env, self.on(host).trace)

    def copies_share_a_stream(self) -> bool:
        """Return whether copies in two new processes play the same episodes.

        Copies within one process would not show that, since they may share a counter or a generator.
        """
        with ExitStack() as stack, ThreadPoolExecutor(2) as threads:

            def trace_elsewhere(_: int) -> str:
                return self.on(stack.enter_context(closing(Host(self.simulator.host.make, isolated=True)))).trace()

            try:
                return WINDOWS or len(set(threads.map(trace_elsewhere, range(2)))) == 1
            except (InputError, RunError, OutOfTime):  # One copy is safe in any case.
                return True


def _alike_in_groups(rows: np.ndarray, size: int) -> bool:
    groups = rows.reshape(-1, size, rows.shape[1])
    return np.array_equal(groups, np.broadcast_to(groups[:, :1], groups.shape), equal_nan=True)


def _held_state(env: Any) -> tuple[list[bytes], list[str]]:
    """Return the states of the environment's random generators, and its numeric attributes.

    The generators reveal unseeded random events that are too rare to show in the test episodes.
    """
    numbers = [each for each in attributes(env) if isinstance(each, Real | itertools.count)]
    return [pickle.dumps(each) for each in generators(env)], list(map(repr, numbers))


def skip_ahead(problem: Problem, steps: int) -> None:
    """If only one copy of the simulator may be used, play it past the steps that an earlier process learned from."""
    horizon, seed = problem.simulator.shape.horizon, 0
    while problem.one_copy and steps > 0:
        segment = Segment(UniformController(), seed, 0, steps // horizon + 1, horizon, uniform_from=0)
        steps, seed = steps - problem.simulator.returns(segment, math.inf).steps, seed + 1
