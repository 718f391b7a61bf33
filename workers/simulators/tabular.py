"""The simulator of problems with tables: it builds their alias tables, and has policies roll out on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from storage.shards import Block
from workers.arrays import Floats, Indices, Ints, Keys, LaneNumbers
from workers.compiled import bare_kernel, frozen, kernel, specialised
from workers.draws import ALWAYS, U, draw_members, episode_keys
from workers.playing import Lanes
from workers.rollout import Recording, Rollout
from workers.shape import Shape
from workers.tape import FusedController, Tables, Tape, advance, first_state
from workers.work import Returns, Segment, check_time

BLOCK_STEPS = 2**19  # recorded in a block, so that its columns stay in the cache until they are written
LONGEST_CALL = 2**21  # steps in a block, recorded or not; the deadline is checked between blocks
LANES = 256  # the fewest episodes in a block: enough independent steps to hide memory latency
# The rollout loop plays so many lanes at once that a step of them all costs about this much. With fewer, its Python
# calls would matter, and with more, the policy's memories would leave the cache.
TILE_COST = 2e5


@dataclass(frozen=True)
class Rows:
    """Sparse distributions over outcomes. Row i holds the entries `offsets[i]:offsets[i + 1]`, and sums to 1."""

    offsets: NDArray[Any]  # [rows + 1]
    chance: NDArray[np.float64]  # [entries]
    state: NDArray[Any]  # [entries]
    observation: NDArray[Any]  # [entries]
    reward: NDArray[np.float64]  # [entries]


@dataclass(frozen=True)
class Dynamics:
    """A problem's tables, as the simulator reads them. `layers` is 1, or the horizon if they vary with time."""

    start: NDArray[np.float64]  # [states]
    moves: Rows  # row (layer * actions + action) * states + state
    # Where joint rows over (next state, observation) would be too many, `moves` gives observation 0, and the
    # observation is drawn from these, whose `state` and `reward` are 0. Rows as above, by the next state.
    sensor: Rows | None = None


@kernel
def _alias_cells(offsets: NDArray[np.int64], chance: NDArray[np.float64], outcome: NDArray[np.uint64]) -> Any:
    """Vose's method, row by row. Returns [entries, 3]."""
    cells = np.empty((len(chance), 3), np.uint64)
    mass, small, large = chance.copy(), np.empty(len(chance), np.int32), np.empty(len(chance), np.int32)
    for row in range(len(offsets) - 1):
        smalls = larges = 0
        for k in range(offsets[row], offsets[row + 1]):
            mass[k] *= offsets[row + 1] - offsets[row]
            cells[k, 0], cells[k, 1], cells[k, 2] = U(0), outcome[k], outcome[k]
            if mass[k] < 1:
                small[smalls], smalls = k, smalls + 1
            else:
                large[larges], larges = k, larges + 1
        while smalls and larges:
            smalls -= 1
            poor, rich = small[smalls], large[larges - 1]
            cells[poor, 0], cells[poor, 2] = U(max(mass[poor], 0.0) * 2.0**32), outcome[rich]
            mass[rich] -= 1 - mass[poor]
            if mass[rich] < 1:
                small[smalls], smalls, larges = rich, smalls + 1, larges - 1
    return cells


def _alias_tables(shape: Shape, dynamics: Dynamics) -> Tables:
    states = len(dynamics.start)
    support = np.flatnonzero(dynamics.start)
    nothing = np.zeros(len(support))
    start = Rows(np.array([0, len(support)]), dynamics.start[support], support, nothing, nothing)
    parts = [part for part in (dynamics.moves, dynamics.sensor, start) if part is not None]
    levels, level = np.unique(dynamics.moves.reward, return_inverse=True)
    observation_shift = (states - 1).bit_length()
    reward_shift = observation_shift + (shape.observations - 1).bit_length()
    word_type = np.uint32 if reward_shift + (len(levels) - 1).bit_length() <= 32 else np.uint64
    outcome = np.concatenate([p.state.astype(U) | (p.observation.astype(U) << U(observation_shift)) for p in parts])
    outcome[: len(level)] |= level.astype(U) << U(reward_shift)
    lengths = np.concatenate([np.diff(part.offsets) for part in parts]).astype(np.int64)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    move_rows, layer_rows = len(dynamics.moves.offsets) - 1, shape.actions * states
    cells = _alias_cells(offsets, np.concatenate([part.chance for part in parts]), outcome)
    return Tables(
        rows=frozen((offsets[:-1].astype(U) << U(32)) | lengths.astype(U)),
        cells=frozen(cells.ravel().astype(word_type, copy=False)),
        levels=frozen(levels.astype(np.float64)),
        states=states,
        actions=shape.actions,
        observations=shape.observations,
        layer_rows=layer_rows if move_rows > layer_rows else 0,
        sensor_row=move_rows if dynamics.sensor else 0,
        observation_shift=observation_shift,
        reward_shift=reward_shift,
    )


@dataclass(frozen=True)
class TabularSimulator:
    shape: Shape
    dynamics: Dynamics
    failures: ClassVar[int] = 0

    @cached_property
    def tables(self) -> Tables:
        return _alias_tables(self.shape, self.dynamics)

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        first_step, first_episode = max(segment.record_from, 0), segment.first_episode
        for tape in self._play(segment, deadline, first_step, scored=False):
            steps = len(tape.keys) * segment.stop
            yield Block(
                tape.codes,
                tape.rewards,
                self.tables.levels,
                first_step,
                first_episode,
                segment.layer,
                steps,
                None,
                segment.random_steps_only,
            )
            first_episode += len(tape.keys)

    def returns(self, segment: Segment, deadline: float) -> Returns:
        tapes = self._play(segment, deadline, segment.stop - 1, scored=True)
        return Returns(np.concatenate([tape.returns for tape in tapes]), segment.episodes * segment.stop)

    def close(self) -> None:
        pass

    def begin(self, seed: int, episodes: int) -> tuple[TabularCohort, NDArray[np.int64]]:
        keys = episode_keys(seed, 0, episodes)
        return TabularCohort(self.tables, keys, _first_states(self.tables, keys), 0), np.full(episodes, -1)

    def _play(self, segment: Segment, deadline: float, record_from: int, scored: bool) -> Iterator[Tape]:
        rows = segment.stop - record_from
        lanes = min(LANES, max(8 * LONGEST_CALL // segment.stop, 1))  # fewer, where they would overrun a deadline
        width = min(segment.episodes, max(lanes, min(BLOCK_STEPS // rows, LONGEST_CALL // segment.stop)))
        codes = np.empty(rows * width, self.shape.code_type)
        rewards = np.empty(rows * width, np.min_scalar_type(len(self.tables.levels) - 1))
        fill = self._filler(segment, width, deadline)
        for done in range(0, segment.episodes, width):
            check_time(deadline)
            episodes = min(width, segment.episodes - done)
            keys = episode_keys(segment.seed, segment.first_episode + done, episodes)
            tape = Tape(
                keys,
                draw_members(keys, segment.weights),
                segment.stop,
                segment.uniform_from,
                round(segment.burst_rate * ALWAYS),
                segment.burst_length,
                record_from,
                codes[: rows * episodes].reshape(rows, episodes),
                rewards[: rows * episodes].reshape(rows, episodes),
                float(self.shape.discount),
                np.zeros(episodes if scored else 0),
            )
            fill(tape)
            yield tape

    def _filler(self, segment: Segment, block_width: int, deadline: float) -> Callable[[Tape], None]:
        """What fills a tape with the segment's episodes: the policy's fused kernel, or else the rollout loop."""
        controller, past_horizon = segment.controller, segment.stop > self.shape.horizon
        if past_horizon and self.tables.layer_rows:
            raise InputError(f"the model has tables for {self.shape.horizon} steps, so it cannot play {segment.stop}")
        if isinstance(controller, FusedController) and not past_horizon:
            return partial(controller.roll, self.tables)
        tiles = math.ceil(block_width / max(LANES, TILE_COST / (controller.step_cost + 10)))
        tile = math.ceil(block_width / tiles)
        rollout = Rollout(self.shape, segment, tile)

        def fill(tape: Tape) -> None:
            for first in range(0, len(tape.keys), tile):
                own = slice(first, first + tile)
                lanes = rollout.begin(tape.keys[own])
                episodes = TabularEpisodes(self.tables, lanes, tape.rewards.dtype, tape.discount, tape.returns[own])
                recording = Recording(tape.codes[:, own], tape.rewards[:, own], tape.record_from)
                rollout.play(episodes, lanes, recording, deadline)

        return fill


class TabularEpisodes:
    """They are what the rollout loop plays. Their rewards are indices into the table's distinct ones."""

    def __init__(
        self, tables: Tables, lanes: Lanes, reward_type: np.dtype[Any], discount: float, returns: Floats
    ) -> None:
        """The discounted rewards are added to `returns`, unless that is empty."""
        self.live: LaneNumbers = np.arange(len(lanes.keys), dtype=np.uint32)
        self.rewards, states = np.zeros(len(lanes.keys), reward_type), _first_states(tables, lanes.keys)
        self._step, self._weight, self._discount = 0, 1.0, discount
        self._advance = specialised(
            _advance_lanes,
            tables,
            lanes.keys,
            states,
            lanes.symbols,
            self.rewards,
            returns,
            rest=(0, 1.0, lanes.actions),
        )

    def advance(self, actions: Ints) -> LaneNumbers:
        self._advance(self._step, self._weight, actions)
        self._step, self._weight = self._step + 1, self._weight * self._discount
        return self.live


@bare_kernel
def _advance_lanes(
    tables: Tables,
    keys: Keys,
    states: NDArray[np.uint64],
    symbols: Ints,
    rewards: Indices,
    returns: Floats,
    step: int,
    weight: float,
    actions: Ints,
) -> None:
    for i in range(len(keys)):
        states[i], observation, rewards[i] = advance(tables, keys[i], step, states[i], actions[i])
        symbols[i] = actions[i] * tables.observations + np.int64(observation)
    for i in range(len(returns)):
        returns[i] += weight * tables.levels[rewards[i]]


class TabularCohort:
    def __init__(self, tables: Tables, keys: NDArray[np.uint64], states: NDArray[np.uint64], step: int) -> None:
        self._tables, self._keys, self._states, self._step = tables, keys, states, step

    def step(self, actions: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        seen, rewards = np.empty(len(actions), np.int64), np.empty(len(actions))
        _advance_all(self._tables, self._keys, self._step, self._states, actions, seen, rewards)
        self._step += 1
        return seen, rewards

    def copies(self, picks: NDArray[np.int64], seed: int) -> TabularCohort:
        return TabularCohort(self._tables, episode_keys(seed, 0, len(picks)), self._states[picks], self._step)


@kernel
def _first_states(tables: Tables, keys: Any) -> Any:
    states = np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        states[i] = first_state(tables, keys[i])
    return states


@bare_kernel
def _advance_all(tables: Tables, keys: Any, step: int, states: Any, actions: Any, seen: Any, rewards: Any) -> None:
    for i in range(len(keys)):
        states[i], seen[i], level = advance(tables, keys[i], step, states[i], actions[i])
        rewards[i] = tables.levels[level]
