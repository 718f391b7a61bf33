"""The simulator that has any policy play a world. Each step is a few kernel calls over a block of episodes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel
from workers.draws import draw_members, episode_keys, explore
from workers.failures.guard import Guard, SimulatorFailed
from workers.failures.logbook import LISTED_ACTIONS
from workers.shape import Shape
from workers.simulators.episodic import Episodic, Played
from workers.simulators.lockstep.guarded import GuardedWorld
from workers.simulators.lockstep.lanes import Lanes, Sensing, World
from workers.work import Segment, Team, check_time

LANES = 2048  # in a block, so that the calls cost little beside the steps
HEAVY_LANES = 256  # for a policy with a large memory of each episode, which should stay in the cache
BLOCK_NUMBERS = 2**23  # the most that a block's episodes could record, unless it holds just one


@dataclass(frozen=True)
class LockstepSimulator(Episodic):
    shape: Shape
    world: World
    vocabulary: dict[str, Any]
    guard: Guard = field(default_factory=Guard)

    @property
    def divisible(self) -> bool:
        return True

    @cached_property
    def _sensing(self) -> Sensing:
        return Sensing.of(self.shape, self.vocabulary)

    def lanes(self, keys: NDArray[np.uint64]) -> Lanes:
        return Lanes(self.world, self.shape, self._sensing, keys)

    def begin(self, seed: int, episodes: int) -> tuple[Lanes, NDArray[np.int64]]:
        lanes = self.lanes(episode_keys(seed, 0, episodes))
        return lanes, lanes.symbols % self.shape.observations

    def width(self, segment: Segment) -> int:
        numbers = segment.stop * (self.shape.row_size if segment.parts else 1) + self.world.state_size
        return max(min(HEAVY_LANES if segment.controller.step_cost else LANES, BLOCK_NUMBERS // numbers), 1)

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        if segment.isolated and isinstance(self.world, GuardedWorld):
            with closing(replace(self, world=self.world.isolated())) as apart:
                yield from apart.play(replace(segment, isolated=False), deadline)
            return
        team, width = segment.controller.team(self.shape), self.width(segment)
        for done in range(0, segment.episodes, width):
            keys = episode_keys(segment.seed, segment.first_episode + done, min(width, segment.episodes - done))
            team.start(keys, draw_members(keys, segment.weights))
            with self.guard.watch(deadline):
                played = self._block(keys, team, segment, deadline)
            yield played

    def close(self) -> None:
        if isinstance(self.world, GuardedWorld):
            self.world.close()

    def _stop(self, failure: SimulatorFailed, keys: NDArray[np.uint64], asked: NDArray[np.int64]) -> NoReturn:
        """End the run, and say how to repeat the failure. asked: [steps, lanes], up to the one that failed."""
        lane = failure.lane or 0
        actions = asked[:, lane].tolist()
        if self.shape.masks and actions:  # The mask may have replaced some, so the episode is played again.
            alone = self.lanes(keys[lane : lane + 1])
            for step, action in enumerate(actions):
                actions[step] = int(alone.permitted(np.array([action]))[0])
                if step + 1 < len(actions):
                    alone.advance(np.array([action]))
        recipe = f'To repeat it in basecamp_dist.make_env(PROBLEM), call reset(options={{"episode": {keys[lane]}}})'
        self.guard.stop(failure, f"{recipe}{f' and play {actions[:LISTED_ACTIONS]}' * bool(actions)}.")

    def _block(self, keys: NDArray[np.uint64], team: Team, segment: Segment, deadline: float) -> Played:
        try:
            lanes = self.lanes(keys)
        except SimulatorFailed as failure:
            self._stop(failure, keys, np.zeros((0, len(keys)), np.int64))
        shape, count, rate = self.shape, len(lanes.keys), round(segment.burst_rate * 2**16)
        codes, rewards = np.empty((segment.stop + 1, count), shape.code_type), np.empty((segment.stop + 1, count))
        (asked, bursts, lengths), parts = np.zeros((3, count), np.int64), [lanes.rows.copy()]
        codes[0], rewards[0] = 2 * lanes.symbols, 0
        for step in range(segment.stop):
            check_time(deadline)
            if follows := step < segment.uniform_from:
                team.choose(step, lanes.live, lanes.symbols, lanes.rows, asked)
            if rate or not follows:
                burst = (rate, segment.burst_length) if follows else (2**16, 1)
                _explore(step, lanes.live, lanes.keys, *burst, shape.actions, bursts, asked)
            try:
                stepped, row = lanes.advance(asked), step + 1
            except SimulatorFailed as failure:
                self._stop(
                    failure, keys, np.vstack([codes[1 : step + 1] // 2 // shape.observations, asked]).astype(int)
                )
            taken = lanes.symbols, bursts, lanes.outcomes.rewards
            _record(row, stepped, *taken, shape.padding, codes, rewards, lengths)
            if segment.parts:
                parts.append(lanes.rows[stepped])
            if not len(lanes.live):
                break
        recorded = np.concatenate(parts) if segment.parts else None
        return Played(codes[: row + 1], rewards[: row + 1], lengths, ~lanes.outcomes.over, recorded)


@bare_kernel
def _explore(step: int, live: Any, keys: Any, rate: int, length: int, count: int, bursts: Any, actions: Any) -> None:
    for i in live:
        bursts[i], drawn = explore(keys[i], step, bursts[i], rate, length, count)
        if bursts[i]:
            actions[i] = drawn


@bare_kernel
def _record(
    row: int, stepped: Any, symbols: Any, bursts: Any, paid: Any, padding: int, codes: Any, rewards: Any, lengths: Any
) -> None:
    for lane in range(len(symbols) if len(stepped) < len(symbols) else 0):
        codes[row, lane], rewards[row, lane] = padding, 0
    for i in stepped:
        codes[row, i], rewards[row, i], lengths[i] = 2 * symbols[i] + (bursts[i] > 0), paid[i], row
