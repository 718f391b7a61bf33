"""The simulator of problems that are given as a Gymnasium environment."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Keys
from workers.compiled import kernel
from workers.draws import ALWAYS, U, draw_members, episode_keys, explore
from workers.failures.guard import Guard
from workers.failures.logbook import Subject
from workers.rollout import Rollout
from workers.shape import Shape
from workers.simulators.episodic import Episodic, Played, play_out, recording_for
from workers.simulators.gym.episodes import FOLLOW, Script, play_singly
from workers.simulators.gym.host import Host, global_seed
from workers.simulators.gym.session import Session, checked_rewards
from workers.simulators.gym.vector import VectorEpisodes
from workers.spaces.numbering import Space
from workers.spaces.sensor import Sensor
from workers.work import Segment

STEP_COST = 2000.0  # a Python step, in compiled steps
BLOCK_CELLS = 2**18  # the most steps that a block's episodes could take, unless it holds just one for each lane
BLOCK_NUMBERS = 2**22  # the same, in the numbers that a sensor reads
FEWEST_LANES, MOST_LANES = 32, 512  # below the first, a vector form's fixed cost for each step outweighs its gain


@dataclass(frozen=True)
class GymSimulator(Episodic):
    """The environment is seeded at a segment's start and after every `grain` episodes, and carries on in between."""

    shape: Shape
    actions: Space
    observations: Space
    host: Host  # of an Env, or of a VectorEnv with a fixed number of lanes
    vector_host: Host | None = None  # of the same problem's native vector form, which takes `num_envs`
    vocabulary: dict[str, Any] | None = None  # for a sensor, if the shape has parts
    lanes: int = 0  # of the host's environment, if that is a VectorEnv
    heeds_seeds: bool = True  # if not, it is given one only at a segment's start
    repeats_unseeded: bool = False  # A reset without a seed plays the last episode again, so each one gets a seed.
    guard: Guard = field(default_factory=Guard)

    @property
    def divisible(self) -> bool:
        """A vector environment seeds its lanes together."""
        return not (self.lanes or self.vector_host)

    def width(self, segment: Segment) -> int:
        if self._uses_vector_form(segment):
            waves = math.ceil(segment.episodes / max(FEWEST_LANES, min(MOST_LANES, BLOCK_CELLS // segment.stop)))
            return math.ceil(segment.episodes / waves)
        cells = min(BLOCK_CELLS, BLOCK_NUMBERS // self.shape.row_size)
        return self.lanes or max(1, cells // segment.stop)

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        width, together = self.width(segment), self._uses_vector_form(segment)
        host = self.vector_host if self.vector_host and together else self.host
        borrows = segment.isolated and not host.isolated
        if borrows:
            host = Host(host.make, isolated=True)
        options = {"num_envs": width} if together else {}
        with closing(host) if borrows else nullcontext(), host.lend(**options), global_seed(0):
            sensor = Sensor(self.vocabulary) if self.vocabulary and self._needs_sensor(segment) else None
            rollout = Rollout(self.shape, segment, width) if together or self.lanes else None
            for done in range(0, segment.episodes, width):
                keys = episode_keys(segment.seed, segment.first_episode + done, min(width, segment.episodes - done))
                with self.guard.watch(deadline, Subject(self.guard.name, self.actions.value)) as logbook:
                    spaces = self.shape, self.actions, self.observations
                    session = Session(host, self.guard, logbook, *spaces, segment, deadline, sensor)
                    if rollout:  # The lanes are seeded together, at the start of each block.
                        played = _play_vector(session, rollout, keys, seeded=self.heeds_seeds or not done)
                    else:
                        played = play_singly(session, self._script(segment, keys, done))
                yield played

    def _script(self, segment: Segment, keys: Keys, done: int) -> Script:
        """For the episodes with these keys, which follow `done` others of the segment."""
        every = 1 if self.repeats_unseeded else segment.grain or segment.episodes
        if not self.heeds_seeds:
            every = segment.episodes
        bursts = round(segment.burst_rate * ALWAYS), segment.burst_length
        drawn = _drawn(keys, segment.stop, segment.uniform_from, *bursts, self.shape.actions)
        return Script(range(-done % every, len(keys), every), keys, draw_members(keys, segment.weights), drawn)

    def close(self) -> None:
        """Close this process's environments. They are made again if they are needed."""
        for host in filter(None, (self.host, self.vector_host)):
            host.close()

    def _needs_sensor(self, segment: Segment) -> bool:
        """Without one, a step costs less. That takes observations whose number says all, and nothing else to read."""
        stored = self.vocabulary or {}
        plain = stored["observations"] == stored["parts"] and not (self.shape.masks or self.shape.sees_rewards)
        return not plain or segment.parts or segment.controller.reads_parts

    def _uses_vector_form(self, segment: Segment) -> bool:
        return self.vector_host is not None and segment.episodes >= FEWEST_LANES


def _play_vector(session: Session, rollout: Rollout, keys: Keys, seeded: bool) -> Played:
    lanes = rollout.begin(keys)
    episodes = VectorEpisodes(session, lanes, seeded)
    played = play_out(rollout, episodes, lanes, recording_for(session.shape, session.segment, lanes), session.deadline)
    checked_rewards(played.rewards)
    return played


@kernel
def _drawn(keys: Keys, stop: int, uniform_from: int, rate: int, length: int, actions: int) -> NDArray[np.int32]:
    """Exploration's actions, as the tabular kernels draw them. keys: [episodes]; returns [episodes, stop]."""
    drawn = np.full((len(keys), stop), FOLLOW, np.int32)
    for i in range(len(keys)):
        left = U(0)
        for step in range(0 if rate else min(uniform_from, stop), stop):
            follows = step < uniform_from
            left, action = explore(keys[i], step, left, rate if follows else ALWAYS, length if follows else 1, actions)
            if left:
                drawn[i, step] = action
    return drawn
