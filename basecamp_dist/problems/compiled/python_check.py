"""Checking a compiled simulator against its plain Python before a run starts.

Numba skips many of Python's checks, such as those on the arguments of `rng`, and its integers have 64 bits. So some
random episodes are played in which every step is run both ways, from the same state and with the same random numbers.
Rounding errors therefore cannot add up.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from workers.arrays import Keys, LaneNumbers
from workers.failures.guard import SimulatorFailed
from workers.failures.logbook import UNLISTED, own_logbook
from workers.policies.uniform import UniformController
from workers.simulators.lockstep.functions import FunctionWorld
from workers.simulators.lockstep.lanes import Actions, Outcomes, World
from workers.simulators.lockstep.simulator import LockstepSimulator
from workers.work import Segment

STEPS = 10_000  # The check plays about this many steps, if episodes last until the horizon.
MIN_EPISODES = 16  # Even at a long horizon, several initial states are checked.
MAX_EPISODES = 1024  # At a short horizon, this caps the episodes that are played side by side.
LONGEST_CHECK = 2.0  # The check ends once Python has run for this many seconds. The run's results do not depend on it.
TOLERANCE = 1e-5  # This is relative, and allows for sums in another order and for single precision.


class _OutOfTimeError(Exception):
    pass


class _ComparingWorld:
    """A world that plays each step as Python and then compiled, and keeps the first difference."""

    def __init__(self, world: FunctionWorld, guarded: World) -> None:
        self._compiled, self._python, self._parts = guarded, replace(world, compiles=False), world.parts
        self.state_size, self.seen_size = world.state_size, world.seen_size
        self._seconds = 0.0
        self.difference: str | None = None

    def step(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        expected = Outcomes._make(table.copy() for table in into)
        with np.errstate(all="ignore"):
            for lane in live[:, None]:
                if self._seconds > LONGEST_CHECK:
                    raise _OutOfTimeError
                began = time.thread_time()
                own_logbook().begin(UNLISTED)
                if (entry := self._python.play(step, lane, keys, actions, expected)) >= 0:
                    expected.states[lane, entry] = np.nan
                own_logbook().end()
                self._seconds += time.thread_time() - began
        self._compiled.step(step, live, keys, actions, into)
        self.difference = self.difference or self._first_difference(step, actions, into, expected)

    def _first_difference(self, step: int, actions: Actions, got: Outcomes, expected: Outcomes) -> str | None:
        parts = self._parts
        pairs = {
            "state[{}]": (got.states, expected.states),
            "the reward": (got.rewards[:, None], expected.rewards[:, None]),
            "done": (got.over[:, None], expected.over[:, None]),
            "seen[{}]": (got.seen[:, :parts], expected.seen[:, :parts]),
            "allowed[{}]": (got.seen[:, parts:], expected.seen[:, parts:]),
        }
        for name, (compiled, python) in pairs.items():
            for lane, entry in np.argwhere(~np.isclose(compiled, python, TOLERANCE, TOLERANCE**2, equal_nan=True))[:1]:
                when = f"at step {step}, given the action {actions[lane]}" if step >= 0 else "in reset"
                values = (
                    f"{compiled[lane, entry].item():.9g} when compiled and {python[lane, entry].item():.9g} in Python"
                )
                return f"{when}, {name.format(entry)} is {values}"
        return None


def python_warnings(name: str, simulator: LockstepSimulator, world: FunctionWorld) -> tuple[str, ...]:
    """Return a warning if the two versions differ. An exception in either is a `RunError` with the user's traceback."""
    world.compile()  # Code that cannot be compiled is refused as such, whatever it would do in Python.
    both, horizon = _ComparingWorld(world, simulator.world), simulator.shape.horizon
    episodes = min(max(STEPS // horizon, MIN_EPISODES), MAX_EPISODES)
    segment = Segment(UniformController(), 0, 0, episodes, min(horizon, STEPS))
    try:
        replace(simulator, world=both).returns(segment, math.inf)
    except _OutOfTimeError:
        pass
    except SimulatorFailed:
        if simulator.guard.failure_reward is None:  # Otherwise failures are expected, and the check ends at the first.
            raise
    if not both.difference:
        return ()
    return (
        f"{name} gives other results when it is compiled than it does as plain Python: {both.difference}. "
        "The run uses the compiled version. Look for arithmetic on integers, which have 64 bits in Numba and stay "
        "whole in a power such as 2 ** -1. If Numba only draws other random numbers than NumPy, that does no harm. "
        "Give compiled=False to run the Python version.",
    )
