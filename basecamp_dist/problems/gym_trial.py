"""Plays a few random steps before a run, to find the habits that an environment's spaces do not show."""

from __future__ import annotations

import copy
import random
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from storage.errors import InputError
from workers.simulators.gym.adapter import Adapter, adapted, lowest_wrapper, unknown_requirements
from workers.simulators.gym.host import global_seed
from workers.simulators.gym.masks import mask_reader, offered_mask
from workers.simulators.gym.sensor import Masks
from workers.simulators.gym.spaces import OutsideSpace, space_of

STEPS, SECONDS = 500, 0.25  # whichever comes first
FEWEST_STEPS, MOST_SECONDS = 20, 2.0  # a slow environment gets longer, but only for the first of these steps
_ORDER = "(observation, reward, terminated, truncated, info), in that order"


@dataclass
class Findings:
    needs_adapter: bool = False
    numpy_actions: bool = False  # it fails on Python's integers, and not on NumPy's
    seen: list[Any] = field(default_factory=list)  # observations
    mask: str | None = None  # where one is on offer: see `offered_mask`


def try_out(env: Any, actions: dict[str, Any]) -> Findings:
    """Other faults are left for the run, which names them with their step."""
    found = Findings()
    if hasattr(env, "single_action_space"):
        _play(env, actions, False, found)
        return found
    wrapper = lowest_wrapper(env)
    inner = None if wrapper is None else wrapper.env
    if demanded := unknown_requirements(env if inner is None else inner):
        raise InputError(f"the environment's reset demands {demanded[0]!r}; give that argument a default")
    env = adapted(env)
    adapter: Adapter = env if wrapper is None else wrapper.env
    try:
        if failure := _play(env, actions, False, found):
            again = Findings(numpy_actions=True)
            if _play(env, actions, True, again) is not failure and len(again.seen) > len(found.seen):
                found = again
    finally:
        if wrapper is not None:
            wrapper.env = inner  # the environment may be the caller's own
    found.needs_adapter = adapter.needed
    return found


def _play(env: Any, described: dict[str, Any], numpy: bool, found: Findings) -> type[BaseException] | None:
    """Note what is seen. Returns the kind of exception that ended the play, if one did."""
    actions, seen = space_of(described, numpy), found.seen
    rng, began, together = random.Random(0), time.monotonic(), hasattr(env, "single_action_space")

    def note(observation: Any) -> None:
        seen.extend(copy.deepcopy(list(iterate(env.observation_space, observation)) if together else [observation]))

    def draw(observation: Any, info: Any) -> Any:
        if found.mask:
            with suppress(OutsideSpace, IndexError):  # the run names a mask that is wrong, if it is to obey it
                allowed = Masks(described).allowed(mask_reader(env, found.mask)(observation, info))
                return actions.value(int(rng.choice(allowed.nonzero()[0].tolist())))
        if not together:
            return actions.value(rng.randrange(actions.size))
        values = [actions.value(rng.randrange(actions.size)) for _ in range(env.num_envs)]
        batch: Any = create_empty_array(env.single_action_space, env.num_envs)
        return concatenate(env.single_action_space, values, batch)

    with global_seed(0):
        try:
            observation, info = env.reset(seed=0)
            if observation is None:
                raise InputError("the environment's reset gave no observation; end it with: return observation, {}")
            note(observation)
            found.mask = None if together else offered_mask(env, observation, info)
            for step in range(1, STEPS + 1):
                observation, _, terminated, truncated, info = env.step(draw(observation, info))
                if any(isinstance(flag, dict) and flag for flag in (terminated, truncated)):  # it would count as true
                    raise InputError(f"the environment's step gave a dict for terminated or truncated; return {_ORDER}")
                if together or not terminated:  # a run does not read the observation that ends an episode
                    note(observation)
                if not together and (terminated or truncated):
                    observation, info = env.reset()
                    note(observation)
                if time.monotonic() - began > (SECONDS if step >= FEWEST_STEPS else MOST_SECONDS):
                    break
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            return type(error)
    return None
