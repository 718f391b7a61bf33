"""A user's world under a run's rules for failures: see `workers.failures.guard`."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from workers.arrays import Keys, LaneNumbers
from workers.failures.guard import Guard, ProcessFault, SimulatorFailed, fault
from workers.failures.isolation import Isolated
from workers.failures.logbook import UNLISTED, own_logbook
from workers.simulators.lockstep.functions import FunctionWorld
from workers.simulators.lockstep.lanes import Actions, Outcomes


class GuardedWorld:
    """Catches a world's failures. With a failure reward, a lane that fails ends with it, and the others go on."""

    def __init__(self, world: FunctionWorld, guard: Guard, isolated: bool) -> None:
        self.world, self._guard, self._isolated = world, guard, isolated
        self.state_size, self.seen_size = world.state_size, world.seen_size
        self._process: Isolated | None = None
        self._failed_resets: dict[int, float] = {}  # The reward for each episode's key. It is paid at the first step.
        self._group = 1  # Under --step-timeout, the number of lanes that one call is trusted to finish in time.

    def __reduce__(self) -> tuple[Callable[..., GuardedWorld], tuple[object, ...]]:
        return GuardedWorld, (self.world, self._guard, self._isolated)

    def isolated(self) -> GuardedWorld:
        return self if self._isolated else GuardedWorld(self.world, self._guard, True)

    def step(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        if step == 0 and self._failed_resets:
            failed = np.array([key in self._failed_resets for key in keys[live].tolist()], bool)
            for lane in live[failed]:
                into.rewards[lane], into.over[lane] = self._failed_resets.pop(int(keys[lane])), True
            live = live[~failed]
        # This is set once a call has died or hung, since only calls of one lane can show which was at fault.
        singly = False
        while len(live):
            group = live[: 1 if singly else self._group if self._guard.step_timeout else len(live)]
            try:
                self._advance(step, group, keys, actions, into)
                live = live[len(group) :]
            except SimulatorFailed as failure:
                if failure.lane is None and len(group) > 1:
                    singly = True
                    continue
                lane = failure.lane = int(group[0]) if failure.lane is None else failure.lane
                if self._guard.failure_reward is None:
                    raise
                reward, live = self._guard.absorb(failure, ""), live[live > lane]
                if step >= 0:
                    into.rewards[lane], into.over[lane] = reward, True
                else:
                    self._failed_resets[int(keys[lane])], into.seen[lane, self.world.parts :] = reward, 1

    def _advance(self, step: int, lanes: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        process, logbook = self._ready_process(), own_logbook()
        began = time.monotonic()
        logbook.begin(UNLISTED)
        try:
            if process is None:
                self.world.step(step, lanes, keys, actions, into)
            else:
                tables, failure = process.apply(_stepped, step, keys[lanes], actions[lanes], [t[lanes] for t in into])
                for table, changed in zip(into, tables, strict=True):
                    table[lanes] = changed
                if failure:
                    failure.lane = int(lanes[failure.lane])
                    raise failure
        except ProcessFault as error:
            doing = f"at step {step}, given the action {actions[lanes[0]]}" if step >= 0 else "in reset"
            raise fault(error, doing) from None
        finally:
            logbook.end()
        if timeout := self._guard.step_timeout:
            # A call aims to take a twentieth of the timeout, and its number of lanes at most doubles each time.
            fitting = len(lanes) * timeout / 20 / max(time.monotonic() - began, 1e-9)
            self._group = int(max(min(fitting, 2 * self._group, 2**16), 1))

    def _ready_process(self) -> Isolated | None:
        """Compile the functions where they are to run, since that time is no part of a step."""
        if not self._isolated:
            self.world.compile()
        elif not (self._process and self._process.alive):
            self._process = Isolated()
            self._process.hold(partial(_compiled, self.world))
        return self._process

    def close(self) -> None:
        if self._process:
            self._process.kill()


def _compiled(world: FunctionWorld) -> FunctionWorld:
    world.compile()
    return world


def _stepped(
    world: FunctionWorld, step: int, keys: Keys, actions: Actions, tables: list[np.ndarray]
) -> tuple[list[np.ndarray], SimulatorFailed | None]:
    """Advance the lanes in the child process, as far as the first that fails. Returns the arrays and any failure."""
    try:
        world.step(step, np.arange(len(keys), dtype=np.uint32), keys, actions, Outcomes._make(tables))
    except SimulatorFailed as failure:
        return tables, failure
    return tables, None
