"""The loop that plays a plain Gymnasium environment, which can hold only one episode at a time.

It does what `workers.rollout` does, with one lane. A call of a kernel costs as much as a quick environment's whole
step, so exploration is drawn ahead, and the steps are recorded in Python.
"""

from __future__ import annotations

import time
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.errors import RunError
from workers.arrays import Ints, Ints32, Keys, Singles
from workers.failures.guard import FAULTS, SimulatorFailed, fault
from workers.failures.logbook import CALL, CALLS, ENTRIES
from workers.playing import Player, ReadsNatives
from workers.simulators.episodic import NOTHING_ALLOWED, Played
from workers.simulators.gym.masks import mask_reader
from workers.simulators.gym.session import (
    Session,
    absorb_failure,
    bad_reward,
    bad_step,
    begin_episode,
    checked_rewards,
    outside_space,
)
from workers.simulators.gym.tracking import Tracker
from workers.spaces.numbering import OutsideSpace, show
from workers.work import OutOfTime

FOLLOW = -1  # In place of an exploratory action, this means that the policy's action is played.


class Script(NamedTuple):
    """What is settled about some episodes before they are played."""

    seeded: range  # The episodes whose reset gets a seed. Each of the others carries on from the one before.
    keys: Keys  # [episodes], for a policy's own draws
    members: Ints  # [episodes]
    drawn: Ints32  # [episodes, stop]: a uniformly drawn action, or FOLLOW


def _unwrap_reward(reward: Any, step: int) -> float:
    """Some environments wrap the reward in an array of one."""
    if isinstance(reward, np.ndarray) and reward.size == 1 and reward.dtype.kind in "biuf":
        return float(reward.item())
    raise bad_reward(reward, step)


def play_singly(session: Session, script: Script) -> Played:
    """Play the script's episodes one after another.

    All our overhead for a step is in the inner loop, so that uses local names and makes few calls.
    """
    shape, deadline, sensor = session.shape, session.deadline, session.sensor
    player = Player(session.segment.controller, shape, sensor.row if sensor else None)
    last_choice, masks = min(session.segment.uniform_from, session.segment.stop) - 1, shape.masks
    policy_step, decode = player.step, session.actions.decoder()
    action_parts, own_vector = sensor and sensor.action_parts, player.lanes.vectors[0]
    observations, clock = shape.observations, time.time
    counters, entries = session.logbook.counters, session.logbook.entries
    exploration, stop = script.drawn.ravel().data, script.drawn.shape[1]
    codes, rewards, rows = list[int](), array("d"), bytearray()
    lengths, cut = list[int](), np.zeros(len(script.keys), bool)
    tracker = Tracker(session.segment.listed, len(script.keys)) if session.segment.listed else None
    natives = player.lanes.natives if isinstance(session.segment.controller, ReadsNatives) else None
    sense, env_step, env_replaced = _observation_reader(session, rows, natives), session.host.env.step, False
    for episode, (member, key) in enumerate(zip(script.members.tolist(), script.keys.tolist(), strict=True)):
        if env_replaced:
            sense, env_step = _observation_reader(session, rows, natives), session.host.env.step
        first_code, action, played, uniform, step = len(codes), 0, 0, False, 0
        try:
            seen, info = begin_episode(session, key if env_replaced or episode in script.seeded else None)
            try:
                observation = sense(seen, -1, 0.0, info, False)
            except OutsideSpace as error:
                raise outside_space(f"the observation {show(seen)} from reset", error) from None
            codes.append(2 * (shape.actions * observations + observation))
            rewards.append(0.0)
            if sensor:
                sensor.start(key)
            action, env_replaced = player.start(member, observation, key), False
            for drawn in exploration[episode * stop : (episode + 1) * stop]:
                if clock() > deadline:
                    raise OutOfTime
                uniform = drawn != FOLLOW
                if uniform:
                    action = drawn
                # The codes hold the action that was asked for, and not the one that was played. Learners that read them
                # treat the mask's replacement as part of the dynamics.
                if action_parts:
                    vector = _permitted_parts(sensor, action, own_vector, step)
                    played = action = max(action, 0)  # An action that is not on the menu is recorded as its first.
                    env_action = action_parts.native(vector)
                    session.logbook.begin_with_parts(vector.data)
                else:
                    played = _permitted(sensor, action, step) if masks else action
                    env_action = decode(played)
                    counters[CALL] = counters[CALLS] = call = counters[CALLS] + 1  # This is `Logbook.begin`, inlined.
                    entries[call % ENTRIES] = played
                try:
                    result = env_step(env_action)
                    counters[CALL] = 0
                except FAULTS as error:
                    name = action_parts.describe(vector) if action_parts else session.actions.name(played)
                    raise fault(error, f"at step {step}, given the action {name}") from None
                try:
                    seen, reward, terminated, truncated, info = result
                    going = not (terminated or truncated)
                except (TypeError, ValueError):
                    raise bad_step(result) from None
                try:
                    rewards.append(reward)
                except (OverflowError, TypeError):
                    rewards.append(reward := _unwrap_reward(reward, step))
                try:
                    observation = sense(seen, played, reward, info, terminated)
                except OutsideSpace as error:
                    raise outside_space(f"the observation {show(seen)} at step {step}", error) from None
                codes.append(2 * (action * observations + observation) + uniform)
                if tracker:
                    tracker.add(episode, step, info)
                step += 1
                if not going:
                    break
                if step <= last_choice:
                    action = policy_step(action, observation)
            else:
                cut[episode] = True
        except SimulatorFailed as failure:
            reward, env_replaced, step = absorb_failure(session, failure), True, step + 1
            del rewards[len(codes) :]
            if len(codes) == first_code:  # A failure in `reset` is recorded as one in the first step.
                codes.append(2 * shape.actions * observations)
                rewards.append(0.0)
                if sensor:
                    sensor.row[: len(shape.parts) + 1], sensor.row[len(shape.parts) :] = 0, 1
                    sense(None, -1, 0.0, None, True)
            codes.append(2 * (max(action, 0) * observations + sense(None, played, reward, None, True)) + uniform)
            rewards.append(reward)
        lengths.append(step)
    filled = np.arange(max(lengths) + 1) <= np.asarray(lengths)[:, None]  # [episodes, rows]
    padded_codes, padded_rewards = np.full(filled.shape, shape.padding, shape.code_type), np.zeros(filled.shape)
    padded_codes[filled], padded_rewards[filled] = np.asarray(codes), np.asarray(rewards)
    parts = np.frombuffer(rows, np.float32).reshape(len(codes), -1) if sensor else None
    checked_rewards(padded_rewards.T)
    by_step = None
    if parts is not None and session.segment.parts:  # The rows were recorded by episode, and a block has them by step.
        by_step = parts[(filled.cumsum().reshape(filled.shape) - 1).T[filled.T]]
    return Played(padded_codes.T, padded_rewards.T, np.array(lengths), cut, by_step, tracker.sums if tracker else None)


def _observation_reader(
    session: Session, rows: bytearray, natives: NDArray[np.object_] | None
) -> Callable[[Any, int, Any, Any, bool], int]:
    """Return a function from (observation, action, reward, info, terminated) to the observation's index.

    If there is a sensor, the function also appends its row to `rows`. If `natives` is given, it fills that too.
    """
    end, sensor, counters = session.shape.end, session.sensor, session.logbook.counters
    if sensor is None:
        encode = session.observations.encoder()

        def number(seen: Any, action: int, reward: Any, info: Any, terminated: bool) -> int:
            if natives is not None:
                natives[0] = seen, reward, None
            return end if terminated else encode(seen)

        return number
    read, record, row, action_at = sensor.read, rows.extend, sensor.row.data, len(session.shape.parts)
    read_mask = mask_reader(session.host.env, sensor.masks) if sensor.masks else None

    def sense(seen: Any, action: int, reward: Any, info: Any, terminated: bool) -> int:
        mask = None
        if terminated:
            symbol, sensor.row[action_at] = end, action
        else:
            if read_mask:
                counters[CALL] = counters[CALLS]  # Asking for the mask counts as part of the call before it.
                mask, counters[CALL] = read_mask(seen, info), 0
            symbol = read(seen, action, reward, mask)
        if natives is not None:
            natives[0] = seen, reward, mask
        record(row)
        return symbol

    return sense


def _permitted(sensor: Any, action: int, step: int) -> int:
    try:
        return int(sensor.permitted(action))
    except OutsideSpace:
        raise RunError(f"at step {step}, {NOTHING_ALLOWED}") from None


def _permitted_parts(sensor: Any, action: int, own: Singles, step: int) -> Singles:
    try:
        vector: Singles = sensor.permitted_parts(action, own)
    except OutsideSpace as error:
        raise RunError(f"at step {step}, {error}; allow a value that does nothing") from None
    return vector
