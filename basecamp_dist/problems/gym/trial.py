"""Plays a few random steps before a run, to find the habits that an environment's spaces do not show."""

from __future__ import annotations

import copy
import random
import time
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from basecamp_dist.problems.gym.mask_origin import MaskOrigin
from storage.errors import InputError
from workers.failures.logbook import RESET, UNLISTED, own_logbook
from workers.simulators.gym.adapter import Adapter, adapted, lowest_wrapper, unknown_requirements
from workers.simulators.gym.host import global_seed
from workers.simulators.gym.layers import layers
from workers.simulators.gym.masks import has_mask_part, mask_reader, offered_mask
from workers.spaces.mask_forms import BadMask, MaskForm
from workers.spaces.numbering import is_missing, show, space_of

STEPS, SECONDS = 500, 0.25  # whichever comes first
FEWEST_STEPS, MOST_SECONDS = 20, 2.0  # a slow environment gets longer, but only for the first of these steps
_ORDER = "(observation, reward, terminated, truncated, info), in that order"


@dataclass
class Findings:
    needs_adapter: bool = False
    numpy_actions: bool = False  # it fails on Python's integers, and not on NumPy's
    seen: list[Any] = field(default_factory=list)  # observations
    mask: str | None = None  # where one is on offer: see `offered_mask`
    ambiguous_mask: bool = False  # a flat mask was as long as both of its readings would be
    failed: bool = False  # an exception ended the trial, or a mask that had to be obeyed allowed nothing


def try_out(env: Any, actions: dict[str, Any], masks: bool = False, steps: int = STEPS) -> Findings:
    """`masks` says that the run is to obey them. Other faults are left for the run, which names their step."""
    found = Findings()
    if hasattr(env, "single_action_space"):
        _play(env, actions, found, None, steps)
        return found
    wrapper = lowest_wrapper(env)
    inner = None if wrapper is None else wrapper.env
    if demanded := unknown_requirements(env if inner is None else inner):
        raise InputError(f"the environment's reset demands {demanded[0]!r}; give that argument a default")
    env = adapted(env)
    adapter: Adapter = env if wrapper is None else wrapper.env

    def play(found: Findings) -> type[BaseException] | None:
        origin = MaskOrigin(env) if masks or has_mask_part(env) else None
        with origin.watching() if origin else nullcontext():
            return _play(env, actions, found, origin, steps)

    try:
        if failure := play(found):
            again = Findings(numpy_actions=True)
            if play(again) is not failure and len(again.seen) > len(found.seen):
                found = again
    finally:
        if wrapper is not None:
            wrapper.env = inner  # the environment may be the caller's own
    found.needs_adapter = adapter.needed
    return found


def _play(
    env: Any, described: dict[str, Any], found: Findings, origin: MaskOrigin | None, steps: int
) -> type[BaseException] | None:
    """Note what is seen. Returns the kind of exception that ended the play, if one did.

    There is an `origin` if masks must be obeyed. A mask that cannot be read then ends the play.
    """
    actions, seen, form = space_of(described, found.numpy_actions), found.seen, MaskForm(described)
    rng, began, together = random.Random(0), time.monotonic(), hasattr(env, "single_action_space")

    logbook = own_logbook()
    logbook.subject = logbook.subject._replace(action_value=actions.value)

    def note(observation: Any) -> None:
        in_lanes = together and not is_missing(observation)
        seen.extend(copy.deepcopy(list(iterate(env.observation_space, observation)) if in_lanes else [observation]))

    def draw(observation: Any, info: Any) -> Any:
        """A random action, which is noted in the logbook as the start of a call."""
        if found.mask:
            mask = mask_reader(env, found.mask)(observation, info)
            try:
                allowed = form.allowed(mask).nonzero()[0].tolist()
                found.ambiguous_mask |= form.is_ambiguous(mask)
                logbook.begin(action := int(rng.choice(allowed)))
                return actions.value(action)
            except (BadMask, IndexError) as error:
                if origin and len(seen) == 1 and isinstance(error, BadMask):
                    raise InputError(f"the environment's mask {show(mask)} {error}") from None
                if origin:
                    raise
        if not together:
            logbook.begin(action := rng.randrange(actions.size))
            return actions.value(action)
        logbook.begin(UNLISTED)
        values = [actions.value(rng.randrange(actions.size)) for _ in range(env.num_envs)]
        batch: Any = create_empty_array(env.single_action_space, env.num_envs)
        return concatenate(env.single_action_space, values, batch)

    with global_seed(0):
        try:
            logbook.begin_seeded_reset(0, 0)
            observation, info = env.reset(seed=0)
            if observation is None and any(isinstance(e, Adapter) and e.reset_gave_nothing for e in layers(env)):
                raise InputError("the environment's reset gave no observation; end it with: return observation, {}")
            note(observation)
            found.mask = None if together else offered_mask(env, observation, info)
            if origin:
                origin.source = found.mask
            for step in range(1, steps + 1):
                observation, _, terminated, truncated, info = env.step(draw(observation, info))
                if any(isinstance(flag, dict) and flag for flag in (terminated, truncated)):  # it would count as true
                    raise InputError(f"the environment's step gave a dict for terminated or truncated; return {_ORDER}")
                if together or not terminated:  # a run does not read the observation that ends an episode
                    note(observation)
                if not together and (terminated or truncated):
                    logbook.begin(RESET)
                    observation, info = env.reset()
                    note(observation)
                if time.monotonic() - began > (SECONDS if step >= FEWEST_STEPS else MOST_SECONDS):
                    break
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            found.failed = True
            return type(error)
        finally:
            logbook.end()
    return None
