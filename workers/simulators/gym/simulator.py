"""The simulator of problems that are given as a Gymnasium environment."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from workers.arrays import Ints32, Keys
from workers.compiled import kernel
from workers.draws import ALWAYS, U, draw_members, episode_keys, explore
from workers.failures.guard import Guard
from workers.rollout import Rollout
from workers.shape import Shape
from workers.simulators.episodic import Episodic, Played, play_out, recording_for
from workers.simulators.gym.episodes import FOLLOW, Script, play_singly
from workers.simulators.gym.host import Host, global_seed
from workers.simulators.gym.session import Session, checked_rewards, subject_for
from workers.simulators.gym.vector import VectorEpisodes
from workers.spaces.numbering import Space
from workers.spaces.sensor import Sensor
from workers.work import Segment

STEP_COST = 2000.0  # A step of a Python environment is taken to cost this many table steps. See `Shape.step_cost`.
BLOCK_CELLS = 2**18  # A block's episodes may take at most this many steps in all, unless it has just one for each lane.
BLOCK_NUMBERS = 2**22  # The same limit, on the numbers that a sensor reads in those steps.
MIN_LANES = 32  # With fewer episodes, a vector environment's fixed cost for each step outweighs its gain.
MAX_LANES = 512  # A vector environment is never made with more lanes than this.


@dataclass(frozen=True)
class GymSimulator(Episodic):
    """Plays a Gymnasium environment, or its vector form.

    The environment is seeded at a segment's start, and again as often as `Segment.reseed_every` says. In between, its
    random number generator carries on from one episode to the next.
    """

    shape: Shape
    actions: Space
    observations: Space
    host: Host  # It holds an Env, or a VectorEnv with a fixed number of lanes.
    vector_host: Host | None = None  # It holds the same problem's native vector form, which takes `num_envs`.
    vocabulary: dict[str, Any] | None = None  # A sensor is built from this, if the shape has parts.
    lanes: int = 0  # The `num_envs` of the host's environment, or 0 if that is not a VectorEnv.
    heeds_seeds: bool = True  # Whether episodes follow from the seed. If not, it is seeded only at a segment's start.
    repeats_unseeded: bool = False  # A reset without a seed plays the last episode again, so each one gets a seed.
    guard: Guard = field(default_factory=Guard)

    @property
    def divisible(self) -> bool:
        """A vector environment's segments cannot be split, because it seeds its lanes together."""
        return not (self.lanes or self.vector_host)

    def block_episodes(self, segment: Segment) -> int:
        if self._uses_vector_form(segment):
            blocks = math.ceil(segment.episodes / max(MIN_LANES, min(MAX_LANES, BLOCK_CELLS // segment.stop)))
            return math.ceil(segment.episodes / blocks)
        cells = min(BLOCK_CELLS, BLOCK_NUMBERS // self.shape.row_size)
        return self.lanes or max(1, cells // segment.stop)

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        per_block, vectorised = self.block_episodes(segment), self._uses_vector_form(segment)
        host = self.vector_host if self.vector_host and vectorised else self.host
        needs_own_host = segment.isolated and not host.isolated
        if needs_own_host:
            host = Host(host.make, isolated=True)
        options = {"num_envs": per_block} if vectorised else {}
        with closing(host) if needs_own_host else nullcontext(), host.lend(**options), global_seed(0):
            sensor = Sensor(self.vocabulary) if self.vocabulary and self._needs_sensor(segment) else None
            rollout = Rollout(self.shape, segment, per_block) if vectorised or self.lanes else None
            for done in range(0, segment.episodes, per_block):
                keys = episode_keys(segment.seed, segment.first_episode + done, min(per_block, segment.episodes - done))
                with self.guard.watch(deadline, subject_for(self.guard.name, self.actions)) as logbook:
                    spaces = self.shape, self.actions, self.observations
                    session = Session(host, self.guard, logbook, *spaces, segment, deadline, sensor)
                    if rollout:  # The lanes are seeded together, at the start of each block.
                        played = _play_vector(session, rollout, keys, seeded=self.heeds_seeds or not done)
                    else:
                        played = play_singly(session, self._script(segment, keys, done))
                yield played

    def _script(self, segment: Segment, keys: Keys, done: int) -> Script:
        """Make the script for the episodes with these keys, which follow `done` others of the segment."""
        every = 1 if self.repeats_unseeded else segment.reseed_every or segment.episodes
        if not self.heeds_seeds:
            every = segment.episodes
        bursts = round(segment.burst_rate * ALWAYS), segment.burst_length
        drawn = _exploration_actions(keys, segment.stop, segment.uniform_from, *bursts, self.shape.actions)
        return Script(range(-done % every, len(keys), every), keys, draw_members(keys, segment.weights), drawn)

    def close(self) -> None:
        """Close this process's environments. They are made again if they are needed."""
        for host in filter(None, (self.host, self.vector_host)):
            host.close()

    def _needs_sensor(self, segment: Segment) -> bool:
        """A step is cheaper without a sensor, which is possible if the observation's index is all that is needed."""
        stored = self.vocabulary or {}
        plain = stored["observations"] == stored["parts"] and not (self.shape.masks or self.shape.sees_rewards)
        return not plain or bool(self.shape.action_size) or segment.parts or segment.controller.reads_parts

    def _uses_vector_form(self, segment: Segment) -> bool:
        return self.vector_host is not None and segment.episodes >= MIN_LANES


def _play_vector(session: Session, rollout: Rollout, keys: Keys, seeded: bool) -> Played:
    lanes = rollout.begin(keys)
    episodes = VectorEpisodes(session, lanes, seeded)
    played = play_out(rollout, episodes, lanes, recording_for(session.shape, session.segment, lanes), session.deadline)
    checked_rewards(played.rewards)
    return played


@kernel
def _exploration_actions(keys: Keys, stop: int, uniform_from: int, rate: int, length: int, actions: int) -> Ints32:
    """Draw exploration's actions as the rollout loop would. Returns [episodes, stop], with FOLLOW outside bursts."""
    drawn = np.full((len(keys), stop), FOLLOW, np.int32)
    for i in range(len(keys)):
        left = U(0)
        for step in range(0 if rate else min(uniform_from, stop), stop):
            follows = step < uniform_from
            left, action = explore(keys[i], step, left, rate if follows else ALWAYS, length if follows else 1, actions)
            if left:
                drawn[i, step] = action
    return drawn
