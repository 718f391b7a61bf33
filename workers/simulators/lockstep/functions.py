"""The world of a user's own `reset` and `step`."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numba
import numpy as np

from storage.errors import RunError
from workers.arrays import Flags, Floats, Keys, LaneNumbers, Words
from workers.compiled import bare_kernel, specialised
from workers.draws import GOLDEN, WORLD, U, mix, word
from workers.failures.guard import FAULTS, SimulatorFailed, fault
from workers.failures.watchdog import Hung
from workers.simulators.lockstep.compiling import STEP_RESULT, borrowed, compiled, first_line
from workers.simulators.lockstep.lanes import Actions, Outcomes
from workers.simulators.lockstep.tracebacks import replayed, without_our_frames

Function = Callable[..., Any]
ONLY_COMPILED = (
    "That step fails only when it is compiled, and not as plain Python. Look for arithmetic on integers, which have "
    "64 bits in Numba, or give compiled=False. The exception came from within:"
)


def no_mask(state: Any, allowed: Any) -> None:
    pass


class _Scratch(NamedTuple):
    """What the loop over lanes passes to the user's functions, and reuses for each lane."""

    rng: np.random.Generator
    rng_state: Words  # This is a view of the generator's own memory, through which it is reseeded.
    state: Floats
    seen: Floats
    allowed: Floats
    lane: LaneNumbers  # [1]: the lane that is being played, so that an exception can be traced to it.


@dataclass(frozen=True)
class FunctionWorld:
    home: Any  # It is unpickled first, which imports whatever the functions need.
    functions: tuple[Function, Function, Function]  # These are reset, step and mask, as copied by `Twins`.
    state_size: int
    parts: int
    flags: int  # The length of the action mask, or 0 if there is none.
    compiles: bool
    action_size: int = 0  # The number of the action's parts, or 0 if it is an index.

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionWorld, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def seen_size(self) -> int:
        return self.parts + self.flags

    @cached_property
    def _loop(self) -> Function:
        if not self.compiles:
            return self._python_loop()
        has_parts = bool(self.action_size)
        loop, empty = numba.njit(_loop_over(compiled(self.functions, has_parts), has_parts)), np.zeros((0, 0))
        lanes = np.zeros(0, np.uint32), np.zeros(0, np.uint64), empty if has_parts else np.zeros(0, np.int64)
        return specialised(loop, rest=(0, *lanes, empty, empty, np.zeros(0), np.zeros(0, bool), *self._scratch))

    def _python_loop(self) -> Function:
        return _loop_over(self.functions, bool(self.action_size))

    @cached_property
    def _scratch(self) -> _Scratch:
        rng = np.random.Generator(np.random.SFC64(0))
        rng_state = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(rng.bit_generator.ctypes.state_address))
        state, seen, allowed = np.zeros(self.state_size), np.zeros(self.parts), np.zeros(self.flags)
        return _Scratch(rng, rng_state, state, seen, allowed, lane=np.zeros(1, np.uint32))

    def compile(self) -> Function:
        """Return the loop over lanes. Functions that Numba cannot compile are refused with an `InputError`."""
        return self._loop

    def step(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        if (nan_index := self.play(step, live, keys, actions, into)) >= 0:
            raise RunError(
                f"the simulator set state[{nan_index}] to NaN {f'at step {step}' if step >= 0 else 'in reset'}"
            )

    def play(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> int:
        """Advance the lanes until one has a NaN in its state. Return the index of that entry, or -1."""
        loop = self._loop  # It is compiled for one set of types, and does not check them.
        live, keys = np.ascontiguousarray(live, np.uint32), np.ascontiguousarray(keys, np.uint64)
        actions = np.ascontiguousarray(actions, float if self.action_size else np.int64)
        try:
            return int(loop(step, live, keys, actions, *into, *self._scratch))
        except FAULTS as caught:
            error = caught  # It is replayed outside this block, or Python would chain the two exceptions.
        lane = int(self._scratch.lane[0])
        if isinstance(failure := self._failure(error, step, lane, keys, actions, into), SimulatorFailed):
            failure.lane = lane
        raise failure

    def _failure(
        self, error: BaseException, step: int, lane: int, keys: Keys, actions: Actions, into: Outcomes
    ) -> RunError:
        """Describe an exception in one lane. Compiled code has no traceback, so its step is played again as Python."""
        doing = f"at step {step}, given the action {actions[lane]}" if step >= 0 else "in reset"
        reset, advance, mask = self.functions
        if self.compiles and not isinstance(error, Hung):
            alone = (table[lane : lane + 1].copy() for table in (keys, actions, *into))
            again = replayed(error, partial(self._python_loop(), step, [0], *alone, *self._scratch))
            if again is None:
                without_our_frames(error)
                suspects = [advance if step >= 0 else reset, *([mask] if self.flags else [])]
                return SimulatorFailed(f"{fault(error, doing)}\n{ONLY_COMPILED}{''.join(map(first_line, suspects))}")
            error = again
        if not without_our_frames(error) and step >= 0 and not isinstance(error, Hung):
            # The loop could not store what the user's step returned.
            return RunError(f"{STEP_RESULT}, but did not {doing}: {error}{first_line(advance)}")
        return fault(error, doing)


def _loop_over(functions: Sequence[Function], has_parts: bool) -> Function:
    """Return a loop that plays one step in each live lane, and returns the index of a NaN in a state, or -1.

    A lane's arrays change only once its step is done, so a step that raised an exception can be replayed.
    """
    reset, advance, mask = functions

    def loop(
        step: int,
        live: LaneNumbers,
        keys: Keys,
        actions: Actions,
        states: Floats,
        shown: Floats,
        rewards: Floats,
        over: Flags,
        rng: np.random.Generator,
        rng_state: Words,
        state: Floats,
        seen: Floats,
        allowed: Floats,
        lane: LaneNumbers,
    ) -> int:
        rng, state, seen, allowed = borrowed(rng), borrowed(state), borrowed(seen), borrowed(allowed)
        for i in live:
            lane[0] = i
            for k in range(len(state)):
                state[k] = states[i, k]
            for k in range(len(seen)):
                seen[k] = shown[i, k]
            _seed(rng_state, keys[i], step)
            if step < 0:
                reset(state, seen, rng)
            elif has_parts:  # The user's step gets a copy, since it might write to it.
                rewards[i], over[i] = advance(state, actions[i].copy(), seen, rng)
            else:
                rewards[i], over[i] = advance(state, int(actions[i]), seen, rng)
            if len(allowed) and not over[i]:
                for k in range(len(allowed)):
                    allowed[k] = 1
                mask(state, allowed)
                for k in range(len(allowed)):
                    shown[i, len(seen) + k] = allowed[k]
            for k in range(len(state)):
                if state[k] != state[k]:
                    return k
                states[i, k] = state[k]
            for k in range(len(seen)):
                shown[i, k] = seen[k]
        return -1

    return loop


@bare_kernel
def _seed(rng_state: Words, key: np.uint64, step: int) -> None:
    """Write the state of an SFC64 generator: three words, a counter, and an empty store of spare bits."""
    first = word(key, WORLD, step)
    rng_state[0], rng_state[1], rng_state[2], rng_state[3], rng_state[4] = (
        first,
        mix(first + GOLDEN),
        mix(first - GOLDEN),
        U(1),
        U(0),
    )
