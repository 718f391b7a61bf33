"""The world of a user's own `reset` and `step`."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np

from storage.errors import RunError
from workers.compiled import bare_kernel
from workers.draws import GOLDEN, WORLD, U, mix, word
from workers.simulators.gym.host import fault
from workers.simulators.lockstep.compiling import borrowed, compiled
from workers.simulators.lockstep.lanes import Outcomes

Function = Callable[..., Any]


def no_mask(state: Any, allowed: Any) -> None:
    pass


@dataclass(frozen=True)
class FunctionWorld:
    home: Any  # unpickled first: whatever the functions need imported
    functions: tuple[Function, Function, Function]  # reset, step and mask, from `Twins`
    state_size: int
    parts: int
    flags: int  # of the mask, or 0
    compiles: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionWorld, (self.home, self.functions, self.state_size, self.parts, self.flags, self.compiles)

    @property
    def seen_size(self) -> int:
        return self.parts + self.flags

    @cached_property
    def _loop(self) -> Function:
        return numba.njit(_loop_over(*compiled(self.functions))) if self.compiles else _loop_over(*self.functions)

    @cached_property
    def _room(self) -> tuple[Any, ...]:
        rng = np.random.Generator(np.random.SFC64(0))
        words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(rng.bit_generator.ctypes.state_address))
        return rng, words, np.zeros(self.state_size), np.zeros(self.parts), np.zeros(self.flags), np.zeros(1, np.uint32)

    def step(self, step: int, live: Any, keys: Any, actions: Any, into: Outcomes) -> None:
        loop, lane = self._loop, self._room[-1]
        try:
            unsound = loop(step, live, keys, actions, *into, *self._room)
        except (Exception, SystemExit):
            doing = f"at step {step}, given the action {actions[lane[0]]}" if step >= 0 else "in reset"
            if self.compiles:  # compiled code has no traceback, so that step is played again as Python
                try:
                    _loop_over(*self.functions)(step, lane.copy(), keys, actions, *into, *self._room)
                except Exception as again:
                    error = again
            raise fault(error.with_traceback(error.__traceback__ and error.__traceback__.tb_next), doing) from None
        if unsound >= 0:
            raise RunError(
                f"the simulator set state[{unsound}] to NaN {f'at step {step}' if step >= 0 else 'in reset'}"
            )


def _loop_over(reset: Function, advance: Function, mask: Function) -> Function:
    """A lane's arrays change only once its step is done. The loop returns the index of a NaN in a state, or -1."""

    def loop(
        step: int,
        live: Any,
        keys: Any,
        actions: Any,
        states: Any,
        shown: Any,
        rewards: Any,
        over: Any,
        rng: Any,
        words: Any,
        state: Any,
        seen: Any,
        allowed: Any,
        lane: Any,
    ) -> int:
        rng, state, seen, allowed = borrowed(rng), borrowed(state), borrowed(seen), borrowed(allowed)
        for i in live:
            lane[0] = i
            for k in range(len(state)):
                state[k] = states[i, k]
            for k in range(len(seen)):
                seen[k] = shown[i, k]
            _seed(words, keys[i], step)
            if step < 0:
                reset(state, seen, rng)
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
def _seed(words: Any, key: Any, step: int) -> None:
    """Write the state of an SFC64 generator: three words, a counter, and an empty store of spare bits."""
    first = word(key, WORLD, step)
    words[0], words[1], words[2], words[3], words[4] = first, mix(first + GOLDEN), mix(first - GOLDEN), U(1), U(0)
