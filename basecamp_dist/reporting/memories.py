"""Which parts of the observation a policy uses, and what it remembers of them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from basecamp_dist.learners.trees.catalogue import describe
from basecamp_dist.policy import Policy
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from workers.policies.parts import PartsController
from workers.policies.trees import TreeController


class Use(NamedTuple):
    part: str
    share: float
    memories: list[tuple[str, float]]  # with their shares of the whole, largest first; empty unless it has trees


def uses_of(policy: Policy) -> list[Use]:
    """Largest first. Shares are of what a forest explains, what the parts tell a filter, or an alphabet's splits."""
    found: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    if isinstance(trees := policy.controller, TreeController):
        actions = list(map(Vocabulary.of(policy.vocabulary).action_name, range(policy.shape.actions)))
        for feature, gain in zip(trees.features, trees.gains.tolist(), strict=True):
            part, memory = describe(feature, policy.shape, actions)
            found[part][memory] += gain
    elif isinstance(belief := policy.controller, PartsController):
        for part, nats in zip(policy.shape.part_names, belief.information.tolist(), strict=True):
            found[part][""] += nats
    elif policy.kind != "random" and "alphabet" in policy.vocabulary:
        for index in (index for index in policy.vocabulary["alphabet"]["part"] if index >= 0):
            found[policy.shape.part_names[index]][""] += 1
    whole, uses = sum(sum(each.values()) for each in found.values()) or 1.0, []
    for part, gains in found.items():
        memories = sorted(((memory, gain / whole) for memory, gain in gains.items() if memory), key=lambda m: -m[1])
        uses.append(Use(part, sum(gains.values()) / whole, memories))
    return sorted(uses, key=lambda use: -use.share)
