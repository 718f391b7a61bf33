"""What playing a plain environment and a vector environment have in common: seeding, failures and errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage.errors import RunError
from workers.arrays import Floats
from workers.failures.guard import Guard, SimulatorFailed
from workers.failures.logbook import RESET, Logbook, Subject
from workers.shape import LARGEST_REWARD, Shape
from workers.simulators.gym.host import Host, reset
from workers.spaces.menu import Menu
from workers.spaces.numbering import OutsideSpace, Space, show
from workers.spaces.sensor import Sensor
from workers.work import Segment


@dataclass(frozen=True)
class Session:
    """All that is needed to play one segment in one environment."""

    host: Host
    guard: Guard
    logbook: Logbook
    shape: Shape
    actions: Space
    observations: Space
    segment: Segment
    deadline: float
    sensor: Sensor | None = None


def subject_for(name: str, actions: Space) -> Subject:
    """Tell a logbook how to write out the actions that repeat a failure."""
    if isinstance(actions, Menu):
        return Subject(name, actions.value, len(actions.parts.names), actions.value_of_vector)
    return Subject(name, actions.value)


def seed_of(key: Any) -> Any:
    """Return the seed that an episode's `reset` gets, or an array of them. Any generator accepts 31 bits."""
    return key >> 33


def begin_episode(session: Session, key: int | None) -> tuple[Any, dict[str, Any]]:
    """Reset the environment. A key's high bits seed it, and its low bits seed the global generators."""
    env, logbook = session.host.env, session.logbook
    seeds = None if key is None else (seed_of(key), key & 0xFFFFFFFF)
    if seeds:
        logbook.begin_seeded_reset(*seeds)
    else:
        logbook.begin(RESET)
    result = reset(env, seeds)
    logbook.end()
    return result


def absorb_failure(session: Session, failure: SimulatorFailed) -> float:
    """Return the reward for an episode that has failed, and discard the environment so that the next gets a new one."""
    session.logbook.end()
    reward = session.guard.absorb(failure, session.logbook.recipe())
    session.host.discard()
    return reward


def checked_rewards(rewards: Floats) -> Floats:
    if not (valid := np.abs(rewards) <= LARGEST_REWARD).all():
        row, episode = np.argwhere(~valid)[0]
        raise bad_reward(rewards[row, episode], row - 1)
    return rewards


def outside_space(what: str, error: OutsideSpace) -> RunError:
    return RunError(f"the environment gave {what}, which is outside its observation space: {error}")


def bad_reward(reward: Any, step: int) -> RunError:
    name = "NaN" if isinstance(reward, float | np.floating) and math.isnan(reward) else show(reward)
    wanted = f"a finite number, at most {LARGEST_REWARD:g} in size"
    return RunError(f"the environment gave the reward {name} at step {step}; a reward must be {wanted}")


def bad_step(result: Any) -> RunError:
    wanted = "(observation, reward, terminated, truncated, info)"
    return RunError(f"the environment's step must return {wanted}, but returned {show(result)}")
