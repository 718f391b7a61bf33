"""The simulator that has any policy play a world. Each step is a few kernel calls over a block of episodes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

from workers.arrays import Ints, Keys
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

LANES = 2048  # A block has this many episodes, so that the Python calls cost little beside the steps.
HEAVY_LANES = 256  # It has fewer if the policy keeps much memory for each episode, which should stay in the cache.
BLOCK_NUMBERS = 2**23  # A block may record at most this many numbers, unless it has just one episode.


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

    def episodes(self, keys: Keys) -> WorldEpisodes:
        """Return the episodes with these keys, just after their reset."""
        return WorldEpisodes(
            self.world, self.shape, self._sensing, Lanes.empty(len(keys), self.shape)._replace(keys=keys)
        )

    def begin(self, seed: int, episodes: int) -> tuple[WorldEpisodes, Ints]:
        begun = self.episodes(episode_keys(seed, 0, episodes))
        return begun, begun.symbols % self.shape.observations

    def block_episodes(self, segment: Segment) -> int:
        numbers = segment.stop * (self.shape.row_size if segment.parts else 1) + self.world.state_size
        return max(min(HEAVY_LANES if segment.controller.step_cost else LANES, BLOCK_NUMBERS // numbers), 1)

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        if segment.isolated and isinstance(self.world, GuardedWorld):
            with closing(replace(self, world=self.world.isolated())) as in_child_process:
                yield from in_child_process.play(replace(segment, isolated=False), deadline)
            return
        per_block = self.block_episodes(segment)
        rollout = Rollout(self.shape, segment, min(per_block, segment.episodes))
        for done in range(0, segment.episodes, per_block):
            lanes = rollout.begin(
                episode_keys(segment.seed, segment.first_episode + done, min(per_block, segment.episodes - done))
            )
            with self.guard.watch(deadline):
                played = self._block(rollout, lanes, segment, deadline)
            yield played

    def _block(self, rollout: Rollout, lanes: Lanes, segment: Segment, deadline: float) -> Played:
        try:
            episodes = WorldEpisodes(self.world, self.shape, self._sensing, lanes)
        except SimulatorFailed as failure:
            self._stop_run(failure, lanes.keys, [])
        recording = recording_for(self.shape, segment, lanes)
        try:
            return play_out(rollout, episodes, lanes, recording, deadline)
        except SimulatorFailed as failure:
            lane = failure.lane or 0
            earlier = self._actions_before(segment, lanes.keys[lane : lane + 1], episodes.next_step)
            self._stop_run(failure, lanes.keys, [*earlier, episodes.permitted(lanes.actions)[lane].tolist()])

    def close(self) -> None:
        if isinstance(self.world, GuardedWorld):
            self.world.close()

    def _actions_before(self, segment: Segment, key: Keys, step: int) -> list[Any]:
        """Play one episode again up to a step, to list its actions as they were played after any mask."""
        if not step:
            return []
        segment = replace(segment, stop=step, parts=True)
        rollout = Rollout(self.shape, segment, 1)
        lanes = rollout.begin(key)
        episode = WorldEpisodes(self.world, self.shape, self._sensing, lanes)
        rows = play_out(rollout, episode, lanes, recording_for(self.shape, segment, lanes), math.inf).parts
        assert rows is not None
        if size := self.shape.action_size:
            return list(rows[1:, -size:].tolist())
        return list(rows[1:, len(self.shape.parts)].astype(int).tolist())

    def _stop_run(self, failure: SimulatorFailed, keys: Keys, actions: list[Any]) -> NoReturn:
        """End the run, and say how to repeat the failure. `actions` are those of the episode that failed."""
        lane = failure.lane or 0
        recipe = f'To repeat it in basecamp_dist.make_env(PROBLEM), call reset(options={{"episode": {keys[lane]}}})'
        if actions:
            recipe += f" and play {actions[:LISTED_ACTIONS]}"
        self.guard.stop(failure, f"{recipe}.")
