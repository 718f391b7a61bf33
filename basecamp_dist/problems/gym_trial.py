"""Plays a few random steps before a run, to find the habits that an environment's spaces do not show."""

from __future__ import annotations

import copy
import random
import time
from dataclasses import dataclass, field
from typing import Any

from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from storage.errors import InputError
from workers.simulators.gym.adapter import Adapter, adapted, lowest_wrapper, unknown_requirements
from workers.simulators.gym.host import global_seed
from workers.simulators.gym.spaces import Space, space_of

STEPS, SECONDS = 500, 0.25  # whichever comes first
FEWEST_STEPS, MOST_SECONDS = 20, 2.0  # a slow environment gets longer, but only for the first of these steps
_ORDER = "(observation, reward, terminated, truncated, info), in that order"


@dataclass
class Findings:
    needs_adapter: bool = False
    numpy_actions: bool = False  # it fails on Python's integers, and not on NumPy's
    seen: list[Any] = field(default_factory=list)  # observations


def try_out(env: Any, actions: dict[str, Any]) -> Findings:
    """Other faults are left for the run, which names them with their step."""
    found = Findings()
    if hasattr(env, "single_action_space"):
        _play(env, space_of(actions), found.seen)
        return found
    wrapper = lowest_wrapper(env)
    inner = None if wrapper is None else wrapper.env
    if demanded := unknown_requirements(env if inner is None else inner):
        raise InputError(f"the environment's reset demands {demanded[0]!r}; give that argument a default")
    env = adapted(env)
    adapter: Adapter = env if wrapper is None else wrapper.env
    try:
        if failure := _play(env, space_of(actions), found.seen):
            seen: list[Any] = []
            if _play(env, space_of(actions, numpy=True), seen) is not failure and len(seen) > len(found.seen):
                found.numpy_actions, found.seen = True, seen
    finally:
        if wrapper is not None:
            wrapper.env = inner  # the environment may be the caller's own
    found.needs_adapter = adapter.needed
    return found


def _play(env: Any, actions: Space, seen: list[Any]) -> type[BaseException] | None:
    """Add the observations to `seen`. Returns the kind of exception that ended the play, if one did."""
    rng, began, together = random.Random(0), time.monotonic(), hasattr(env, "single_action_space")

    def note(observation: Any) -> None:
        seen.extend(copy.deepcopy(list(iterate(env.observation_space, observation)) if together else [observation]))

    def draw() -> Any:
        if not together:
            return actions.value(rng.randrange(actions.size))
        values = [actions.value(rng.randrange(actions.size)) for _ in range(env.num_envs)]
        batch: Any = create_empty_array(env.single_action_space, env.num_envs)
        return concatenate(env.single_action_space, values, batch)

    with global_seed(0):
        try:
            if (first := env.reset(seed=0)[0]) is None:
                raise InputError("the environment's reset gave no observation; end it with: return observation, {}")
            note(first)
            for step in range(1, STEPS + 1):
                observation, _, terminated, truncated, _ = env.step(draw())
                if any(isinstance(flag, dict) and flag for flag in (terminated, truncated)):  # it would count as true
                    raise InputError(f"the environment's step gave a dict for terminated or truncated; return {_ORDER}")
                if together or not terminated:  # a run does not read the observation that ends an episode
                    note(observation)
                if not together and (terminated or truncated):
                    note(env.reset()[0])
                if time.monotonic() - began > (SECONDS if step >= FEWEST_STEPS else MOST_SECONDS):
                    break
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            return type(error)
    return None
