"""The loops that step a Gymnasium environment: one episode at a time, or many in its vector form."""

from __future__ import annotations

import math
import time
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.errors import RunError
from workers.failures.guard import FAULTS, Guard, SimulatorFailed, fault
from workers.failures.logbook import CALL, CALLS, ENTRIES, RESET, SEED, UNLISTED, Logbook
from workers.shape import LARGEST_REWARD, Shape
from workers.simulators.episodic import NOTHING_ALLOWED, Played
from workers.simulators.gym.host import Host, reset
from workers.simulators.gym.masks import mask_reader
from workers.spaces.numbering import OutsideSpace, Space, show
from workers.spaces.sensor import Sensor
from workers.work import OutOfTime, Segment, check_time

FOLLOW = -1  # in place of a drawn action: play the policy's


class Script(NamedTuple):
    """What is settled about some episodes before they are played."""

    seeded: range  # the episodes that get a seed; each other carries on from the one before
    keys: NDArray[np.uint64]  # [episodes], for a policy's own draws
    members: NDArray[np.int64]  # [episodes]
    drawn: NDArray[np.int32]  # [episodes, stop]: a uniformly drawn action, or FOLLOW


@dataclass(frozen=True)
class Stage:
    """One segment in one environment."""

    host: Host
    guard: Guard
    logbook: Logbook
    shape: Shape
    actions: Space
    observations: Space
    segment: Segment
    deadline: float
    sensor: Sensor | None = None


def _begin(stage: Stage, key: int | None) -> tuple[Any, dict[str, Any]]:
    """Reset the environment. With a key it is seeded, and the global generators get other bits than it does."""
    env, logbook = stage.host.env, stage.logbook
    seeds = None if key is None else (key >> 33, key & 0xFFFFFFFF)  # 31 bits suit any generator
    if seeds:
        logbook.begin_seeded_reset(*seeds)
    else:
        logbook.begin(RESET)
    result = reset(env, seeds)
    logbook.end()
    return result


def _absorb(stage: Stage, failure: SimulatorFailed) -> float:
    """The reward of an episode that has failed. The next one gets a new environment."""
    stage.logbook.end()
    reward = stage.guard.absorb(failure, stage.logbook.recipe())
    stage.host.discard()
    return reward


def _checked(rewards: NDArray[np.float64]) -> NDArray[np.float64]:
    if not (sound := np.abs(rewards) <= LARGEST_REWARD).all():
        row, episode = np.argwhere(~sound)[0]
        raise _bad_reward(rewards[row, episode], row - 1)
    return rewards


def _outside(what: str, error: OutsideSpace) -> RunError:
    return RunError(f"the environment gave {what}, which is outside its observation space: {error}")


def _bad_reward(reward: Any, step: int) -> RunError:
    name = "NaN" if isinstance(reward, float | np.floating) and math.isnan(reward) else show(reward)
    wanted = f"a finite number, at most {LARGEST_REWARD:g} in size"
    return RunError(f"the environment gave the reward {name} at step {step}; a reward must be {wanted}")


def _bad_step(result: Any) -> RunError:
    wanted = "(observation, reward, terminated, truncated, info)"
    return RunError(f"the environment's step must return {wanted}, but returned {show(result)}")


def _unwrap_reward(reward: Any, step: int) -> float:
    """Some environments wrap the reward in an array of one."""
    if isinstance(reward, np.ndarray) and reward.size == 1 and reward.dtype.kind in "biuf":
        return float(reward.item())
    raise _bad_reward(reward, step)


def play_singly(stage: Stage, script: Script) -> Played:
    """All of our cost for a step is in the inner loop, so it uses local names and calls little."""
    shape, deadline, sensor = stage.shape, stage.deadline, stage.sensor
    player = stage.segment.controller.player(shape, sensor.row if sensor else None)
    last_choice, masks = min(stage.segment.uniform_from, stage.segment.stop) - 1, shape.masks
    follow, decode = player.step, stage.actions.decoder()
    observations, clock = shape.observations, time.time
    counters, entries = stage.logbook.counters, stage.logbook.entries
    plan, stop = script.drawn.ravel().data, script.drawn.shape[1]
    codes, rewards, rows = list[int](), array("d"), bytearray()
    lengths, cut = list[int](), np.zeros(len(script.keys), bool)
    sense, advance, renewed = _sense(stage, rows), stage.host.env.step, False
    for episode, (member, key) in enumerate(zip(script.members.tolist(), script.keys.tolist(), strict=True)):
        if renewed:
            sense, advance = _sense(stage, rows), stage.host.env.step
        first_code, action, played, uniform, step = len(codes), 0, 0, False, 0
        try:
            seen, info = _begin(stage, key if renewed or episode in script.seeded else None)
            try:
                observation = sense(seen, -1, 0.0, info, False)
            except OutsideSpace as error:
                raise _outside(f"the observation {show(seen)} from reset", error) from None
            codes.append(2 * (shape.actions * observations + observation))
            rewards.append(0.0)
            if sensor:
                sensor.start(key)
            action, renewed = player.start(member, observation, key), False
            for drawn in plan[episode * stop : (episode + 1) * stop]:
                if clock() > deadline:
                    raise OutOfTime
                uniform = drawn != FOLLOW
                if uniform:
                    action = drawn
                # The codes hold the action that was asked for. To their learners, the mask is a rule of the problem.
                played = _permitted(sensor, action, step) if masks else action
                native = decode(played)
                counters[CALL] = counters[CALLS] = call = counters[CALLS] + 1  # This is `Logbook.begin`, inlined.
                entries[call % ENTRIES] = played
                try:
                    result = advance(native)
                    counters[CALL] = 0
                except FAULTS as error:
                    raise fault(error, f"at step {step}, given the action {stage.actions.name(played)}") from None
                try:
                    seen, reward, terminated, truncated, info = result
                    going = not (terminated or truncated)
                except (TypeError, ValueError):
                    raise _bad_step(result) from None
                try:
                    rewards.append(reward)
                except (OverflowError, TypeError):
                    rewards.append(reward := _unwrap_reward(reward, step))
                try:
                    observation = sense(seen, played, reward, info, terminated)
                except OutsideSpace as error:
                    raise _outside(f"the observation {show(seen)} at step {step}", error) from None
                codes.append(2 * (action * observations + observation) + uniform)
                step += 1
                if not going:
                    break
                if step <= last_choice:
                    action = follow(action, observation)
            else:
                cut[episode] = True
        except SimulatorFailed as failure:
            reward, renewed, step = _absorb(stage, failure), True, step + 1
            del rewards[len(codes) :]
            if len(codes) == first_code:  # A failure in `reset` is recorded as one in the first step.
                codes.append(2 * shape.actions * observations)
                rewards.append(0.0)
                if sensor:
                    sensor.row[: len(shape.parts) + 1], sensor.row[len(shape.parts) :] = 0, 1
                    sense(None, -1, 0.0, None, True)
            codes.append(2 * (action * observations + sense(None, played, reward, None, True)) + uniform)
            rewards.append(reward)
        lengths.append(step)
    filled = np.arange(max(lengths) + 1) <= np.asarray(lengths)[:, None]  # [episodes, rows]
    padded_codes, padded_rewards = np.full(filled.shape, shape.padding, shape.code_type), np.zeros(filled.shape)
    padded_codes[filled], padded_rewards[filled] = np.asarray(codes), np.asarray(rewards)
    parts = np.frombuffer(rows, np.float32).reshape(len(codes), -1) if sensor else None
    _checked(padded_rewards.T)
    by_step = (
        parts[(filled.cumsum().reshape(filled.shape) - 1).T[filled.T]]
        if parts is not None and stage.segment.parts
        else None
    )
    return Played(padded_codes.T, padded_rewards.T, np.array(lengths), cut, by_step)


def _sense(stage: Stage, rows: bytearray) -> Callable[[Any, int, Any, Any, bool], int]:
    """A function from (observation, action, reward, info, terminated) to the symbol. It adds each row to `rows`."""
    end, sensor, counters = stage.shape.end, stage.sensor, stage.logbook.counters
    if sensor is None:
        encode = stage.observations.encoder()
        return lambda seen, action, reward, info, terminated: end if terminated else encode(seen)
    read, record, row, action_at = sensor.read, rows.extend, sensor.row.data, len(stage.shape.parts)
    read_mask = mask_reader(stage.host.env, sensor.masks) if sensor.masks else None

    def sense(seen: Any, action: int, reward: Any, info: Any, terminated: bool) -> int:
        if terminated:
            symbol, sensor.row[action_at] = end, action
        elif read_mask:
            counters[CALL] = counters[CALLS]  # Asking for the mask counts as part of the call before it.
            mask, counters[CALL] = read_mask(seen, info), 0
            symbol = read(seen, action, reward, mask)
        else:
            symbol = read(seen, action, reward, None)
        record(row)
        return symbol

    return sense


def _permitted(sensor: Any, action: int, step: int) -> int:
    try:
        return int(sensor.permitted(action))
    except OutsideSpace:
        raise RunError(f"at step {step}, {NOTHING_ALLOWED}") from None


def play_together(stage: Stage, script: Script) -> Played:
    """One episode in each lane of a vector environment. What a lane does after that episode is ignored."""
    from gymnasium.vector import AutoresetMode
    from gymnasium.vector.utils import concatenate, create_empty_array

    env, shape, episodes = stage.host.env, stage.shape, len(script.members)
    mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
    space, count = env.single_action_space, shape.actions
    room: Any = create_empty_array(space, count)
    natives = concatenate(space, [stage.actions.value(action) for action in range(count)], room)
    players = [stage.segment.controller.player(shape) for _ in range(episodes)]
    codes, rewards = np.full((1, episodes), shape.padding, shape.code_type), np.zeros((1, episodes))
    code_rows, reward_rows, lengths = [codes], [rewards], np.zeros(episodes, np.int64)

    live, actions = np.arange(episodes), np.zeros(env.num_envs, np.int64)

    def record(step_codes: NDArray[np.int64], paid: NDArray[np.float64] | float) -> None:
        code_rows.append(np.full((1, episodes), shape.padding, shape.code_type))
        reward_rows.append(np.zeros((1, episodes)))
        code_rows[-1][0, live], reward_rows[-1][0, live], lengths[live] = step_codes, paid, len(code_rows) - 1

    codes[0] = 2 * shape.actions * shape.observations
    try:
        seen, _ = _begin(stage, int(script.keys[0]) if 0 in script.seeded else None)
        observations = _encode(stage, seen, live, "from reset")
        codes[0] = 2 * (shape.actions * shape.observations + observations)
        starts = zip(players, script.members.tolist(), observations.tolist(), script.keys.tolist(), strict=True)
        actions[live] = [player.start(member, observation, key) for player, member, observation, key in starts]
        for step in range(stage.segment.stop):
            check_time(stage.deadline)
            drawn = script.drawn[live, step]
            actions[live] = played = np.where(drawn == FOLLOW, actions[live], drawn)
            seen, reward, terminated, truncated, info = _step_lanes(stage, _pick(natives, actions), step)
            going, cut = ~(terminated | truncated)[live], (truncated & ~terminated)[live]
            observations = np.full(len(live), shape.end)
            if mode is AutoresetMode.SAME_STEP:  # `seen` already belongs to the lane's next episode
                observations[going] = _encode(stage, seen, live[going], f"at step {step}")
                observations[cut] = [_encode_final(stage, info["final_obs"][lane], step) for lane in live[cut]]
            else:
                observations[going | cut] = _encode(stage, seen, live[going | cut], f"at step {step}")
            record(2 * (played * shape.observations + observations) + (drawn != FOLLOW), reward[live])
            if not len(live := live[going]):
                break
            if step + 1 < stage.segment.uniform_from:
                taken = zip(live.tolist(), played[going].tolist(), observations[going].tolist(), strict=True)
                actions[live] = [players[lane].step(action, observation) for lane, action, observation in taken]
            if mode is AutoresetMode.DISABLED and (terminated | truncated).any() and step + 1 < stage.segment.stop:
                _reset_lanes(stage, terminated | truncated)
    except SimulatorFailed as failure:  # The lanes share one call, so every episode under way has failed.
        record(2 * (actions[live] * shape.observations + shape.end), _absorb(stage, failure))
        stage.guard.failures += len(live) - 1
        live = live[:0]
    unended = np.isin(np.arange(episodes), live)
    return Played(np.concatenate(code_rows), _checked(np.concatenate(reward_rows)), lengths, unended)


def _pick(batch: Any, rows: NDArray[np.int64]) -> Any:
    """Some rows of a batch of actions, which nests as its space does."""
    if isinstance(batch, dict):
        return {key: _pick(part, rows) for key, part in batch.items()}
    return tuple(_pick(part, rows) for part in batch) if isinstance(batch, tuple) else batch[rows]


def _step_lanes(
    stage: Stage, actions: Any, step: int
) -> tuple[Any, NDArray[np.float64], NDArray[Any], NDArray[Any], Any]:
    env = stage.host.env
    stage.logbook.begin(UNLISTED)
    try:
        result = env.step(actions)
        stage.logbook.end()
    except FAULTS as error:
        raise fault(error, f"at step {step} of its vector form, seeded with {stage.logbook.counters[SEED]}") from None
    try:
        seen, reward, terminated, truncated, info = result
        lanes = env.num_envs
        ends = np.asarray(terminated, bool).reshape(lanes), np.asarray(truncated, bool).reshape(lanes)
        return seen, np.asarray(reward, np.float64).reshape(lanes), *ends, info
    except (TypeError, ValueError):
        raise _bad_step(result) from None


def _reset_lanes(stage: Stage, mask: NDArray[np.bool_]) -> None:
    stage.logbook.begin(UNLISTED)
    try:
        stage.host.env.reset(options={"reset_mask": mask})
        stage.logbook.end()
    except FAULTS as error:
        raise fault(error, "in reset") from None


def _encode(stage: Stage, batch: Any, lanes: NDArray[np.intp], when: str) -> NDArray[np.int64]:
    try:
        return stage.observations.indices(batch, lanes)
    except OutsideSpace as error:
        raise _outside(f"an observation {when}", error) from None


def _encode_final(stage: Stage, seen: Any, step: int) -> int:
    try:
        return stage.observations.index(seen)
    except OutsideSpace as error:
        raise _outside(f"the observation {show(seen)} at step {step}", error) from None
