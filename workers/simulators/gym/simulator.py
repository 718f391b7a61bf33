"""The simulator of problems that are given as a Gymnasium environment."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import kernel
from workers.draws import U, draw_members, episode_keys, explore
from workers.shape import Shape
from workers.simulators.gym.episodes import FOLLOW, Played, Script, Stage, play_singly, play_together
from workers.simulators.gym.host import Host, global_seed
from workers.simulators.gym.sensor import Sensor
from workers.simulators.gym.spaces import Space
from workers.work import Returns, Segment

STEP_COST = 2000.0  # a Python step, in compiled steps
BLOCK_CELLS = 2**18  # the most steps that a block's episodes could take, unless it holds just one for each lane
BLOCK_NUMBERS = 2**22  # the same, in the numbers that a sensor reads
FEWEST_LANES, MOST_LANES = 32, 512  # below the first, a vector form's fixed cost for each step outweighs its gain


@dataclass(frozen=True)
class GymSimulator:
    """The environment is seeded once a segment, so an episode depends on where its segment starts."""

    shape: Shape
    actions: Space
    observations: Space
    host: Host  # of an Env, or of a VectorEnv with a fixed number of lanes
    vector_host: Host | None = None  # of the same problem's native vector form, which takes `num_envs`
    vocabulary: dict[str, Any] | None = None  # for a sensor, if the shape has parts

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        first_step, first_episode = max(segment.record_from, -1), segment.first_episode
        for played in self._play(segment, deadline):
            codes, rewards = played.codes[first_step + 1 :], played.rewards[first_step + 1 :]
            episodes = codes.shape[1]
            if not len(codes):  # all were over before the first step to record
                codes, rewards = np.full((1, episodes), self.shape.padding, codes.dtype), np.zeros((1, episodes))
            levels = np.unique(rewards) + 0.0  # the sum turns -0.0 into 0.0
            indices = np.searchsorted(levels, rewards).astype(np.uint32, order="C")
            where = first_step, first_episode, segment.label, played.steps
            parts = self._by_step(played) if segment.parts else None
            yield Block(np.ascontiguousarray(codes), indices, levels, *where, parts)
            first_episode += episodes

    def _by_step(self, played: Played) -> NDArray[np.float32] | None:
        """The parts in a block's order. They are recorded of whole episodes only."""
        filled = played.codes != self.shape.padding
        places = filled.T.cumsum().reshape(filled.T.shape).T - 1
        return None if played.parts is None else played.parts[places[filled]]

    def returns(self, segment: Segment, deadline: float) -> Returns:
        returns, steps, cut = [], 0, 0
        for played in self._play(segment, deadline):
            weights = float(self.shape.discount) ** np.arange(len(played.rewards) - 1)
            returns.append((weights[:, None] * played.rewards[1:]).sum(axis=0))
            steps, cut = steps + played.steps, cut + played.cut
        return Returns(np.concatenate(returns), steps, cut)

    def _play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        with self._lend(segment) as env:
            sensor = Sensor(self.vocabulary) if self.vocabulary else None
            stage = Stage(env, self.shape, self.actions, self.observations, segment, deadline, sensor)
            together = hasattr(env, "single_action_space")
            cells = min(BLOCK_CELLS, BLOCK_NUMBERS // len(sensor.row)) if sensor else BLOCK_CELLS
            width = env.num_envs if together else max(1, cells // segment.stop)
            for done in range(0, segment.episodes, width):
                keys = episode_keys(segment.seed, segment.first_episode + done, min(width, segment.episodes - done))
                rate = round(segment.burst_rate * 2**16)
                drawn = _drawn(keys, segment.stop, segment.uniform_from, rate, segment.burst_length, self.shape.actions)
                # 31 bits suit any environment's generator. The global ones get other bits, or they would mirror it.
                seed, other_seed = int(keys[0]) >> 33, int(keys[0]) & 0xFFFFFFFF
                script = Script(None if done else seed, keys, draw_members(keys, segment.weights), drawn)
                with global_seed(other_seed):
                    played = (play_together if together else play_singly)(stage, script)
                yield played

    def _lend(self, segment: Segment) -> Any:
        if self.vector_host is None or segment.episodes < FEWEST_LANES:
            return self.host.lend()
        waves = math.ceil(segment.episodes / max(FEWEST_LANES, min(MOST_LANES, BLOCK_CELLS // segment.stop)))
        return self.vector_host.lend(num_envs=math.ceil(segment.episodes / waves))


@kernel
def _drawn(keys: Any, stop: int, uniform_from: int, rate: int, length: int, actions: int) -> NDArray[np.int32]:
    """Exploration's actions, as the tabular kernels draw them. keys: [episodes]; returns [episodes, stop]."""
    drawn = np.full((len(keys), stop), FOLLOW, np.int32)
    for i in range(len(keys)):
        left = U(0)
        for step in range(0 if rate else min(uniform_from, stop), stop):
            follows = step < uniform_from
            left, action = explore(keys[i], step, left, rate if follows else 2**16, length if follows else 1, actions)
            if left:
                drawn[i, step] = action
    return drawn
