"""The rollout loop, which has any policy play many episodes of any simulator side by side.

Each episode has a *lane*, which is its index in the arrays of a batch.

Two cases have a faster loop of their own: a window policy on a table (`workers.policies.window_kernel`), and a
Gymnasium environment that can only play one episode at a time. Tests check that both give the same bytes as this loop.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Indices, Ints, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel
from workers.draws import ALWAYS, draw_members, explore
from workers.playing import NOTHING_SEEN, Lanes, stage_of
from workers.shape import Shape
from workers.work import Segment, check_time


class Episodes(Protocol):
    """A simulator's episodes, all at the same step. They write their symbols and rows to the rollout's lanes."""

    @property
    def live(self) -> LaneNumbers:
        """The lanes whose episodes are not over."""

    @property
    def rewards(self) -> NDArray[np.number]:
        """[episodes]: the rewards of the latest step, in whatever form the simulator records them."""

    def advance(self, actions: Ints) -> LaneNumbers:
        """Play one step in the live lanes, and return which those were."""


class Recording(NamedTuple):
    """Where a rollout writes. Step t goes to row max(t - first_step, 0), so earlier steps are overwritten."""

    codes: Indices  # [rows, episodes], as in a `Block`
    rewards: NDArray[np.number]  # [rows, episodes]
    first_step: int
    parts: list[Singles] | None = None  # Each step appends the observation vectors of the episodes that played it.


class Rollout:
    """Plays a segment's episodes, up to `lane_count` at a time."""

    def __init__(self, shape: Shape, segment: Segment, lane_count: int) -> None:
        self._shape, self._segment, self._lanes = shape, segment, Lanes.empty(lane_count, shape)
        self._policy = segment.controller.bind(shape, self._lanes)

    def begin(self, keys: Keys) -> Lanes:
        """Return the lanes for the episodes with these keys. The simulator then writes its first observations there."""
        lanes = Lanes._make(array[: len(keys)] for array in self._lanes)
        lanes.keys[:], lanes.members[:] = keys, draw_members(keys, self._segment.weights)
        lanes.symbols[:], lanes.rows[:] = NOTHING_SEEN, 0
        return lanes

    def play(self, episodes: Episodes, lanes: Lanes, into: Recording, deadline: float) -> Ints:
        """Act, explore, step and record, until the episodes are over or the segment stops. Returns their lengths."""
        shape, segment, (keys, _, symbols, rows, actions, *_) = self._shape, self._segment, lanes
        bursts, lengths = np.zeros((2, len(keys)), np.int64)
        burst_rate, padding = round(segment.burst_rate * ALWAYS), shape.padding
        for step in range(segment.stop):
            check_time(deadline)
            live = episodes.live
            if step >= segment.uniform_from:
                _explore(step, live, keys, ALWAYS, 1, shape.actions, bursts, actions)
            else:
                self._policy(step, stage_of(step, shape.horizon), live)
                if burst_rate:
                    _explore(step, live, keys, burst_rate, segment.burst_length, shape.actions, bursts, actions)
            stepped, row = episodes.advance(actions), max(step - into.first_step, 0)
            _record(
                step, stepped, symbols, bursts, episodes.rewards, padding, into.codes[row], into.rewards[row], lengths
            )
            if into.parts is not None:
                into.parts.append(rows[stepped])
            if not len(episodes.live):
                break
        return lengths


@bare_kernel
def _explore(
    step: int, live: LaneNumbers, keys: Keys, rate: int, length: int, count: int, bursts: Ints, actions: Ints
) -> None:
    """Replace the action of each lane that is in a burst of uniform actions. `bursts` holds the steps left of each."""
    for i in live:
        bursts[i], drawn = explore(keys[i], step, bursts[i], rate, length, count)
        actions[i] = np.int64(drawn) if bursts[i] else actions[i]


@bare_kernel
def _record(
    step: int,
    stepped: LaneNumbers,
    symbols: Ints,
    bursts: Ints,
    step_rewards: NDArray[np.number],
    padding: int,
    codes: Indices,
    rewards: NDArray[np.number],
    lengths: Ints,
) -> None:
    # A code is twice the step's symbol, plus 1 if the action was exploratory.
    if len(stepped) == len(codes):  # This loop needs no look-ups, so it is compiled to SIMD instructions.
        for i in range(len(codes)):
            codes[i], rewards[i], lengths[i] = 2 * symbols[i] + (bursts[i] > 0), step_rewards[i], step + 1
        return
    for i in range(len(codes)):
        codes[i], rewards[i] = padding, 0
    for lane in stepped:
        codes[lane], rewards[lane], lengths[lane] = 2 * symbols[lane] + (bursts[lane] > 0), step_rewards[lane], step + 1
