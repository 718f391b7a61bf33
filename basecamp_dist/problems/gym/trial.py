"""The trial: a few random steps before a run, to find what an environment's declared spaces do not show."""

from __future__ import annotations

import copy
import random
import time
from contextlib import nullcontext, suppress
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
from workers.simulators.gym.session import subject_for
from workers.spaces.mask_forms import BadMask, MaskForm
from workers.spaces.menu import Menu
from workers.spaces.numbering import is_missing, show, space_of

STEPS = 500  # The trial plays at most this many steps.
SECONDS = 0.25  # It stops after this long, once it has played MIN_STEPS.
MIN_STEPS = 20  # A slow environment gets more time to play this many.
MAX_SECONDS = 2.0  # Even then, the trial stops after this long.
_STEP_RESULT = "(observation, reward, terminated, truncated, info), in that order"


@dataclass
class Findings:
    needs_adapter: bool = False  # The environment departs from Gymnasium's API, and must be wrapped.
    numpy_actions: bool = False  # It fails on Python's integers as actions, but not on NumPy's.
    seen: list[Any] = field(default_factory=list)  # These are the observations of the trial.
    mask: str | None = None  # Where the environment offers an action mask, if it does: see `offered_mask`.
    # A flat mask's length fits both a flag for each action and a flag for each value of each part.
    ambiguous_mask: bool = False
    mask_by_parts: bool = False  # The first mask has flags for each part's values, and not for each combination.
    failed: bool = False  # An exception ended the trial, or a mask that had to be obeyed allowed no action.


def try_out(env: Any, actions: dict[str, Any], masks: bool = False, steps: int = STEPS) -> Findings:
    """Play the trial, and return what it found. `masks` says whether the run will obey action masks.

    Only a misuse of the API raises InputError here. Other failures are left for the run, which reports their step.
    """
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
            wrapper.env = inner  # Take the adapter out again, since the environment may be the caller's own.
    found.needs_adapter = adapter.needed
    return found


def _play(
    env: Any, described: dict[str, Any], found: Findings, origin: MaskOrigin | None, steps: int
) -> type[BaseException] | None:
    """Play random steps and record them in `found`. Return the type of the exception that ended the play, if any.

    `origin` is given if masks must be obeyed. A mask that cannot be read then ends the play.
    """
    actions, seen, form = space_of(described, found.numpy_actions), found.seen, MaskForm(described)
    rng, began, is_vector = random.Random(0), time.monotonic(), hasattr(env, "single_action_space")

    logbook = own_logbook()
    logbook.subject = subject_for(logbook.subject.name, actions)

    def note(observation: Any) -> None:
        is_batch = is_vector and not is_missing(observation)
        seen.extend(copy.deepcopy(list(iterate(env.observation_space, observation)) if is_batch else [observation]))

    def draw(observation: Any, info: Any) -> Any:
        """Return a random action, allowed by the mask if there is one, and note in the logbook that a step begins."""
        if found.mask:
            mask = mask_reader(env, found.mask)(observation, info)
            try:
                if isinstance(actions, Menu):
                    vector = actions.parts.permitted(rng.choice(actions.parts.menu[:, None]), form.allowed(mask)[None])[
                        0
                    ]
                    logbook.begin_with_parts(vector.data)
                    return actions.parts.native(vector)
                allowed = form.allowed(mask).nonzero()[0].tolist()
                found.ambiguous_mask |= form.is_ambiguous(mask)
                logbook.begin(action := int(rng.choice(allowed)))
                return actions.value(action)
            except (BadMask, LookupError) as error:
                if origin and len(seen) == 1 and isinstance(error, BadMask):
                    raise InputError(f"the environment's mask {show(mask)} {error}") from None
                if origin:
                    raise
        if not is_vector:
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
            found.mask = None if is_vector else offered_mask(env, observation, info)
            if origin:
                origin.source = found.mask
            if found.mask:
                with suppress(BadMask):
                    MaskForm(described, separate=True).allowed(mask_reader(env, found.mask)(observation, info))
                    found.mask_by_parts = True
            for step in range(1, steps + 1):
                observation, _, terminated, truncated, info = env.step(draw(observation, info))
                # A dict would count as true.
                if any(isinstance(flag, dict) and flag for flag in (terminated, truncated)):
                    raise InputError(
                        f"the environment's step gave a dict for terminated or truncated; return {_STEP_RESULT}"
                    )
                if is_vector or not terminated:  # A run does not read a terminal observation.
                    note(observation)
                if not is_vector and (terminated or truncated):
                    logbook.begin(RESET)
                    observation, info = env.reset()
                    note(observation)
                if time.monotonic() - began > (SECONDS if step >= MIN_STEPS else MAX_SECONDS):
                    break
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            found.failed = True
            return type(error)
        finally:
            logbook.end()
    return None
