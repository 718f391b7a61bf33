"""The simulator of problems with tables: it builds their alias tables, and has policies roll out on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from storage.errors import InputError
from storage.shards import Block
from workers.arrays import Floats, Indices, Ints, Keys, LaneNumbers, Words
from workers.compiled import bare_kernel, frozen, kernel, specialised
from workers.draws import ALWAYS, U, draw_members, episode_keys
from workers.playing import Lanes
from workers.rollout import Recording, Rollout
from workers.shape import Shape
from workers.tape import FusedController, Tables, Tape, advance, first_state
from workers.work import Returns, Segment, check_time

MAX_RECORDED_STEPS = 2**19  # A block records about this many steps, so that it stays in the cache until it is written.
# A block plays about this many steps, recorded or not, since the deadline is checked between blocks.
MAX_BLOCK_STEPS = 2**21
MIN_LANES = 256  # A block has at least this many episodes, whose independent steps hide the latency of memory.
# The rollout loop plays so many lanes at once that a step of them all costs about this many table steps. With fewer,
# its Python calls would matter, and with more, the policy's memories would leave the cache.
TILE_COST = 2e5


@dataclass(frozen=True)
class Rows:
    """Sparse distributions over outcomes. Row i holds the entries `offsets[i]:offsets[i + 1]`, and sums to 1."""

    offsets: Indices  # [rows + 1]
    chance: Floats  # [entries]: the probability of each outcome
    state: Indices  # [entries]
    observation: Indices  # [entries]
    reward: Floats  # [entries]


@dataclass(frozen=True)
class Dynamics:
    """A problem's tables, as the simulator reads them. `layers` is 1, or the horizon if they vary with time."""

    start: Floats  # [states]
    moves: Rows  # The transition model. Its row is (layer * actions + action) * states + state.
    # A separate observation model, for when a joint distribution over next states and observations would be too large.
    # `moves` then gives observation 0, and `state` and `reward` are 0 here. Its rows are numbered as above, but by the
    # next state.
    sensor: Rows | None = None


@kernel
def _alias_cells(offsets: Ints, chance: Floats, outcome: Words) -> Words:
    """Build each row's alias table by Vose's method. Returns [entries, 3], as in `Tables.cells`."""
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
            underfull, overfull = small[smalls], large[larges - 1]
            cells[underfull, 0], cells[underfull, 2] = U(max(mass[underfull], 0.0) * 2.0**32), outcome[overfull]
            mass[overfull] -= 1 - mass[underfull]
            if mass[overfull] < 1:
                small[smalls], smalls, larges = overfull, smalls + 1, larges - 1
    return cells


def _alias_tables(shape: Shape, dynamics: Dynamics) -> Tables:
    states = len(dynamics.start)
    support = np.flatnonzero(dynamics.start)
    start = Rows(
        np.array([0, len(support)]), dynamics.start[support], support, np.zeros_like(support), np.zeros(len(support))
    )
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
                first_step=first_step,
                first_episode=first_episode,
                layer=segment.layer,
                steps=steps,
                random_steps_only=segment.random_steps_only,
            )
            first_episode += len(tape.keys)

    def returns(self, segment: Segment, deadline: float) -> Returns:
        tapes = self._play(segment, deadline, segment.stop - 1, scored=True)
        return Returns(
            np.concatenate([tape.returns for tape in tapes]), np.broadcast_to(segment.stop, segment.episodes)
        )

    def close(self) -> None:
        pass

    def begin(self, seed: int, episodes: int) -> tuple[TabularCohort, Ints]:
        keys = episode_keys(seed, 0, episodes)
        return TabularCohort(self.tables, keys, _first_states(self.tables, keys), 0), np.full(episodes, -1)

    def _play(self, segment: Segment, deadline: float, record_from: int, scored: bool) -> Iterator[Tape]:
        rows = segment.stop - record_from
        # Very long episodes get fewer lanes, so that one block cannot overrun a deadline by much.
        lanes = min(MIN_LANES, max(8 * MAX_BLOCK_STEPS // segment.stop, 1))
        per_block = min(segment.episodes, max(lanes, min(MAX_RECORDED_STEPS // rows, MAX_BLOCK_STEPS // segment.stop)))
        codes = np.empty(rows * per_block, self.shape.code_type)
        rewards = np.empty(rows * per_block, np.min_scalar_type(len(self.tables.levels) - 1))
        fill = self._filler(segment, per_block, deadline)
        for done in range(0, segment.episodes, per_block):
            check_time(deadline)
            episodes = min(per_block, segment.episodes - done)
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

    def _filler(self, segment: Segment, block_episodes: int, deadline: float) -> Callable[[Tape], None]:
        """Return a function that fills a tape with episodes, by the policy's fused kernel or by the rollout loop."""
        controller, past_horizon = segment.controller, segment.stop > self.shape.horizon
        if past_horizon and self.tables.layer_rows:
            raise InputError(f"the model has tables for {self.shape.horizon} steps, so it cannot play {segment.stop}")
        if isinstance(controller, FusedController) and not past_horizon:
            return partial(controller.roll, self.tables)
        tiles = math.ceil(block_episodes / max(MIN_LANES, TILE_COST / (controller.step_cost + 10)))
        tile = math.ceil(block_episodes / tiles)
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
    """A table's episodes, for the rollout loop. Their rewards are indices into `Tables.levels`."""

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
    states: Words,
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
    """A table's episodes that can be forked. See `workers.work.ForkableEpisodes`."""

    def __init__(self, tables: Tables, keys: Keys, states: Words, step: int) -> None:
        self._tables, self._keys, self._states, self._step = tables, keys, states, step

    def step(self, actions: Ints) -> tuple[Ints, Floats]:
        seen, rewards = np.empty(len(actions), np.int64), np.empty(len(actions))
        _advance_all(self._tables, self._keys, self._step, self._states, actions, seen, rewards)
        self._step += 1
        return seen, rewards

    def copies(self, picks: Ints, seed: int) -> TabularCohort:
        return TabularCohort(self._tables, episode_keys(seed, 0, len(picks)), self._states[picks], self._step)


@kernel
def _first_states(tables: Tables, keys: Keys) -> Words:
    states = np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        states[i] = first_state(tables, keys[i])
    return states


@bare_kernel
def _advance_all(
    tables: Tables, keys: Keys, step: int, states: Words, actions: Ints, seen: Ints, rewards: Floats
) -> None:
    for i in range(len(keys)):
        states[i], seen[i], level = advance(tables, keys[i], step, states[i], actions[i])
        rewards[i] = tables.levels[level]
