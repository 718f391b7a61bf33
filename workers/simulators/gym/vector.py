"""A vector environment's lanes, as episodes for the rollout loop."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Flags, Floats, Ints, LaneNumbers
from workers.failures.guard import FAULTS, SimulatorFailed, fault
from workers.failures.logbook import SEED, UNLISTED
from workers.playing import Lanes
from workers.simulators.gym.session import (
    Session,
    absorb_failure,
    bad_step,
    begin_episode,
    outside_space,
)
from workers.spaces.numbering import OutsideSpace, show


class VectorEpisodes:
    """Plays one episode in each lane of a vector environment, and ignores what a lane does after that."""

    def __init__(self, session: Session, lanes: Lanes, seeded: bool) -> None:
        from gymnasium.vector import AutoresetMode
        from gymnasium.vector.utils import concatenate, create_empty_array

        env, shape, self._session, self._symbols = session.host.env, session.shape, session, lanes.symbols
        mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._resets_at_once, self._never_resets = mode is AutoresetMode.SAME_STEP, mode is AutoresetMode.DISABLED
        space = env.single_action_space
        batch_buffer: Any = create_empty_array(space, shape.actions)
        self._env_actions = concatenate(
            space, [session.actions.value(action) for action in range(shape.actions)], batch_buffer
        )
        self._actions, self._ended = np.zeros(env.num_envs, np.int64), np.zeros(env.num_envs, bool)
        self.live: LaneNumbers = np.arange(len(lanes.keys), dtype=np.uint32)
        self.rewards, self._step = np.zeros(len(lanes.keys)), 0
        self._failure: SimulatorFailed | None = None
        self._symbols[:] = shape.actions * shape.observations
        try:
            seen, _ = begin_episode(session, int(lanes.keys[0]) if seeded else None)
            self._symbols += _encode(session, seen, self.live, "from reset")
        except SimulatorFailed as failure:  # It is recorded as a failure of the first step.
            self._failure = failure

    def advance(self, actions: Ints) -> LaneNumbers:
        shape, live = self._session.shape, self.live
        self._actions[live] = actions[live]
        try:
            if self._failure:
                raise self._failure
            observations, going = self._play()
        except SimulatorFailed as failure:  # The lanes share one call, so every episode under way has failed.
            self.rewards[live], observations = absorb_failure(self._session, failure), np.full(len(live), shape.end)
            going = np.zeros(len(live), bool)
            self._session.guard.failures += len(live) - 1
        self._symbols[live] = actions[live] * shape.observations + observations
        self.live, self._step = live[going], self._step + 1
        return live

    def _play(self) -> tuple[Ints, Flags]:
        """Step the environment. Returns each live lane's observation, and whether its episode goes on."""
        session, live, step = self._session, self.live, self._step
        if self._never_resets and self._ended.any():
            _reset_lanes(session, self._ended)
        seen, reward, terminated, truncated, info = _step_lanes(session, _pick(self._env_actions, self._actions), step)
        self.rewards[live], self._ended = reward[live], terminated | truncated
        going, only_truncated = ~self._ended[live], (truncated & ~terminated)[live]
        observations = np.full(len(live), session.shape.end)
        if self._resets_at_once:  # `seen` already belongs to the lane's next episode.
            observations[going] = _encode(session, seen, live[going], f"at step {step}")
            observations[only_truncated] = [
                _encode_final(session, info["final_obs"][lane], step) for lane in live[only_truncated]
            ]
        else:
            observations[going | only_truncated] = _encode(
                session, seen, live[going | only_truncated], f"at step {step}"
            )
        return observations, going


def _pick(batch: Any, rows: Ints) -> Any:
    """Select rows from a batch of actions, which is nested in dicts and tuples as its space is."""
    if isinstance(batch, dict):
        return {key: _pick(part, rows) for key, part in batch.items()}
    return tuple(_pick(part, rows) for part in batch) if isinstance(batch, tuple) else batch[rows]


def _step_lanes(session: Session, actions: Any, step: int) -> tuple[Any, Floats, NDArray[Any], NDArray[Any], Any]:
    env = session.host.env
    session.logbook.begin(UNLISTED)
    try:
        result = env.step(actions)
        session.logbook.end()
    except FAULTS as error:
        raise fault(error, f"at step {step} of its vector form, seeded with {session.logbook.counters[SEED]}") from None
    try:
        seen, reward, terminated, truncated, info = result
        lanes = env.num_envs
        ends = np.asarray(terminated, bool).reshape(lanes), np.asarray(truncated, bool).reshape(lanes)
        return seen, np.asarray(reward, np.float64).reshape(lanes), *ends, info
    except (TypeError, ValueError):
        raise bad_step(result) from None


def _reset_lanes(session: Session, mask: Flags) -> None:
    session.logbook.begin(UNLISTED)
    try:
        session.host.env.reset(options={"reset_mask": mask})
        session.logbook.end()
    except FAULTS as error:
        raise fault(error, "in reset") from None


def _encode(session: Session, batch: Any, lanes: LaneNumbers, when: str) -> Ints:
    try:
        return session.observations.indices(batch, lanes.astype(np.intp))
    except OutsideSpace as error:
        raise outside_space(f"an observation {when}", error) from None


def _encode_final(session: Session, seen: Any, step: int) -> int:
    try:
        return session.observations.index(seen)
    except OutsideSpace as error:
        raise outside_space(f"the observation {show(seen)} at step {step}", error) from None
