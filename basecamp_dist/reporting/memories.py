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
    memories: list[tuple[str, float]]  # with their shares of the whole, largest first; empty unless it has trees


def uses_of(policy: Policy) -> list[Use]:
    """Largest first. Shares are of what a forest explains, what the parts tell a filter, or an alphabet's splits."""
    found: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    actions = list(map(Vocabulary.of(policy.vocabulary).action_name, range(policy.shape.actions)))
    if (weighed := policy.controller.part_uses(policy.shape, actions)) is None:
        splits = policy.vocabulary.get("alphabet", {}).get("part", ())
        weighed = [PartUse(policy.shape.part_names[index], "", 1) for index in splits if index >= 0]
    for part, memory, weight in weighed:
        found[part][memory] += weight
    whole, uses = sum(sum(each.values()) for each in found.values()) or 1.0, []
    for part, gains in found.items():
        memories = sorted(((memory, gain / whole) for memory, gain in gains.items() if memory), key=lambda m: -m[1])
        uses.append(Use(part, sum(gains.values()) / whole, memories))
    return sorted(uses, key=lambda use: -use.share)
