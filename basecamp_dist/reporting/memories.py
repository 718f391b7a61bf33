"""Which parts of the observation a policy uses, and what it remembers of them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from basecamp_dist.policy import Policy
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from workers.playing import PartUse


class Use(NamedTuple):
    part: str
    share: float
    # What it remembers of the part, as (description, share of the total), largest first. It is empty unless the policy
    # has several ways to remember a part.
    memories: list[tuple[str, float]]


def uses_of(policy: Policy) -> list[Use]:
    """Return the parts that the policy uses, with the largest share first.

    The policy supplies the weights, such as the gain of its trees' splits or the information about its hidden state.
    If it sees only symbols, each split of the learned alphabet counts once.
    """
    found: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    actions = list(map(Vocabulary.of(policy.vocabulary).action_name, range(policy.shape.actions)))
    if (weights := policy.controller.part_uses(policy.shape, actions)) is None:
        splits = policy.vocabulary.get("alphabet", {}).get("part", ())
        weights = [PartUse(policy.shape.part_names[index], "", 1) for index in splits if index >= 0]
    for part, memory, weight in weights:
        found[part][memory] += weight
    total, uses = sum(sum(each.values()) for each in found.values()) or 1.0, []
    for part, gains in found.items():
        memories = sorted(((memory, gain / total) for memory, gain in gains.items() if memory), key=lambda m: -m[1])
        uses.append(Use(part, sum(gains.values()) / total, memories))
    return sorted(uses, key=lambda use: -use.share)
