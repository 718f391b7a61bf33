"""Build an environment's vocabulary: the JSON that says how its actions and observations map to indices and parts."""

from __future__ import annotations

import logging
import math
from typing import Any, NamedTuple

from basecamp_dist.problems.gym.action_space import MAX_LISTED, describe_actions
from basecamp_dist.problems.gym.description import (
    SYNTAX,
    Evidence,
    as_gymnasium_space,
    bounds_of,
    describe_observations,
    stays_in_range,
)
from basecamp_dist.problems.gym.trial import Findings, try_out
from basecamp_dist.problems.problem import Senses
from basecamp_dist.problems.symbols.vocabulary import MAX_PAIRS, ONE_LEAF, ONE_SYMBOL, is_numbered, read_like, without
from storage.errors import InputError
from workers.spaces.actions import MAX_COMPLETE_MENU
from workers.spaces.mask_forms import HOW_TO_CHOOSE
from workers.spaces.numbering import MAX_CELLS, space_of
from workers.spaces.sensor import fields_of

_MASK_SOURCES = {"method": "action_masks()", "info": 'info["action_mask"]'}

log = logging.getLogger("basecamp_dist")


class Reading(NamedTuple):
    vocabulary: dict[str, Any]
    needs_adapter: bool  # The environment departs from Gymnasium's API, and must be wrapped.
    bounds: list[tuple[float, float]]  # The declared (low, high) of each part of the observation.
    failed: bool  # The trial ended with an exception, so the environment may be broken.


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the action space and the observation space. For a vector environment, they are those of one member."""
    prefix = "single_" if hasattr(env, "single_action_space") else ""
    return getattr(env, f"{prefix}action_space", None), getattr(env, f"{prefix}observation_space", None)


def read_spaces(env: Any, name: str, bins: int | str | None, senses: Senses | None, steps: int) -> Reading:
    """Check the environment's spaces, play a trial of `steps` random steps, and build its vocabulary.

    Observations that cannot be enumerated all share one index, until a discretisation (the alphabet) is learned.
    """
    actions, observations = spaces_of(env)
    made = f"{name} made a {type(env).__name__}"
    if callable(actions) or (hasattr(env, "possible_agents") and actions is None):
        raise InputError(f"{made}, which is for several agents; wrap it as a Gymnasium environment for one of them")
    if hasattr(env, "step_wait") and not hasattr(env, "single_action_space"):
        raise InputError(f"{made}, a vector environment that is not Gymnasium's; return one plain environment instead")
    if actions is None or observations is None:
        raise InputError(f"{made}, which lacks an action_space or an observation_space; set both in its __init__")
    if not callable(getattr(env, "reset", None)):
        raise InputError(f"{made}, which lacks a reset method")
    actions, observations = as_gymnasium_space(actions), as_gymnasium_space(observations)
    is_vector, given = hasattr(env, "single_action_space"), senses or Senses()
    trial_actions = describe_actions(actions, given, prefer_list=True)
    if trial_actions["type"] == "menu" and (is_vector or not senses):
        raise InputError(
            f"{name} makes a vector environment, whose actions must be at most {MAX_LISTED:,} discrete combinations "
            "without --max-active; return one plain environment instead"
        )
    found = try_out(env, trial_actions, senses.obeys_masks, steps) if senses and steps else Findings()
    # With a mask, a short list suits the most learners. A long one suits few, and is kept only if the mask needs it.
    has_mask, is_long = given.obeys_masks or found.mask == "part", space_of(trial_actions).size > MAX_COMPLETE_MENU
    prefer_list = is_vector or not senses or (has_mask and not (is_long and found.mask_by_parts))
    stored: dict[str, Any] = {"kind": "gym", "actions": describe_actions(actions, given, prefer_list)}
    action_count, has_menu = space_of(stored["actions"]).size, stored["actions"]["type"] == "menu"
    like = senses.like if senses and senses.like and senses.like.get("kind") == "gym" else {}
    evidence = Evidence(found.seen, like.get("parts", like.get("observations")), is_vector)
    stored |= {"numpy_actions": True} if found.numpy_actions else {}
    stored |= {"lenient": True} if senses and not like and stays_in_range(observations, evidence) else {}
    described, entries = (
        describe_observations(observations, bins, evidence),
        _reward_and_mask_entries(env, name, bins is not None and not has_menu, senses, found),
    )

    def can_enumerate(description: dict[str, Any]) -> bool:
        return is_numbered(description) and action_count * space_of(description).size <= MAX_PAIRS

    if not can_enumerate(described) and (like or entries is None or bins is not None):
        described = without(described, "missing")  # There is no room for more symbols, and no alphabet to fall back on.
    enumerable = can_enumerate(described)
    if entries is None or bins is not None:
        if not is_numbered(described):
            raise InputError(
                f"{name} needs --bins for its real numbers, because a vector environment's observations "
                f"must be discrete: {SYNTAX}"
            )
        _check_sizes(name, action_count, space_of(described).size)
    stored["observations"] = described if enumerable else ONE_SYMBOL
    if entries is not None:
        parts = described if bins is None else describe_observations(observations, None, evidence)
        if (total := sum(len(field.sizes) for field in fields_of(parts))) > MAX_CELLS:
            raise InputError(f"the observations of {name} have {total:,} parts; the limit is {MAX_CELLS:,}")
        stored |= {"parts": parts, "alphabet": ONE_LEAF} | entries
    if senses and senses.like:
        stored = read_like(stored, senses.like, name)
    return Reading(stored, found.needs_adapter, bounds_of(observations), found.failed)


def _reward_and_mask_entries(
    env: Any, name: str, bins_suffice: bool, senses: Senses | None, found: Findings
) -> dict[str, Any] | None:
    """Return the vocabulary's entries for rewards and masks, or None if observations are only enumerated.

    In that case, the policy does not read their parts.
    """
    if senses is None or (senses.like and "parts" not in senses.like):
        return None
    if senses.like:
        senses = Senses(senses.sees_rewards, senses.obeys_masks, senses.like)
    if hasattr(env, "single_action_space"):
        if senses.see_rewards or senses.masks:
            raise InputError(f"--see-rewards and --masks need a plain environment, but {name} makes a vector of them")
        return None
    if senses.masks and not found.mask:
        raise InputError(f"{name} offers no mask for --masks: give it {' or '.join(_MASK_SOURCES.values())}")
    if found.mask in _MASK_SOURCES and not (senses.masks or senses.like):
        log.warning(
            "%s offers %s: add --masks to play only the actions that it allows", name, _MASK_SOURCES[found.mask]
        )
    masks = found.mask if senses.masks or found.mask == "part" else None
    if masks and found.ambiguous_mask:
        doubt = f"the mask of {name} could have a flag for each value of each part, or one for each combination"
        advice = f"to choose, {HOW_TO_CHOOSE} and make the actions a Tuple of Discrete spaces"
        if found.failed and not senses.like:
            raise InputError(f"{doubt}, and play failed with the first reading; {advice}")
        log.warning("%s. It is read in the first way; %s", doubt, advice)
    if bins_suffice and not (masks or senses.see_rewards):
        return None
    return {"see_rewards": senses.see_rewards, "masks": masks}


def _check_sizes(name: str, actions: int, observations: int) -> None:
    def spelled(count: int) -> str:
        return f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"

    if actions * observations > MAX_PAIRS:
        raise InputError(
            f"{name} has {actions:,} actions and {spelled(observations)} observations, and their product may be at "
            f"most {MAX_PAIRS:,}; give a Box few --bins, or wrap the environment so that it shows less"
        )
