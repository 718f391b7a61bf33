"""The simulator that has any policy play a world. Each step is a few kernel calls over a block of episodes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from workers.draws import episode_keys
from workers.failures.guard import Guard, SimulatorFailed
from workers.failures.logbook import LISTED_ACTIONS
from workers.playing import Lanes
from workers.rollout import Rollout
from workers.shape import Shape
from workers.simulators.episodic import Episodic, Played, play_out, recording_for
from workers.simulators.lockstep.guarded import GuardedWorld
from workers.simulators.lockstep.lanes import Sensing, World, WorldEpisodes
from workers.work import Segment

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

    def episodes(self, keys: NDArray[np.uint64]) -> WorldEpisodes:
        """Those with these keys, just after their reset."""
        return WorldEpisodes(
            self.world, self.shape, self._sensing, Lanes.empty(len(keys), self.shape)._replace(keys=keys)
        )

    def begin(self, seed: int, episodes: int) -> tuple[WorldEpisodes, NDArray[np.int64]]:
        begun = self.episodes(episode_keys(seed, 0, episodes))
        return begun, begun.symbols % self.shape.observations

    def width(self, segment: Segment) -> int:
        numbers = segment.stop * (self.shape.row_size if segment.parts else 1) + self.world.state_size
        return max(min(HEAVY_LANES if segment.controller.step_cost else LANES, BLOCK_NUMBERS // numbers), 1)

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        if segment.isolated and isinstance(self.world, GuardedWorld):
            with closing(replace(self, world=self.world.isolated())) as apart:
                yield from apart.play(replace(segment, isolated=False), deadline)
            return
        width = self.width(segment)
        rollout = Rollout(self.shape, segment, min(width, segment.episodes))
        for done in range(0, segment.episodes, width):
            lanes = rollout.begin(
                episode_keys(segment.seed, segment.first_episode + done, min(width, segment.episodes - done))
            )
            with self.guard.watch(deadline):
                played = self._block(rollout, lanes, segment, deadline)
            yield played

    def _block(self, rollout: Rollout, lanes: Lanes, segment: Segment, deadline: float) -> Played:
        try:
            episodes = WorldEpisodes(self.world, self.shape, self._sensing, lanes)
        except SimulatorFailed as failure:
            self._stop(failure, lanes.keys, np.zeros((0, len(lanes.keys)), np.int64))
        recording = recording_for(self.shape, segment, lanes)
        try:
            return play_out(rollout, episodes, lanes, recording, deadline)
        except SimulatorFailed as failure:
            earlier = recording.codes[1 : episodes.next_step + 1].astype(np.int64) // 2 // self.shape.observations
            self._stop(failure, lanes.keys, np.vstack([earlier, lanes.actions]))

    def close(self) -> None:
        if isinstance(self.world, GuardedWorld):
            self.world.close()

    def _stop(self, failure: SimulatorFailed, keys: NDArray[np.uint64], asked: NDArray[np.int64]) -> NoReturn:
        """End the run, and say how to repeat the failure. asked: [steps, lanes], up to the one that failed."""
        lane = failure.lane or 0
        actions = asked[:, lane].tolist()
        if self.shape.masks and actions:  # The mask may have replaced some, so the episode is played again.
            alone = self.episodes(keys[lane : lane + 1])
            for step, action in enumerate(actions):
                actions[step] = int(alone.permitted(np.array([action]))[0])
                if step + 1 < len(actions):
                    alone.advance(np.array([action]))
        recipe = f'To repeat it in basecamp_dist.make_env(PROBLEM), call reset(options={{"episode": {keys[lane]}}})'
        self.guard.stop(failure, f"{recipe}{f' and play {actions[:LISTED_ACTIONS]}' * bool(actions)}.")
